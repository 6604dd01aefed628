"""One node of a Redis Cluster as the engine."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import hiredis

from gdpruler.cluster.topology import Topology
from gdpruler.errors import Unavailable
from gdpruler.storage.engines.interface import Callback, ignore
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.redis_url import pack_command
from gdpruler.storage.records.addresses import TAG_BYTES, slot_tags

Command = Sequence[bytes | str | int]

ADMIN_SECONDS = 15
EVERY_KEY = 1 << 31
_IDLE_LINKS = 8
_SNAPSHOT = [
    pack_command(c) for c in (("CLUSTER", "NODES"), ("CLUSTER", "INFO"), ("INFO", "server", "replication"))
]


class EngineSnapshot(NamedTuple):
    text: str
    topology: Topology
    cluster: dict[str, str]
    info: dict[str, str]


class ClusterEngine(RedisEngine):
    """No command may span slots, so `write` is atomic only within one. A client's commands keep to one."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.host = self._target.host
        self._idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []

    async def close(self) -> None:
        await super().close()
        while self._idle:
            self._idle.pop()[1].close()

    def write(
        self, puts: Mapping[bytes, bytes], deletes: Sequence[bytes], callback: Callback, context: Any
    ) -> None:
        put_in, deleted_in = _by_tag(puts), _by_tag(deletes)
        tags = list(put_in.keys() | deleted_in.keys())
        for tag in tags:
            some = {key: puts[key] for key in put_in.get(tag, ())}
            # A failure ends the pipe, so the last reply speaks for all.
            super().write(some, deleted_in.get(tag, ()), callback if tag is tags[-1] else ignore, context)
        if not tags:
            self.after(callback, context)

    def read(self, keys: Sequence[bytes]) -> list[bytes | None]:
        groups = _by_tag(keys).values()
        replies = self._pipe.wait([pack_command((b"MGET", *group)) for group in groups]) if keys else []
        found: dict[bytes, bytes | None] = {}
        for group, blobs in zip(groups, replies, strict=True):
            found.update(zip(group, blobs, strict=True))
        return [found[key] for key in keys]

    def keys_in(self, slots: Iterable[int]) -> list[list[bytes]]:
        return self._pipe.wait([_packed(("CLUSTER", "GETKEYSINSLOT", slot, EVERY_KEY)) for slot in slots])

    async def snapshot(self) -> EngineSnapshot:
        """On the pipe, so that a snapshot is never older than a reply that came before it."""
        replies: list[Any] = []
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        for request in _SNAPSHOT:
            self._pipe.send(request, list.append, replies)
        self._pipe.after(lambda *_: None if done.done() else done.set_result(None), None)
        await done
        if isinstance(replies[-1], Unavailable):
            raise Unavailable("the engine is not available")
        nodes, cluster, info = (reply.decode(errors="replace") for reply in replies)
        return EngineSnapshot(nodes, Topology.parse(nodes), _fields(cluster), _fields(info))

    async def admin(self, *commands: Command, seconds: float | None = ADMIN_SECONDS) -> list[Any]:
        """On a connection of its own, so that waiting or a refusal does not disturb the clients."""
        while self._idle and self._idle[-1][0].at_eof():
            self._idle.pop()[1].close()
        writer = None
        try:
            async with asyncio.timeout(seconds):
                reader, writer = self._idle.pop() if self._idle else await self._dial()
                replies = await _exchange(reader, writer, commands)
            if len(self._idle) < _IDLE_LINKS:
                self._idle.append((reader, writer))
                writer = None
        except (OSError, hiredis.ProtocolError):
            raise Unavailable("the engine does not answer") from None
        finally:
            if writer:
                writer.close()
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, hiredis.ReplyError):
                name = " ".join(map(str, command[: 2 if command[0] == "CLUSTER" else 1]))
                raise Unavailable(f"the engine refused {name}: {reply}")
        return replies

    async def replicated(self, slot: int, replicas: int, milliseconds: int) -> int:
        """How many replicas have all that the engine has answered. `slot` is one that takes writes."""
        # WAIT covers only its own connection's writes, so this connection makes one.
        key, asking = slot_tags()[slot] + b"gdpruler:wait", ("ASKING",)
        write = (asking, ("MULTI",), ("SET", key, ""), ("DEL", key), ("EXEC",))
        seconds = ADMIN_SECONDS + milliseconds / 1000 if milliseconds else None
        return int((await self.admin(*write, ("WAIT", replicas, milliseconds), seconds=seconds))[-1])

    async def copy(self, keys: Sequence[bytes], ip: str, port: int) -> None:
        """The keys are in one slot. The other engine takes the same credentials as this one."""
        login = self._target.credentials
        auth = ("AUTH2" if len(login) == 2 else "AUTH", *login) if login else ()
        await self.admin(("MIGRATE", ip, port, "", 0, 2000, "COPY", "REPLACE", *auth, "KEYS", *keys))

    async def _dial(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        target = self._target
        reader, writer = await (
            asyncio.open_unix_connection(target.path)
            if target.path
            else asyncio.open_connection(target.host, target.port, ssl=target.tls)
        )
        if target.credentials:
            await _exchange(reader, writer, [("AUTH", *target.credentials)])
        return reader, writer


async def _exchange(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, commands: Sequence[Command]
) -> list[Any]:
    writer.write(b"".join(map(_packed, commands)))
    parser, replies = hiredis.Reader(), list[Any]()
    while len(replies) < len(commands):
        if (reply := parser.gets()) is not False:
            replies.append(reply)
        elif received := await reader.read(1 << 16):
            parser.feed(received)
        else:
            raise ConnectionError
    return replies


def _packed(command: Command) -> bytes:
    return pack_command(tuple(str(word) if isinstance(word, int) else word for word in command))


def _by_tag(keys: Iterable[bytes]) -> dict[bytes, list[bytes]]:
    groups: dict[bytes, list[bytes]] = {}
    for key in keys:
        groups.setdefault(key[:TAG_BYTES], []).append(key)
    return groups


def _fields(text: str) -> dict[str, str]:
    return dict(line.partition(":")[::2] for line in text.splitlines() if ":" in line)
