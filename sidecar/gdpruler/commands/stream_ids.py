"""Stream ids as clients write them, and entries as they get them."""

from __future__ import annotations

import re
from typing import Final

from gdpruler.datatypes.consumer_groups import LAST_ID
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.streams import LAST_SEQUENCE, StreamEntry, id_text
from gdpruler.errors import CommandError

_ID: Final = re.compile(rb"\s*\+?([0-9]{1,60})(?:-\s*\+?([0-9]{1,60}))?")
_ENDS: Final = {b"-": 0, b"+": LAST_ID}


def parse_id(text: bytes, sequence: int = 0) -> int | None:
    """Return the id, or None if the text is none. `sequence` stands in where the text has no second half."""
    found = _ID.fullmatch(text)
    if found is None:
        return None
    milliseconds = int(found[1])
    sequence = int(found[2] or sequence)
    if max(milliseconds, sequence) > LAST_SEQUENCE:
        return None
    return milliseconds << 64 | sequence


def stream_id(text: bytes, sequence: int = 0) -> int:
    id_ = parse_id(text, sequence)
    if id_ is None:
        raise CommandError("Invalid stream ID specified as stream command argument")
    return id_


def id_or_end(text: bytes, sequence: int = 0) -> int:
    return _ENDS[text] if text in _ENDS else stream_id(text, sequence)


def range_start(text: bytes) -> int:
    return _bound(text, 0, 1, "start")


def range_end(text: bytes) -> int:
    return _bound(text, LAST_SEQUENCE, -1, "end")


def _bound(text: bytes, sequence: int, step: int, which: str) -> int:
    if len(text) < 2 or not text.startswith(b"("):
        return id_or_end(text, sequence)
    id_ = stream_id(text[1:], sequence) + step
    if not 0 <= id_ <= LAST_ID:
        raise CommandError(f"invalid {which} ID for the interval")
    return id_


def shown(entries: list[StreamEntry]) -> list[Reply]:
    return [[id_text(id_), fields] for id_, fields in entries]
