"""The metadata inside a sealed record. docs/reference/formats.md gives the format."""

from __future__ import annotations

import struct
from functools import lru_cache
from typing import Final, NamedTuple

import msgpack

from gdpruler.datatypes.collection import Kind
from gdpruler.policy.co_owners import CoOwner, CoOwners
from gdpruler.policy.datapolicy import Hold
from gdpruler.policy.facts import Principal
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.terms import Stamp

_HEAD: Final = struct.Struct(">HHHB")  # lengths of the metadata, the name and the owner; database and flags
_TIMES: Final = struct.Struct(">QQQ")
_DATABASE: Final = 0x0F
_ENTITY_OWNS: Final = 0x10
_HAS_TIMES: Final = 0x20
_HAS_CO_OWNERS: Final = 0x40
_HAS_AGE: Final = 0x80
_AGE_BYTES: Final = 16
_FLAGS_AT: Final = 6
_LENGTH_BYTES: Final = 4
# A packed shape has four fields, and of these further ones as many as it needs.
_OPTIONAL_FIELDS: Final = [None, False, "", None]


class Shape(NamedTuple):
    """The metadata that many records share."""

    kind: Kind
    generation: int  # the oldest key generation among the record and its parts
    stamp: Stamp
    has_items: bool = False  # it is a collection whose items are tagged

    def pack(self) -> bytes:
        stamp = self.stamp
        fields: list[object] = [
            int(self.kind),
            self.generation,
            stamp.policy_retention,
            stamp.owner_retention,
        ]
        if self.has_items or stamp.held_by or stamp.spared:
            spared = stamp.spared.as_stored() if stamp.spared else None
            fields += [stamp.pins.as_dict(), self.has_items, stamp.held_by, spared]
        elif stamp.pins != NO_PINS:
            fields.append(stamp.pins.as_dict())
        packed: bytes = msgpack.packb(fields)
        return packed


@lru_cache(maxsize=1 << 14)
def unpack_shape(packed: bytes) -> Shape:
    fields = msgpack.unpackb(packed)
    fields += _OPTIONAL_FIELDS[len(fields) - 4 :]
    kind, generation, by_policy, by_owner, stored_pins, has_items, held_by, stored_hold = fields
    pins = Pins.from_dict(stored_pins) if stored_pins else NO_PINS
    spared = Hold.from_stored(stored_hold) if stored_hold else None
    return Shape(Kind(kind), generation, Stamp(pins, by_policy, by_owner, held_by, spared), has_items)


def pack_metadata(
    db: int, name: bytes, owner: Principal, shape: bytes, written: int, pinned: int, ttl: int, age: int
) -> bytes:
    """Return what precedes a record's value. `written` is 0 where the version is the instant of the write."""
    flags = db
    if isinstance(owner, str):
        flags |= _ENTITY_OWNS
        owner = owner.encode()
    times = b""
    if written or pinned or ttl or age:
        flags |= _HAS_TIMES
        times = _TIMES.pack(written, pinned, ttl)
    if age:
        flags |= _HAS_AGE
        times += age.to_bytes(_AGE_BYTES)
    tail = b"".join((name, owner, times, shape))
    return _HEAD.pack(_HEAD.size + len(tail), len(name), len(owner), flags) + tail


def unpack_metadata(content: bytes) -> tuple[int, bytes, Principal, bytes, int, int, int, int]:
    """Return the arguments of `pack_metadata`, from a record's content."""
    end, name_bytes, owner_bytes, flags = _HEAD.unpack_from(content)
    owner_at = _HEAD.size + name_bytes
    times_at = owner_at + owner_bytes
    name = content[_HEAD.size : owner_at]
    stored_owner = content[owner_at:times_at]
    owner: Principal = stored_owner.decode() if flags & _ENTITY_OWNS else stored_owner
    if not flags & _HAS_TIMES:
        return flags & _DATABASE, name, owner, content[times_at:end], 0, 0, 0, 0
    written, pinned, ttl = _TIMES.unpack_from(content, times_at)
    age_at = times_at + _TIMES.size
    shape_at = age_at + _AGE_BYTES if flags & _HAS_AGE else age_at
    age = int.from_bytes(content[age_at:shape_at])
    return flags & _DATABASE, name, owner, content[shape_at:end], written, pinned, ttl, age


def needs_second_format(metadata: bytes) -> bool:
    return metadata[_FLAGS_AT] & (_HAS_CO_OWNERS | _HAS_AGE) != 0


def with_co_owners(metadata: bytes, co_owners: CoOwners) -> bytes:
    """Return the metadata followed by the co-owners, whose ids may be too long for its 16-bit length."""
    packed: bytes = msgpack.packb([[each.id, each.stored, each.has_left] for each in co_owners])
    flags = bytes([metadata[_FLAGS_AT] | _HAS_CO_OWNERS])
    length = len(packed).to_bytes(_LENGTH_BYTES)
    return b"".join((metadata[:_FLAGS_AT], flags, metadata[_FLAGS_AT + 1 :], length, packed))


def has_co_owners(content: bytes) -> bool:
    return content[_FLAGS_AT] & _HAS_CO_OWNERS != 0


def co_owners_of(content: bytes) -> CoOwners:
    """Return the co-owners of a record that has some."""
    rows = msgpack.unpackb(content[_metadata_end(content) + _LENGTH_BYTES : _value_start(content)])
    return tuple([CoOwner(id_, tuple(marks), tuple(marks), has_left) for id_, marks, has_left in rows])


def value_of(content: bytes) -> bytes:
    return content[_value_start(content) :]


def _metadata_end(content: bytes) -> int:
    return content[0] << 8 | content[1]


def _value_start(content: bytes) -> int:
    end = _metadata_end(content)
    if not has_co_owners(content):
        return end
    return end + _LENGTH_BYTES + int.from_bytes(content[end : end + _LENGTH_BYTES])
