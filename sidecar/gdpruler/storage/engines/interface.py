"""What the store needs of an engine. Nothing here waits on the event loop."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any, Protocol

# Called once, with the result or an `Unavailable`, perhaps before the request returns.
Callback = Callable[[Any], None]


class Engine(Protocol):
    """Writes take effect in the order made, and a read sees at least those made before it."""

    available: bool
    on_change: Callable[[], None]  # of `available`
    # Told the instant of `time.monotonic` until which no other enforcer can take this data over.
    on_lease: Callable[[float], None]

    async def open(self) -> None:
        """Raises StartError if another enforcer has this data."""

    async def close(self) -> None: ...

    def write(self, puts: Mapping[bytes, bytes], deletes: Sequence[bytes], callback: Callback) -> None:
        """All or nothing for each slot, also across a crash. After a failure, which is not known."""

    def read(self, keys: Sequence[bytes], callback: Callback) -> None:
        """The result has each key's bytes, or None."""

    def scan(self) -> AsyncIterator[list[bytes]]:
        """Every key, in batches, perhaps more than once."""

    async def purge(self) -> None:
        """Rewrites the engine's files, so that what was deleted is no longer in them."""


def answer(request: Callable[..., None], *arguments: Any) -> asyncio.Future[Any]:
    """Makes a request that takes a callback last, and gives its outcome as a future."""
    future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    def resolve(result: Any) -> None:
        if future.done():
            return
        if isinstance(result, Exception):
            future.set_exception(type(result)(*result.args))  # a copy, since many share one failure
            future.exception()  # it is no news if nobody is left to wait
        else:
            future.set_result(result)

    request(*arguments, resolve)
    return future
