"""What a document is made of, and what the readers share in making one.

A document is a `dict` whose keys are texts, a `list`, a `str`, `bytes`, a number, a `bool` or None.
It has no cycle: a reference to something that contains it is read as `CYCLE`. But one part may stand in many
places, and it may be deeply nested. So whoever walks a document must spend from a `Budget`, and count depth.
"""

from __future__ import annotations

import json
from datetime import UTC, datetime, timedelta
from typing import Final

from gdpruler.documents.budget import Budget, deeper

CYCLE: Final = "(a reference to what contains it)"
# The fields under which an object has what its class wrote without a name.
ARGUMENTS: Final = "(arguments)"
CONTENTS: Final = "(contents)"

# A longer number is kept as its bytes, since writing its digits takes quadratic time.
MOST_NUMBER_BYTES: Final = 256
_EXACT_FLOATS: Final = float(1 << 53)
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)


class Malformed(Exception):
    """The bytes are not in the format that they were taken for."""


def text_or_bytes(data: bytes) -> object:
    """Return the text that the bytes are in UTF-8, or else the bytes."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data


def bytes_of(text: str) -> bytes:
    """Return the bytes that a text was read from, also if they were no valid UTF-8."""
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "surrogatepass")


def whole_number(number: float) -> int | None:
    """Return the integer that a float stands for, if it stands for exactly one."""
    if -_EXACT_FLOATS < number < _EXACT_FLOATS and number == int(number):
        return int(number)
    return None


def scalar_text(node: object) -> str | None:
    """Return a text, a whole number or a truth value as text. Anything else gives None."""
    if isinstance(node, str):
        return node
    if isinstance(node, bool):
        return "true" if node else "false"
    if isinstance(node, int):
        return str(node)
    if isinstance(node, bytes):
        return node.decode("utf-8", "surrogateescape")
    if isinstance(node, float):
        whole = whole_number(node)
        return None if whole is None else str(whole)
    return None


def instant_text(seconds: int, microseconds: int = 0) -> str:
    """Return a Unix time in RFC 3339, or as a number if the calendar does not reach that far."""
    try:
        return (_EPOCH + timedelta(seconds=seconds, microseconds=microseconds)).isoformat()
    except OverflowError:
        return str(seconds)


def add_field(fields: dict[str, object], key: object, value: object, budget: Budget) -> None:
    """Add a field under its key's text. Keys that differ only in type, as 1 and "1" do, both stay."""
    name = key if isinstance(key, str) else _key_text(key, budget, 0)
    if name in fields:
        budget.spend_on_text(len(name))
        name = f"{name} ({len(fields)})"
    fields[name] = value


def plain_name(name: str) -> str:
    """Return a field's name without the number that `add_field` gives a second one of that name."""
    first, _, number = name.rpartition(" (")
    return first if first and number[:-1].isdigit() else name


def map_of(keys_and_values: list[object], budget: Budget) -> dict[str, object]:
    """Return the map that has these keys and values in turn."""
    fields: dict[str, object] = {}
    for at in range(0, len(keys_and_values) - 1, 2):
        add_field(fields, keys_and_values[at], keys_and_values[at + 1], budget)
    return fields


def _key_text(key: object, budget: Budget, depth: int) -> str:
    if isinstance(key, dict):
        inner = deeper(depth)
        parts = [f"{_key_text(name, budget, inner)}: {_key_text(key[name], budget, inner)}" for name in key]
        text = "{" + ", ".join(parts) + "}"
    elif isinstance(key, list):
        inner = deeper(depth)
        text = "[" + ", ".join([_key_text(each, budget, inner) for each in key]) + "]"
    else:
        scalar = scalar_text(key)
        text = json.dumps(key) if scalar is None else scalar
    budget.spend_on_text(len(text))
    return text
