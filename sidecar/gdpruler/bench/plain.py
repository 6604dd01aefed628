"""The baseline for RocksDB, which has no server: GET and SET on the same engine, and nothing else."""

import asyncio
import sys
from pathlib import Path
from typing import Any, cast

import hiredis
import uvloop
from rocksdict import Rdict

from gdpruler.storage.engines.rocksdb import rocks_options


class PlainRocksProtocol(asyncio.Protocol):
    def __init__(self, db: Any) -> None:
        self._db = db
        self._reader = cast(Any, hiredis.Reader())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        replies = []
        while request := self._reader.gets():
            if request[0] == b"GET":
                value = self._db.get(request[1])
                replies.append(b"$-1\r\n" if value is None else b"$%d\r\n%b\r\n" % (len(value), value))
            elif request[0] == b"SET":
                self._db.put(request[1], request[2])
                replies.append(b"+OK\r\n")
            else:
                replies.append(b"-ERR only GET and SET\r\n")
        self._transport.write(b"".join(replies))


async def serve(folder: Path) -> None:
    db = Rdict(str(folder), rocks_options())
    server = await asyncio.get_running_loop().create_server(lambda: PlainRocksProtocol(db), "127.0.0.1", 0)
    print(f"ready: redis://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(Path(sys.argv[1])))
