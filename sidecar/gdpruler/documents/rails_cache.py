"""Reads the envelopes in which Rails' cache stores a value, in the cache formats 7.0 and 7.1.

Up to 6.1 Rails marshals an entry whose field `value` has what was cached. The later formats are read as such
an entry too, so that one path serves every version.
"""

from __future__ import annotations

from typing import Final

from gdpruler.documents.budget import Budget
from gdpruler.documents.cursor import ByteCursor
from gdpruler.documents.marshal_format import MARSHAL, read_marshal
from gdpruler.documents.model import Malformed, text_or_bytes
from gdpruler.documents.wrappers import decompressed, may_be_compressed

_FORMAT_7_0: Final = b"\x00" + MARSHAL
_FORMAT_7_0_COMPRESSED: Final = b"\x01\x78"
_FORMAT_7_1: Final = b"\x00\x11"
_COMPRESSED: Final = 0x80
_OBJECT: Final = 1
_LAST_STRING_TYPE: Final = 4
_EXPIRY_BYTES: Final = 8


def may_be_rails_entry(data: bytes) -> bool:
    return data.startswith((_FORMAT_7_0, _FORMAT_7_0_COMPRESSED, _FORMAT_7_1))


def read_rails_entry(data: bytes, budget: Budget) -> dict[str, object]:
    if data.startswith(_FORMAT_7_1):
        return _read_7_1(data, budget)
    marshalled = data[1:] if data.startswith(_FORMAT_7_0) else decompressed(data[1:], budget)
    members = read_marshal(marshalled, budget) if marshalled.startswith(MARSHAL) else None
    if not isinstance(members, list) or len(members) > 3:
        raise Malformed
    return dict(zip(("value", "expires_at", "version"), members, strict=False))


def _read_7_1(data: bytes, budget: Budget) -> dict[str, object]:
    cursor = ByteCursor(data, len(_FORMAT_7_1))
    type_byte = cursor.byte()
    value_type = type_byte & ~_COMPRESSED
    if not _OBJECT <= value_type <= _LAST_STRING_TYPE:
        raise Malformed
    cursor.take(_EXPIRY_BYTES)
    version_length = int.from_bytes(cursor.take(4), "little", signed=True)  # -1 for none
    version = cursor.take(max(version_length, 0))
    payload = data[cursor.at :]
    if type_byte & _COMPRESSED and may_be_compressed(payload):
        payload = decompressed(payload, budget)
    is_marshalled = value_type == _OBJECT and payload.startswith(MARSHAL)
    entry = {"value": read_marshal(payload, budget) if is_marshalled else text_or_bytes(payload)}
    if version:
        entry["version"] = text_or_bytes(version)
    return entry
