"""Replies, apart from the protocol version that will carry them."""

from __future__ import annotations

from typing import Any, TypeAlias

from gdpruler.errors import GdprulerError


class Status(str):
    """A simple string."""


class Verbatim(str):
    """Text for people: a verbatim string in RESP3, and a bulk string in RESP2."""


class NullArray:
    """RESP2 has a second nil, for arrays."""


OK = Status("OK")
NULL_ARRAY = NullArray()

# A plain `str` is sent as a bulk string, a float as a double, and a dict as a map.
Reply: TypeAlias = bytes | str | int | float | list[Any] | dict[Any, Any] | NullArray | GdprulerError | None
