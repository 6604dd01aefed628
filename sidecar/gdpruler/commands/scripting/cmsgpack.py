"""Lua's `cmsgpack`."""

from __future__ import annotations

from array import array
from typing import Any

import msgpack
from lupa.lua51 import lua_type

from gdpruler.commands.scripting.values import ScriptError, as_number, as_string, highest_index

_NESTING = 16


def pack(*values: Any) -> bytes:
    if not values:
        raise ScriptError("MessagePack pack needs input.")
    return b"".join(_packed(value, 0) for value in values)


def _packed(value: Any, depth: int) -> bytes:
    single = isinstance(value, float) and array("f", [value])[0] == value
    packer = msgpack.Packer(use_bin_type=False, use_single_float=single)
    packed: bytes
    if lua_type(value) != "table" or depth == _NESTING:
        packed = packer.pack(None if lua_type(value) else value)
        return packed
    items = dict(value.items())
    if highest_index(items) == len(items):
        packed = packer.pack_array_header(len(items))
        members = [items[key] for key in sorted(items)]
    else:
        packed = packer.pack_map_header(len(items))
        members = [half for pair in items.items() for half in pair]
    return packed + b"".join(_packed(member, depth + 1) for member in members)


def unpack(packed: Any = None) -> list[Any]:
    return unpack_limit(packed, 0, 0)


def unpack_one(packed: Any = None, offset: Any = 0) -> list[Any]:
    return unpack_limit(packed, 1, offset)


def unpack_limit(packed: Any = None, limit: Any = None, offset: Any = 0) -> list[Any]:
    """Return the values. With a limit or an offset, the next offset comes first, or -1 at the end."""
    data = as_string(packed)
    most = int(as_number(limit))
    start = int(as_number(offset or 0))
    if min(most, start) < 0:
        raise ScriptError(f"Invalid request to unpack with offset of {start} and limit of {len(data)}.")
    if start > len(data):
        raise ScriptError(f"Start offset {start} greater than input length {len(data)}.")
    wants_all = most == 0 and start == 0
    unpacker = msgpack.Unpacker(raw=True, strict_map_key=False)
    unpacker.feed(data[start:])
    values: list[Any] = []
    at = start
    while at < len(data) and (wants_all or len(values) < most):
        try:
            values.append(unpacker.unpack())
        except msgpack.OutOfData:
            raise ScriptError("Missing bytes in input.") from None
        at = start + unpacker.tell()
    return values if wants_all else [-1 if at == len(data) else at, *values]
