"""Reading arguments, with Redis's errors."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Final

from gdpruler import limits
from gdpruler.datatypes.numbers import INT64_MAX, INT64_MIN, parse_double, parse_integer, parse_long_double
from gdpruler.datatypes.replies import to_text
from gdpruler.errors import CommandError

_CURSOR: Final = re.compile(rb"[+-]?[0-9]{1,20}|")
QUOTED_BYTES: Final = 128


def syntax_error() -> CommandError:
    return CommandError("syntax error")


def arity_error(name: str) -> CommandError:
    return CommandError(f"wrong number of arguments for '{name}' command")


def name_of(arguments: list[bytes]) -> str:
    return to_text(arguments[0].lower())


def quoted(argument: bytes, most: int = QUOTED_BYTES) -> str:
    """Return as much of an argument as Redis repeats in an error."""
    return to_text(argument[:most].partition(b"\0")[0])


def unknown_subcommand(arguments: list[bytes]) -> CommandError:
    return CommandError(
        f"unknown subcommand '{quoted(arguments[1])}'. Try {name_of(arguments).upper()} HELP."
    )


def integer(text: bytes, complaint: str | None = None) -> int:
    number = parse_integer(text)
    if number is None:
        raise CommandError(complaint or "value is not an integer or out of range")
    return number


def integer_between(text: bytes, low: int, high: int = INT64_MAX, complaint: str | None = None) -> int:
    number = integer(text, complaint)
    if not low <= number <= high:
        raise CommandError(complaint or f"value is out of range, value must between {low} and {high}")
    return number


def natural(text: bytes, complaint: str = "value is out of range, must be positive") -> int:
    return integer_between(text, 0, complaint=complaint)


def double(text: bytes, complaint: str = "value is not a valid float") -> float:
    number = parse_double(text)
    if number is None:
        raise CommandError(complaint)
    return number


def long_double(text: bytes, complaint: str = "value is not a valid float") -> Fraction | float:
    number = parse_long_double(text)
    if number is None:
        raise CommandError(complaint)
    return number


def checked_sum(left: int, right: int) -> int:
    total = left + right
    if not INT64_MIN <= total <= INT64_MAX:
        raise CommandError("increment or decrement would overflow")
    return total


def database(text: bytes) -> int:
    number = integer_between(text, -(2**31), 2**31 - 1)
    if not 0 <= number < limits.DATABASES:
        raise CommandError("DB index is out of range")
    return number


def timeout(text: bytes) -> float:
    """Return the seconds to block for, with 0 for ever."""
    seconds = long_double(text, "timeout is not a float or out of range")
    if seconds * 1000 > INT64_MAX:
        raise CommandError("timeout is out of range")
    if seconds * 1000 <= -1:
        raise CommandError("timeout is negative")
    return math.ceil(seconds * 1000) / 1000


def index_range(start: int, end: int, length: int) -> tuple[int, int]:
    """Turn inclusive indexes, which count from the end when negative, into the bounds of a slice."""
    start = from_start(start, length)
    stop = end + length + 1 if end < 0 else min(end + 1, length)
    return (start, stop) if start < stop else (0, 0)


def from_start(index: int, length: int) -> int:
    """Turn an index that may count from the end into one that does not."""
    return max(index + length, 0) if index < 0 else index


def cursor(text: bytes) -> int:
    if not _CURSOR.fullmatch(text) or abs(int(text or 0)) >= 2**64:
        raise CommandError("invalid cursor")
    return int(text or 0) % 2**64


@dataclass
class ScanOptions:
    pattern: bytes | None = None
    count: int = 10
    type_name: bytes | None = None
    with_values: bool = True


def scan_options(words: list[bytes], *, with_type: bool = False, of_hash: bool = False) -> ScanOptions:
    options = ScanOptions()
    rest = iter(words)
    for option in rest:
        word = option.lower()
        if word == b"novalues":
            if not of_hash:
                raise CommandError("NOVALUES option can only be used in HSCAN")
            options.with_values = False
            continue
        value = next(rest, None)
        if value is None:
            raise syntax_error()
        if word == b"count":
            options.count = integer(value)
            if options.count < 1:
                raise syntax_error()
        elif word == b"match":
            options.pattern = None if value == b"*" else value
        elif word == b"type" and with_type:
            options.type_name = value.lower()
        else:
            raise syntax_error()
    return options
