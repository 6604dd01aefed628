"""Where the pieces of an export go: into a plain Redis by its commands, or into another store as they are."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from redis import exceptions

from gdpruler import limits
from gdpruler.datatypes.streams import id_of, id_text
from gdpruler.transfer.copying import PASSING_ERRORS, first_refusal
from gdpruler.transfer.endpoints import Endpoint, RedisNode, Request
from gdpruler.transfer.field_lifetimes import expiry_requests
from gdpruler.transfer.streams import GroupDetails, StreamDetails, state_requests
from gdpruler.transfer_pages import RecordPiece, StreamState, encode

_PIECES_AT_ONCE = 64


class Destination:
    def __init__(self, target: Endpoint) -> None:
        self._target = target

    def write(self, db: int, pieces: list[RecordPiece]) -> list[str]:
        """Store pieces of different keys. Return for each why it was refused, or nothing."""
        by_node: dict[RedisNode, list[RecordPiece]] = defaultdict(list)
        for piece in pieces:
            by_node[self._target.node_for(piece.key)].append(piece)
        refusals: dict[bytes, str] = {}
        for node, own in by_node.items():
            refusals.update(zip([piece.key for piece in own], self._write_to(node, db, own), strict=True))
        return [refusals[piece.key] for piece in pieces]

    def _write_to(self, node: RedisNode, db: int, pieces: list[RecordPiece]) -> list[str]:
        raise NotImplementedError


class StoreDestination(Destination):
    def _write_to(self, node: RedisNode, db: int, pieces: list[RecordPiece]) -> list[str]:
        # Other clients of the store get a turn between two requests.
        batches = [pieces[at : at + _PIECES_AT_ONCE] for at in range(0, len(pieces), _PIECES_AT_ONCE)]
        requests: list[Request] = [
            ("GDPR.TRANSFER", "WRITE", db, *in_parts(encode(batch))) for batch in batches
        ]
        refusals = []
        for reply in list(node.pipeline(requests)):
            if isinstance(reply, Exception):
                raise reply
            refusals += json.loads(reply)
        return refusals


class RedisDestination(Destination):
    def _write_to(self, node: RedisNode, db: int, pieces: list[RecordPiece]) -> list[str]:
        try:
            node.select(db)
        except exceptions.ResponseError as error:
            return [_cause([error])] * len(pieces)
        transactions = [_transaction(piece) for piece in pieces]
        replies = iter(list(node.pipeline([request for each in transactions for request in each])))
        return [_cause(list(islice(replies, len(each)))) for each in transactions]


def in_parts(message: bytes) -> list[bytes]:
    """Cut a message into arguments that every store takes, however low its limit on values is."""
    return [message[at : at + limits.KEY_BYTES] for at in range(0, len(message), limits.KEY_BYTES)]


def _cause(replies: list[Any]) -> str:
    error = first_refusal(replies)
    if isinstance(error, PASSING_ERRORS):  # going on would lose the key for no fault of its own
        raise exceptions.TryAgainError(str(error))
    return "" if error is None else f"refused: {error}"


def _transaction(piece: RecordPiece) -> list[Request]:
    """Return the commands for a piece. No reader sees a key or a field without its TTL."""
    key = piece.key
    # Nothing in a plain Redis would end what an erasure has spared.
    ends_ms = piece.deadline // 1000 if piece.history.spared else piece.ttl_ms
    if piece.type == "string" and not ends_ms:
        return [("SET", key, piece.string)]
    clearing = [] if piece.continues else [("DEL", key)]
    expiry = [("PEXPIREAT", key, ends_ms)] if ends_ms else []
    return [("MULTI",), *clearing, *_writes(piece), *expiry, ("EXEC",)]


def _writes(piece: RecordPiece) -> Iterator[Request]:
    key = piece.key
    words: list[bytes | str] = []
    for item in piece.items:
        match item.value:
            case list(fields):
                yield "XADD", key, _id(item.name), *fields
            case float(score):
                words += [repr(score), item.name]
            case bytes(text):
                words += [item.name, text]
            case None:
                words.append(item.name)
    if words:
        yield {"hash": "HSET", "set": "SADD", "list": "RPUSH", "zset": "ZADD"}[piece.type], key, *words
    yield from expiry_requests(key, _lifetimes(piece))
    if piece.type == "string":
        yield "SET", key, piece.string
    if piece.stream is not None:
        yield from chain.from_iterable(state_requests(key, _details(piece.stream)))


def _lifetimes(piece: RecordPiece) -> dict[bytes, int]:
    """Return the fields' lifetimes, but for those that would delete what a restriction or a hold keeps."""
    return {
        item.name: item.history.expires_ms
        for item in piece.items
        if item.history and item.history.expires_ms and not item.history.outlasts_it
    }


def _details(state: StreamState) -> StreamDetails:
    """Return a stream's state in the form in which an import reads it from a Redis."""
    groups = [
        GroupDetails(
            group.name,
            _id(group.last_id),
            group.entries_read,
            [consumer for consumer, _, _ in group.consumers],
            [(_id(id_), consumer, when, count) for id_, consumer, when, count in group.pending],
        )
        for group in state.groups
    ]
    return StreamDetails(_id(state.last_id), state.added, _id(state.max_deleted), groups)


def _id(packed: bytes) -> bytes:
    return id_text(id_of(packed))
