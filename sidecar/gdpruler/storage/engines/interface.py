"""What the store needs of an engine. Requests take effect, and are answered, in the order made."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

# Called with the context that was passed in, and the result or an `Unavailable`. It must not make requests.
Callback = Callable[[Any, Any], None]


class Engine(Protocol):
    available: bool
    # Called when `available` changes. Requests made from inside it come before any client's.
    on_change: Callable[[], None]

    async def open(self) -> None:
        """Raises StartError if another enforcer has this data."""

    async def close(self) -> None: ...

    def get(self, key: bytes, callback: Callback, context: Any) -> None: ...

    def put(self, key: bytes, blob: bytes, callback: Callback, context: Any) -> None: ...

    def write(
        self, puts: Mapping[bytes, bytes], deletes: Sequence[bytes], callback: Callback, context: Any
    ) -> None:
        """All or nothing, also across a crash. After a failure, which of the two is not known."""

    def after(self, callback: Callback, context: Any) -> None:
        """Call back once every earlier request has been answered."""

    def read(self, keys: Sequence[bytes]) -> list[bytes | None]:
        """Waits for the answer, which is what makes a read-modify-write atomic with no locks."""

    def scan(self) -> Iterator[list[bytes]]:
        """Every key, in batches, perhaps more than once."""

    async def purge(self) -> None:
        """Rewrite the engine's files, so that what was deleted is no longer in them."""


def ignore(context: Any, result: Any) -> None:
    pass
