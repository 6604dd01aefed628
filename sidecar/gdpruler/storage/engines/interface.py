"""What the store needs of an engine. Nothing here blocks the event loop."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import Any, Protocol

# Called once, with the result or an `Unavailable`, perhaps before the request returns.
Callback = Callable[[Any], None]

_FIRST_STEP_KEYS = 4
_MAX_STEP_KEYS = 200
_STEP_BYTES = 2 << 20


class Engine(Protocol):
    """Writes take effect in the order made, and a read sees at least those made before it."""

    available: bool
    # Called when `available` has changed.
    on_change: Callable[[], None]
    # Told the instant of `time.monotonic` until which no other enforcer can take this data over.
    on_lease: Callable[[float], None]
    # Its memory, and how much of it new data may fill. Writes that make room succeed beyond that.
    used_bytes: int
    budget: float
    # Whether it can come back without writes that it has acknowledged, while the enforcer runs on.
    may_lose_writes: bool
    # Rises when it is found to have restarted, or to have failed over.
    restarts: int
    # The bytes of new data that its volume still takes, and what to warn of. Redis's volume is not seen.
    room: float
    volume_warning: str | None

    async def open(self) -> None:
        """Take the data for this enforcer alone, or raise StartError if another enforcer has it."""

    async def close(self) -> None: ...

    def write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], callback: Callback) -> None:
        """Make the deletes and then the puts: all or nothing for each slot, also across a crash.

        After a failure it is not known whether they were made.
        """

    def read(self, keys: Sequence[bytes], callback: Callback) -> None:
        """Call back with a list that has each key's bytes, or None."""

    def scan(self) -> AsyncIterator[list[bytes]]:
        """Yield every key, in batches. A key may come more than once."""

    async def measure(self) -> None:
        """Bring `used_bytes` up to date."""

    async def purge(self, *, rewrites: bool = True) -> None:
        """Take what was deleted out of its replicas, and with `rewrites` out of its files and theirs."""


def answer(request: Callable[..., None], *arguments: Any) -> asyncio.Future[Any]:
    """Make a request whose last argument is a callback, and return its outcome as a future."""
    future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    def resolve(result: Any) -> None:
        if future.done():
            return
        if isinstance(result, Exception):
            future.set_exception(type(result)(*result.args))  # a copy, since many share one failure
            future.exception()  # or asyncio would log it, if nobody is left to wait
        else:
            future.set_result(result)

    request(*arguments, resolve)
    return future


class StepSize:
    """Divides keys of unknown size into steps. Each follows the size of the last, to bound its memory."""

    def __init__(self) -> None:
        self._key_count = _FIRST_STEP_KEYS

    def split(self, keys: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
        start = 0
        while start < len(keys):
            step = keys[start : start + self._key_count]
            start += len(step)
            yield step

    def adjust(self, key_count: int, byte_count: int) -> None:
        """Take note of how large a step has turned out to be."""
        keys_that_fit = key_count * _STEP_BYTES // (byte_count + 1)
        self._key_count = max(1, min(2 * self._key_count, _MAX_STEP_KEYS, keys_that_fit))


class BulkReader:
    """Reads many keys of unknown size."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._step_size = StepSize()

    async def read(self, keys: Sequence[bytes]) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        """Yield the keys that the engine has, each with its bytes, a step at a time."""
        for step in self._step_size.split(keys):
            blobs = await answer(self._engine.read, step)
            found = [(key, blob) for key, blob in zip(step, blobs, strict=True) if blob is not None]
            self._step_size.adjust(len(step), sum(len(blob) for _, blob in found))
            yield found
