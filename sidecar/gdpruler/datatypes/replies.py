"""Replies, apart from the protocol version that will carry them.

This module is never compiled. Its classes extend `list`, `str` and `float`, which compiled classes cannot,
and compiled code forgets the class of a `float` or an `int` that passes through a variable of that type.
"""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Any, Final, TypeAlias

from gdpruler.errors import GdprulerError


class Status(str):
    """A simple string."""


class Verbatim(str):
    """Text for people: a verbatim string in RESP3, and a bulk string in RESP2."""


class NullArray:
    """RESP2 has a second nil, for arrays."""


class Members(list[Any]):
    """A set in RESP3, and an array in RESP2."""


class Pairs(list[tuple[Any, Any]]):
    """An array of two-element arrays in RESP3, and one flat array in RESP2."""


class MapItems(list[tuple[Any, Any]]):
    """A map whose keys need not be hashable."""


class Push(list[Any]):
    """Out of band in RESP3, and an array in RESP2."""


class Several(list[Any]):
    """One reply after another, to a single request."""


class Keyed(list[tuple[Any, Any]]):
    """A map in RESP3, and an array of two-element arrays in RESP2."""


class Boolean(int):
    """A boolean in RESP3, and 0 or 1 in RESP2."""


class BigNumber(str):
    """A big number in RESP3, and a bulk string in RESP2."""


OK: Final = Status("OK")
NULL_ARRAY: Final = NullArray()
# Up to here, Redis writes every digit of a whole number.
_LARGEST_WHOLE: Final = float(2**62)

# A plain `str` is sent as a bulk string, a float as a double, and a dict as a map.
Reply: TypeAlias = bytes | str | int | float | list[Any] | dict[Any, Any] | NullArray | GdprulerError | None


def double_text(number: float) -> bytes:
    """Write a double as Redis does, with no more digits than it takes to read the same number back."""
    size = abs(number)
    if size <= _LARGEST_WHOLE and number % 1 == 0:
        return b"%.0f" % number
    if 1e-3 <= size < 1e4 or not math.isfinite(number):
        return b"%a" % number
    shortest = Decimal(repr(number)).normalize()
    leading_power = shortest.adjusted()
    decimals = len(shortest.as_tuple().digits) - 1 - leading_power
    is_plain = -8 < decimals < 7 or abs(leading_power) < 4
    return format(shortest, "f" if is_plain else "e").encode()


def to_text(raw: bytes) -> str:
    """Decode a client's own bytes for a status or an error. `to_bytes` restores them exactly."""
    return raw.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "backslashreplace")
