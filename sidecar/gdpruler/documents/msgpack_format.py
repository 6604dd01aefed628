"""Reads MessagePack, with the `msgpack` library."""

from __future__ import annotations

from typing import Any, Final

import msgpack

from gdpruler.documents.budget import Budget, too_deep, too_many_steps
from gdpruler.documents.model import Malformed, add_field, instant_text

_FIRST_SMALL_MAP: Final = 0x80
_LAST_SMALL_LIST: Final = 0x9F
_FIRST_LARGE_LIST: Final = 0xDC
_LAST_LARGE_MAP: Final = 0xDF


def begins_map_or_list(first: int) -> bool:
    return _FIRST_SMALL_MAP <= first <= _LAST_SMALL_LIST or _FIRST_LARGE_LIST <= first <= _LAST_LARGE_MAP


def read_msgpack(data: bytes, budget: Budget) -> object:
    _require_well_formed(data)
    builder = _ContainerBuilder(budget)
    most = max(budget.steps_left, 0)
    try:
        return msgpack.unpackb(
            data,
            unicode_errors="surrogateescape",
            strict_map_key=False,
            list_hook=builder.list_of,
            object_pairs_hook=builder.map_of,
            ext_hook=_extension,
            max_array_len=most,
            max_map_len=most,
        )
    except ValueError as error:
        if "exceeds max_" in str(error):
            raise too_many_steps() from None
        raise Malformed from None


def _require_well_formed(data: bytes) -> None:
    """Go through the bytes without building anything. Unpacking allocates for whatever length they claim."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(data))
    unpacker.feed(data)
    try:
        unpacker.skip()
    except msgpack.StackError:
        raise too_deep() from None
    except (ValueError, msgpack.OutOfData):
        raise Malformed from None
    if unpacker.tell() != len(data):
        raise Malformed


class _ContainerBuilder:
    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def list_of(self, elements: list[object]) -> list[object]:
        self._budget.spend(1 + len(elements))
        return [_plain(element) for element in elements]

    def map_of(self, pairs: Any) -> dict[str, object]:
        fields: dict[str, object] = {}
        for key, value in pairs:
            add_field(fields, _plain(key), _plain(value), self._budget)
        self._budget.spend(1 + len(fields))
        return fields


def _extension(code: int, data: bytes) -> bytes:
    """Return an extension's bytes. Only its application knows what they mean, but they may be a document."""
    return data


def _plain(node: object) -> object:
    if node is None or isinstance(node, (str, int, float, bytes, list, dict)):
        return node
    timestamp: Any = node
    return instant_text(timestamp.seconds, timestamp.nanoseconds // 1000)
