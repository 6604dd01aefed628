"""A standby's end of the link port: it passes each connection on to the leader.

So the Service may choose either replica. The links are encrypted from end to end, and a relay learns nothing.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

CONNECT_SECONDS = 1


@contextlib.asynccontextmanager
async def relaying(host: str | None, port: int, leader: Callable[[], tuple[str, int]]) -> AsyncIterator[None]:
    """Its connections end with it, which sends their enforcers to the new leader."""
    writers: set[asyncio.StreamWriter] = set()

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()
        writers.discard(writer)

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            if (address := leader())[0]:
                async with asyncio.timeout(CONNECT_SECONDS):
                    theirs = await asyncio.open_connection(*address)
                await asyncio.gather(pump(reader, theirs[1]), pump(theirs[0], writer))

    server = await asyncio.start_server(accept, host, port)
    try:
        yield
    finally:
        server.close()
        for writer in list(writers):
            writer.transport.abort()
