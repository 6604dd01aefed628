"""Replies, apart from the protocol version that will carry them.

This module is never compiled. Its classes extend `list`, `str` and `float`, which compiled classes cannot,
and compiled code forgets the class of a `float` or an `int` that passes through a variable of that type.
"""

from __future__ import annotations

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


class Degrees(float):
    """A double that is written with 17 decimals."""


class Boolean(int):
    """A boolean in RESP3, and 0 or 1 in RESP2."""


class BigNumber(str):
    """A big number in RESP3, and a bulk string in RESP2."""


OK: Final = Status("OK")
NULL_ARRAY: Final = NullArray()

# A plain `str` is sent as a bulk string, a float as a double, and a dict as a map.
Reply: TypeAlias = bytes | str | int | float | list[Any] | dict[Any, Any] | NullArray | GdprulerError | None


def double_text(number: float) -> bytes:
    if type(number) is Degrees:
        return (b"%.17f" % number).rstrip(b"0").rstrip(b".")
    return b"%.17g" % number


def to_text(raw: bytes) -> str:
    """Decode a client's own bytes for a status or an error. `to_bytes` restores them exactly."""
    return raw.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "backslashreplace")
