"""What `GDPR.TRANSFER` sends when data leaves a store or moves into one, as MessagePack.

A client passes these between two stores, so the receiving store checks every type and bound as it decodes.
Instants are Unix microseconds, and retentions are milliseconds. For both, 0 means none.
"""

from __future__ import annotations

from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from gdpruler import limits
from gdpruler.errors import CommandError

FORMAT = 1

# It is in the year 6536, and so still a date that can be shown.
LAST_INSTANT = 1 << 57
Instant = Annotated[int, Meta(ge=0, le=LAST_INSTANT)]
Natural = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
# The highest says that a hash's field ages with its key. In a tag, the bits above it are flags.
ItemRetention = Annotated[int, Meta(ge=0, le=1 << 61)]
Name = Annotated[bytes, Meta(max_length=limits.KEY_BYTES)]
StreamId = Annotated[bytes, Meta(min_length=16, max_length=16)]
TypeName = Literal["string", "hash", "set", "list", "zset", "stream"]
# A DataPolicy's name, the hold's purposes, its reason and its retention.
StoredHold = tuple[str, list[str], str, Natural]

Message = TypeVar("Message")


class ItemHistory(Struct, array_like=True):
    """Whose an item is, and how old."""

    owner: Name  # empty if it names nobody
    version: Instant
    written: Instant
    retention: ItemRetention
    # Under a `maxAge`, when it was first stored and when it must end.
    born: Instant
    ends: Instant
    # The end of a field's lifetime, and whether a restriction or a hold keeps the field past it.
    expires_ms: Annotated[int, Meta(ge=0, le=limits.LAST_FIELD_EXPIRY_MS)] = 0
    outlasts_it: bool = False


class PieceItem(Struct, array_like=True):
    name: bytes  # a field, a member, an element, or the id of a stream's entry
    value: bytes | float | list[bytes] | None  # a field's value, a score, or an entry's fields
    history: ItemHistory | None


class PinnedMetadata(Struct, omit_defaults=True):
    purposes: list[str] | None = None
    objections: list[str] | None = None
    share: list[str] | None = None
    origin: str | None = None
    monitor: bool | None = None
    encryption: bool | None = None


class RecordHistory(Struct, array_like=True):
    """All that a record carries beside its value."""

    owner: Name
    entity: Annotated[str, Meta(max_length=limits.NAME_BYTES)] | None  # if it is not a person's
    # Each has an id, the marks of the sources that named them, and whether an erasure has taken them out.
    co_owners: list[tuple[Name, list[Natural], bool]]
    pins: PinnedMetadata
    pinned_expiry: Instant
    written: Instant
    born: Instant
    ends: Instant
    policy_retention: Natural
    owner_retention: Natural
    held_by: str
    spared: StoredHold | None


class GroupState(Struct, array_like=True):
    """A stream's consumer group."""

    name: bytes
    last_id: StreamId
    entries_read: Annotated[int, Meta(ge=-1)]
    # Each has a name, when it was last seen, and when it last got an entry or -1, in Unix milliseconds.
    consumers: list[tuple[bytes, Natural, Annotated[int, Meta(ge=-1)]]]
    # Each has an id, a consumer, when it was delivered in Unix milliseconds, and how often.
    pending: list[tuple[StreamId, bytes, int, int]]
    passed_over: list[StreamId]


class StreamState(Struct, array_like=True):
    last_id: StreamId
    max_deleted: StreamId
    added: Natural
    groups: list[GroupState]


class RecordPiece(Struct, omit_defaults=True):
    """A whole record, or a stretch of a large collection."""

    key: Name
    type: TypeName
    history: RecordHistory
    policy: str  # its DataPolicy's name, or nothing
    deadline: Natural  # when it ends, for any reason
    ttl_ms: Natural  # the end of its Redis TTL
    string: bytes = b""
    items: list[PieceItem] = []
    has_tags: bool = False  # its items have a history
    has_joint_items: bool = False  # as its DataPolicy says
    stream: StreamState | None = None  # in a stream's last piece
    # A manifest has lately changed whose it is, and that may still be reverted.
    is_reattributed: bool = False
    continues: bool = False  # it follows an earlier piece of the same key
    has_more: bool = False

    def as_removal(self) -> RecordPiece:
        """Return the piece that takes away what has arrived of the key."""
        return RecordPiece(self.key, "list", self.history, self.policy, self.deadline, 0)

    @property
    def is_empty(self) -> bool:
        return self.type != "string" and not self.items and self.stream is None


class LeftBehind(Struct, array_like=True):
    """How much of one DataPolicy's data stays behind for one reason."""

    reason: str
    policy: str
    records: int = 0
    items: int = 0


class RecordPage(Struct):
    pieces: list[RecordPiece]
    left: list[LeftBehind]
    seen: int  # the keys that it has finished with
    cursor: bytes  # empty after the last page


class PeoplePage(Struct):
    people: bytes  # only the ledger reads them
    count: int
    cursor: int  # 0 after the last page


class Handover(Struct):
    """What a move begins with."""

    format: int
    source: str  # the id of the old store's keys
    version: Instant  # the highest in the old store
    last_removal: Instant  # the version of its last erasure
    sealed_key: bytes  # for its pseudonyms, or empty if its ledger knows nobody


def encode(message: object) -> bytes:
    return msgspec.msgpack.encode(message)


def decode(packed: bytes, shape: type[Message]) -> Message:
    try:
        return msgspec.msgpack.decode(packed, type=shape)
    except msgspec.DecodeError:
        # The library's text may quote a value.
        raise CommandError("that is not a part of a transfer in a format that this release reads") from None
