"""Reading keys of any type, with commands that change nothing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import msgpack
from redis import exceptions

from gdpruler.commands.stream_ids import stream_id
from gdpruler.datatypes.streams import id_text
from gdpruler.policy.sources import Contents
from gdpruler.transfer.endpoints import RedisNode, Request
from gdpruler.transfer.field_lifetimes import is_unknown_command, may_have_lifetimes
from gdpruler.transfer.streams import StreamDetails, read_states

KEYS_PER_STEP = 500
_ELEMENTS_PER_STEP = 1000
_REREADS = 3
_SCANS = {b"hash": "HSCAN", b"set": "SSCAN", b"zset": "ZSCAN"}


@dataclass
class Value:
    key: bytes
    kind: bytes
    deadline: int  # Unix milliseconds, or 0
    words: list[bytes]  # what SET, HSET, SADD, RPUSH or ZADD takes after the key, or see `entries`
    position: int = 0  # where the rest begins; 0 when there is no more
    stream: StreamDetails | None = None  # if it was read with the entries
    # For a hash: when those of the fields in `words` end that have a lifetime, in Unix milliseconds.
    lifetimes: dict[bytes, int] = field(default_factory=dict)

    def items(self) -> list[tuple[bytes, bytes]]:
        """Each member, field name or element in `words`, with itself or the field's value."""
        if self.kind == b"hash":
            return list(zip(self.words[::2], self.words[1::2], strict=True))
        return [(name, name) for name in (self.words[1::2] if self.kind == b"zset" else self.words)]

    def item_contents(self) -> list[Contents]:
        """Return each item in `words` as a DataPolicy's source looks into it."""
        if self.kind == b"stream":
            return [Contents.of_entry(fields) for _, fields in entries(self.words)]
        if self.kind == b"zset":
            scored = zip(self.words[::2], self.words[1::2], strict=True)
            return [Contents.of_item(member, member, float(score)) for score, member in scored]
        return [Contents.of_item(name, value) for name, value in self.items()]


def entries(words: list[bytes]) -> list[tuple[bytes, list[bytes]]]:
    """A stream has two words for each entry: its id, and its fields packed into one."""
    return list(zip(words[::2], map(msgpack.unpackb, words[1::2]), strict=True))


def scan(node: RedisNode, cursor: int = 0) -> Iterator[tuple[int, list[bytes]]]:
    """Batches of keys, each with the cursor that follows it."""
    while True:
        following, keys = node.ask("SCAN", cursor, "COUNT", KEYS_PER_STEP)
        cursor = int(following)
        yield cursor, keys
        if not cursor:
            return


def _request(key: bytes, kind: bytes, position: int) -> Request:
    if kind == b"string":
        return "GET", key
    if kind == b"list":
        return "LRANGE", key, position, position + _ELEMENTS_PER_STEP - 1
    if kind == b"stream":
        return "XRANGE", key, id_text(position), "+", "COUNT", _ELEMENTS_PER_STEP
    return _SCANS[kind], key, position, "COUNT", _ELEMENTS_PER_STEP


def _piece(kind: bytes, position: int, reply: Any) -> tuple[list[bytes], int]:
    if kind == b"string":
        return [] if reply is None else [reply], 0
    if kind == b"list":
        return reply, position + len(reply) if len(reply) == _ELEMENTS_PER_STEP else 0
    if kind == b"stream":
        words = [word for id_, fields in reply for word in (id_, msgpack.packb(fields))]
        return words, stream_id(words[-2]) + 1 if len(reply) == _ELEMENTS_PER_STEP else 0
    # ZADD takes the score first.
    return reply[1][::-1] if kind == b"zset" else reply[1], int(reply[0])


def _is_overtaken(outcome: Value | Exception) -> bool:
    """Return whether a read failed only because the key was deleted or replaced between two of its steps."""
    return isinstance(outcome, Exception) and str(outcome).startswith(("WRONGTYPE", "NOGROUP", "no such key"))


def _tells_deadlines(node: RedisNode, server: dict[str, str]) -> bool:
    """Return whether the node has PEXPIRETIME, which came with Redis 7."""
    if version := server.get("redis_version"):
        return int(version.partition(".")[0]) >= 7
    (reply,) = node.pipeline([("PEXPIRETIME", "")])
    return isinstance(reply, int | exceptions.AskError)


def _with_lifetimes(value: Value, expiries: list[int]) -> Value:
    """Return a stretch of a hash with what HPEXPIRETIME says, and without the fields that have gone."""
    words = []
    lifetimes = {}
    for (name, text), expires_at in zip(value.items(), expiries, strict=True):
        if expires_at != -2:
            words += [name, text]
        if expires_at > 0:
            lifetimes[name] = expires_at
    return replace(value, words=words, lifetimes=lifetimes)


class ValueReader:
    def __init__(self, node: RedisNode, *, reads_lifetimes: bool = True) -> None:
        self._node = node
        server = node.info("server")
        self._reads_lifetimes = reads_lifetimes and may_have_lifetimes(server)
        # Before Redis 7 there is only the time left, and this machine's clock to add it to.
        self.has_exact_deadlines = _tells_deadlines(node, server)

    def values(self, keys: list[bytes]) -> Iterator[Value | tuple[bytes, Exception]]:
        """The beginning of each value, or why it cannot be had. A key that has gone is left out."""
        clock = "PEXPIRETIME" if self.has_exact_deadlines else "PTTL"
        now = 0 if self.has_exact_deadlines else int(time.time() * 1000)
        replies = list(self._node.pipeline([(command, key) for key in keys for command in ("TYPE", clock)]))
        found = []
        for key, kind, expiry in zip(keys, replies[::2], replies[1::2], strict=True):
            if isinstance(kind, Exception) or isinstance(expiry, Exception):
                yield key, kind if isinstance(kind, Exception) else expiry
            elif kind in (b"string", b"list", b"stream", *_SCANS):
                if expiry != -2:
                    found.append(Value(key, kind, now + expiry if expiry >= 0 else 0, []))
            elif kind != b"none":
                yield key, ValueError(f"the type {kind.decode(errors='replace')} is not supported")
        pieces = self._node.pipeline([_request(value.key, value.kind, 0) for value in found])
        hashes = []
        for value, reply in zip(found, pieces, strict=True):
            if isinstance(reply, Exception):
                yield value.key, reply
                continue
            words, position = _piece(value.kind, 0, reply)
            beginning = Value(value.key, value.kind, value.deadline, words, position)
            if self._may_have_lifetimes(beginning):
                hashes.append(beginning)  # the connection is free for their lifetimes only after this loop
            elif words or position or value.kind == b"stream":
                yield beginning
        for beginning, timed in zip(hashes, self._timed(hashes), strict=True):
            if isinstance(timed, Exception):
                yield beginning.key, timed
            elif timed.words or timed.position:
                yield timed

    def _may_have_lifetimes(self, value: Value) -> bool:
        return self._reads_lifetimes and value.kind == b"hash" and bool(value.words)

    def _timed(self, hashes: list[Value]) -> list[Value | Exception]:
        """Return stretches of hashes with their fields' lifetimes, or why those cannot be had."""
        requests: list[Request] = [
            ("HPEXPIRETIME", each.key, "FIELDS", len(each.words) // 2, *each.words[::2]) for each in hashes
        ]
        timed: list[Value | Exception] = []
        for value, reply in zip(hashes, self._node.pipeline(requests), strict=True):
            if is_unknown_command(reply):
                self._reads_lifetimes = False
                timed.append(value)
            else:
                timed.append(reply if isinstance(reply, Exception) else _with_lifetimes(value, reply))
        return timed

    def whole_values(self, keys: list[bytes]) -> dict[bytes, Value | Exception]:
        """Return all of each value, or why it cannot be had. A key that has gone is left out."""
        found = self._read_once(keys)
        for _ in range(_REREADS):
            overtaken = [key for key, value in found.items() if _is_overtaken(value)]
            if not overtaken:
                break
            for key in overtaken:
                del found[key]
            found |= self._read_once(overtaken)
        return found

    def _read_once(self, keys: list[bytes]) -> dict[bytes, Value | Exception]:
        found: dict[bytes, Value | Exception] = {}
        streams = []
        for value in list(self.values(keys)):
            if not isinstance(value, Value):
                found[value[0]] = value[1]
                continue
            found[value.key] = self._completed(value) if value.position else value
            if value.kind == b"stream":
                streams.append(value.key)
        for key, state in read_states(self._node, streams).items():
            stream = found[key]
            if isinstance(stream, Value):
                found[key] = state if isinstance(state, Exception) else replace(stream, stream=state)
        return found

    def _completed(self, value: Value) -> Value | Exception:
        try:
            pieces = list(self.pieces(value))
        except exceptions.ResponseError as error:
            return error
        words = [word for piece in pieces for word in piece.words]
        lifetimes = {name: end for piece in pieces for name, end in piece.lifetimes.items()}
        return replace(value, words=words, position=0, lifetimes=lifetimes)

    def pieces(self, value: Value) -> Iterator[Value]:
        """Yield the beginning of a value, and then each further stretch of it."""
        yield value
        while value.position:
            reply = self._node.ask(*_request(value.key, value.kind, value.position))
            words, position = _piece(value.kind, value.position, reply)
            value = replace(value, words=words, position=position, lifetimes={})
            if self._may_have_lifetimes(value):
                (timed,) = self._timed([value])
                if isinstance(timed, Exception):
                    raise timed
                value = timed
            yield value
