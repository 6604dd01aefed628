"""Copying batches of keys from one node to the other side."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

from redis import exceptions

from gdpruler.policy.keymap import KeyMap
from gdpruler.transfer.endpoints import Endpoint, RedisNode, Request
from gdpruler.transfer.field_lifetimes import hash_writes, without_arguments
from gdpruler.transfer.streams import state_requests, stream_state
from gdpruler.transfer.values import Value, ValueReader, entries

_REQUEST_BYTES = 4 << 20
_WRITES = {
    b"string": ("SET", 1),
    b"hash": ("HSET", 2),
    b"set": ("SADD", 1),
    b"list": ("RPUSH", 1),
    b"zset": ("ZADD", 2),
    b"stream": ("XADD", 2),
}
PASSING_ERRORS = (
    exceptions.TryAgainError,
    exceptions.AskError,
    exceptions.ClusterDownError,
    exceptions.OutOfMemoryError,
    exceptions.ReadOnlyError,
)

# The reasons for which a controller may delete a key that it may not read.
_READ_DENIALS = ("restricted:", "objection:", "consent_missing:", "purpose_not_allowed:", "rule:")


def is_passing(error: Exception) -> bool:
    """Return whether an error says nothing about the key, so that a later attempt may succeed."""
    return isinstance(error, PASSING_ERRORS) or str(error).startswith("BUSY ")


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
    skipped: int = 0  # on import, keys of people who are erased or blocked
    skipped_items: int = 0  # their items in other keys

    def refuse(self, error: Exception) -> None:
        if is_passing(error):
            raise exceptions.TryAgainError(str(error))
        self.refused[str(error)] = self.refused.get(str(error), 0) + 1


class OwnerRule(NamedTuple):
    """What an import must know of a key's DataPolicy, to tell whose data was refused."""

    has_owner_in_key: bool
    owner_field: str | None
    has_item_owners: bool


@dataclass
class Omissions:
    """What a copier did not write of one batch."""

    refused: dict[bytes, Exception] = field(default_factory=dict)
    erased_keys: set[bytes] = field(default_factory=set)
    erased_items: dict[bytes, list[list[bytes]]] = field(default_factory=dict)  # the words of each, by key


def split_items(kind: bytes, words: list[bytes]) -> list[list[bytes]]:
    """Return the words of each item."""
    width = _WRITES[kind][1]
    return [words[at : at + width] for at in range(0, len(words), width)]


def _size(words: list[bytes]) -> int:
    return sum(map(len, words))


def _transaction(value: Value, portions: list[list[bytes]], *, first: bool) -> list[Request]:
    """No reader sees a key or a field without its TTL, whenever the transfer stops."""
    key = value.key
    writes: list[Request] = [(_WRITES[value.kind][0], key, *words) for words in portions]
    if value.kind == b"stream":
        writes = [("XADD", key, id_, *fields) for words in portions for id_, fields in entries(words)]
    if value.lifetimes:
        writes = [request for words in portions for request in hash_writes(key, words, value.lifetimes)]
    if value.kind == b"string" and not value.deadline:
        return writes
    # This deletes as DEL does, but counts as a write. So what an erased person has stored since stays.
    clearing = [("PEXPIREAT", key, 1)] if first and value.kind != b"string" else []
    expiry = [("PEXPIREAT", key, value.deadline)] if value.deadline else []
    return [("MULTI",), *clearing, *writes, *expiry, ("EXEC",)]


def _is_erased(reply: object) -> bool:
    return isinstance(reply, exceptions.NoPermissionError) and str(reply).startswith("erased:")


def _refusals(replies: list[Any]) -> list[Exception]:
    executed = replies[-1] if isinstance(replies[-1], list) else []
    return [without_arguments(reply) for reply in replies + executed if isinstance(reply, Exception)]


def first_refusal(replies: list[Any]) -> Exception | None:
    return next(iter(_refusals(replies)), None)


class Copier:
    def __init__(
        self,
        source: RedisNode,
        target: Endpoint,
        db: int,
        largest_value: int,
        rules: KeyMap[OwnerRule],
        tally: Tally,
    ) -> None:
        self._source = source
        self._reader = ValueReader(source)
        self._target = target
        self._db = db
        self._largest_value = largest_value
        self._rules = rules
        self._tally = tally
        self._omissions = Omissions()

    def copy(self, keys: list[bytes]) -> None:
        self.write(self._reader.values(keys))
        self._tally.seen += len(keys)

    def write(self, values: Iterable[Value | tuple[bytes, Exception]]) -> Omissions:
        """Write values that were read from the source, and return what was left out."""
        self._omissions = Omissions()
        small = []
        large = []
        size = 0
        for value in values:
            if not isinstance(value, Value):
                self._tally.refuse(value[1])
            elif (
                value.kind == b"stream"
                or value.position
                or _size(value.words) > min(_REQUEST_BYTES, self._largest_value)
            ):
                large.append(value)
            else:
                small.append(value)
                size += _size(value.words)
            if size > _REQUEST_BYTES:
                large += self._write_small(small)
                small = []
                size = 0
        large += self._write_small(small)
        for value in large:
            if self._replaceable(self._target.node_for(value.key), [value]):
                (self._write_stream if value.kind == b"stream" else self._write_large)(value)
        return self._omissions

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
        elif _is_erased(refusal):
            self._tally.skipped += 1
            self._omissions.erased_keys.add(value.key)
        else:
            self._tally.refuse(refusal)
            self._omissions.refused[value.key] = refusal

    def _replaceable(self, node: RedisNode, values: list[Value]) -> list[Value]:
        """Return the values whose keys may be replaced, and count the others as refused.

        Filling a collection needs the right to read it, and clearing it does not. Without this question a
        refused copy would delete what the store has.
        """
        collections = [value for value in values if value.kind != b"string"]
        replies = self._send(node, [("TYPE", value.key) for value in collections]) if collections else []
        denied = set()
        for value, reply in zip(collections, replies, strict=True):
            if isinstance(reply, exceptions.NoPermissionError) and str(reply).startswith(_READ_DENIALS):
                self._count(value, reply)
                denied.add(value.key)
        return [value for value in values if value.key not in denied]

    def _write_small(self, values: list[Value]) -> list[Value]:
        """Returns the collections that have to be taken apart."""
        by_node = defaultdict(list)
        mixed = []
        for value in values:
            by_node[self._target.node_for(value.key)].append(value)
        for node, its_values in by_node.items():
            planned = [
                (value, _transaction(value, [value.words], first=True))
                for value in self._replaceable(node, its_values)
            ]
            replies = iter(self._send(node, [request for _, requests in planned for request in requests]))
            for value, requests in planned:
                refusal = first_refusal(list(islice(replies, len(requests))))
                if self._may_concern_items(value, refusal):
                    mixed.append(value)
                else:
                    self._count(value, refusal)
        return mixed

    def _write_large(self, value: Value) -> None:
        node = self._target.node_for(value.key)
        first = True
        items = 0
        skipped = 0
        try:
            for portion in self._portions(value):
                words = portion.words
                if max(map(len, words)) > self._largest_value:
                    raise ValueError(f"a value is larger than the limit of {self._largest_value} bytes")
                if refusal := first_refusal(self._send(node, _transaction(portion, [words], first=first))):
                    if not self._may_concern_items(value, refusal) or self._is_owner_erased(
                        node, value, first
                    ):
                        raise refusal
                    was_first = first
                    first = False
                    skipped += self._write_singly(node, portion, words, first=was_first)
                first = False
                items += len(words) // _WRITES[value.kind][1]
        except (ValueError, exceptions.ResponseError) as refusal:
            if not first:
                self._send(node, [("DEL", value.key)])  # Half a collection would pass for all of it.
            self._count(value, refusal)
        else:
            self._tally.skipped_items += skipped
            if skipped < items:
                self._count(value, None)

    def _write_stream(self, value: Value) -> None:
        node = self._target.node_for(value.key)
        first = True
        skipped = 0
        rule = self._rules.match(value.key)[0]
        try:
            has_item_owners = rule and rule.has_item_owners and not self._is_owner_erased(node, value, True)
            for portion in self._portions(value) if value.words else [value]:
                words = portion.words
                is_first = first
                first = False
                if has_item_owners:
                    skipped += self._write_singly(node, value, words, first=is_first)
                elif refusal := first_refusal(self._send(node, _transaction(value, [words], first=is_first))):
                    raise refusal
            expiry: list[Request] = [("PEXPIREAT", value.key, value.deadline)] if value.deadline else []
            if value.stream is None:
                batches = stream_state(self._source, value.key)
            else:
                batches = state_requests(value.key, value.stream)
            for requests in batches:
                if refusal := first_refusal(self._send(node, [("MULTI",), *requests, *expiry, ("EXEC",)])):
                    raise refusal
        except exceptions.ResponseError as refusal:
            if not _is_erased(refusal):
                self._send(node, [("DEL", value.key)])  # Half a stream would pass for all of it.
            self._count(value, refusal)
        else:
            self._tally.skipped_items += skipped
            self._count(value, None)

    def _may_concern_items(self, value: Value, refusal: Exception | None) -> bool:
        if value.kind == b"string" or not _is_erased(refusal):
            return False
        rule = self._rules.match(value.key)[0]
        return rule is not None and rule.has_item_owners

    def _is_owner_erased(self, node: RedisNode, value: Value, first: bool) -> bool:
        """Found by one write that names the key's owner, and that the items then replace."""
        rule = self._rules.match(value.key)[0]
        probe = None
        if rule and rule.has_owner_in_key and first:
            probe = [b"SET", value.key, b"", b"PX", b"1"]
        elif rule and rule.owner_field and value.kind == b"hash":
            owner = self._source.ask("HGET", value.key, rule.owner_field)
            probe = owner and [b"HSET", value.key, rule.owner_field.encode(), owner]
        return _is_erased(self._send(node, [probe])[0]) if probe else False

    def _write_singly(self, node: RedisNode, value: Value, words: list[bytes], *, first: bool) -> int:
        """One write for each item, in order and in one round trip. Returns how many were erased people's."""
        items = split_items(value.kind, words)
        replies = self._send(node, _transaction(value, items, first=first))
        refusals = _refusals(replies)
        if other := next((refusal for refusal in refusals if not _is_erased(refusal)), None):
            raise other
        if refusals:
            # The first transaction begins by clearing the key.
            answers = replies[-1][1:] if first else replies[-1]
            erased = [item for item, answer in zip(items, answers, strict=False) if _is_erased(answer)]
            self._omissions.erased_items.setdefault(value.key, []).extend(erased)
        return len(refusals)

    def _portions(self, value: Value) -> Iterator[Value]:
        width = _WRITES[value.kind][1]
        for piece in self._reader.pieces(value):
            words = piece.words
            start = 0
            size = 0
            for stop in range(width, len(words) + 1, width):
                size += _size(words[stop - width : stop])
                if size >= _REQUEST_BYTES or stop == len(words):
                    yield replace(piece, words=words[start:stop])
                    start = stop
                    size = 0
