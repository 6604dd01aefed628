"""Copying batches of keys from one node to the other side."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from redis import exceptions

from gdpruler.transfer.endpoints import Endpoint, RedisNode, Request
from gdpruler.transfer.values import Value, ValueReader

_REQUEST_BYTES = 4 << 20
_WRITES = {b"hash": ("HSET", 2), b"set": ("SADD", 1), b"list": ("RPUSH", 1), b"zset": ("ZADD", 2)}
# These say nothing about the key, so going on would lose it for no good reason.
_PASSING = (
    exceptions.TryAgainError,
    exceptions.AskError,
    exceptions.ClusterDownError,
    exceptions.OutOfMemoryError,
    exceptions.ReadOnlyError,
)


@dataclass
class Tally:
    """Counts only: key names are personal data, or credentials."""

    total: int = 0
    seen: int = 0
    copied: int = 0
    expiring: int = 0
    refused: dict[str, int] = field(default_factory=dict)  # by cause
    resumed: int = 0  # keys that an earlier run had copied
    withheld: int = 0  # on export, records that the controller may not read

    def refuse(self, error: Exception) -> None:
        if isinstance(error, _PASSING):
            raise exceptions.TryAgainError(str(error))
        self.refused[str(error)] = self.refused.get(str(error), 0) + 1


def _size(words: list[bytes]) -> int:
    return sum(map(len, words))


def _transaction(value: Value, words: list[bytes], *, first: bool) -> list[Request]:
    """No reader sees a key without its TTL, whenever the transfer stops."""
    key = value.key
    if value.kind == b"string" and not value.deadline:
        return [("SET", key, words[0])]
    if value.kind == b"string":
        writes: list[Request] = [("SET", key, words[0])]
    else:
        writes = [("DEL", key)] if first else []
        writes.append((_WRITES[value.kind][0], key, *words))
    if value.deadline:
        writes.append(("PEXPIREAT", key, value.deadline))
    return [("MULTI",), *writes, ("EXEC",)]


def _refusal(replies: list[Any]) -> Exception | None:
    executed = replies[-1] if isinstance(replies[-1], list) else []
    return next((reply for reply in replies + executed if isinstance(reply, Exception)), None)


class Copier:
    def __init__(
        self, source: RedisNode, target: Endpoint, db: int, largest_value: int, tally: Tally
    ) -> None:
        self._reader = ValueReader(source)
        self._target = target
        self._db = db
        self._largest_value = largest_value
        self._tally = tally

    def copy(self, keys: list[bytes]) -> None:
        small, large, size = [], [], 0
        for value in self._reader.values(keys):
            if not isinstance(value, Value):
                self._tally.refuse(value[1])
            elif value.position or _size(value.words) > min(_REQUEST_BYTES, self._largest_value):
                large.append(value)
            else:
                small.append(value)
                size += _size(value.words)
            if size > _REQUEST_BYTES:
                self._write_small(small)
                small, size = [], 0
        self._write_small(small)
        for value in large:
            self._count(value, self._write_large(value))
        self._tally.seen += len(keys)

    def _send(self, node: RedisNode, requests: list[Request]) -> list[Any]:
        try:
            node.select(self._db)
        except exceptions.ResponseError as error:
            return [error] * len(requests)
        return list(node.pipeline(requests))

    def _count(self, value: Value, refusal: Exception | None) -> None:
        if refusal is None:
            self._tally.copied += 1
            self._tally.expiring += value.deadline > 0
        else:
            self._tally.refuse(refusal)

    def _write_small(self, values: list[Value]) -> None:
        by_node = defaultdict(list)
        for value in values:
            by_node[self._target.node_for(value.key)].append(
                (value, _transaction(value, value.words, first=True))
            )
        for node, planned in by_node.items():
            replies = iter(self._send(node, [request for _, requests in planned for request in requests]))
            for value, requests in planned:
                self._count(value, _refusal(list(islice(replies, len(requests)))))

    def _write_large(self, value: Value) -> Exception | None:
        node, first = self._target.node_for(value.key), True
        try:
            for words in self._portions(value):
                if max(map(len, words)) > self._largest_value:
                    raise ValueError(f"a value is larger than the limit of {self._largest_value} bytes")
                if refusal := _refusal(self._send(node, _transaction(value, words, first=first))):
                    raise refusal
                first = False
        except (ValueError, exceptions.ResponseError) as refusal:
            if not first:
                self._send(node, [("DEL", value.key)])  # Half a collection would pass for all of it.
            return refusal
        return None

    def _portions(self, value: Value) -> Iterator[list[bytes]]:
        width = _WRITES.get(value.kind, ("SET", 1))[1]
        for words in self._reader.pieces(value):
            start = size = 0
            for stop in range(width, len(words) + 1, width):
                size += _size(words[stop - width : stop])
                if size >= _REQUEST_BYTES or stop == len(words):
                    yield words[start:stop]
                    start, size = stop, 0
