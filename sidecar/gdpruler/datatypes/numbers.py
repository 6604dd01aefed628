"""Numbers as Redis reads and writes them."""

from __future__ import annotations

import math
import re
from fractions import Fraction
from typing import Final

INT64_MAX: Final = 2**63 - 1
INT64_MIN: Final = -(2**63)

_ZERO: Final = ord("0")
_INTEGER: Final = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_FLOAT: Final = re.compile(
    rb"(?P<sign>[+-]?)(?:(?P<infinity>inf(?:inity)?)"
    rb"|0x(?P<hex>[0-9a-f]++\.?+[0-9a-f]*+|\.[0-9a-f]++)(?:p(?P<power>[+-]?[0-9]++))?"
    rb"|(?P<decimal>[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e(?P<exponent>[+-]?[0-9]++))?)",
    re.IGNORECASE,
)
# Python converts no longer run of digits to an integer.
_LONG_DOUBLE_CHARS: Final = 4000
_LONG_DOUBLE_BITS: Final = 64
# These are computed with `pow`, since mypyc would spell out `**` with more digits than Python reads.
_LONG_DOUBLE_LIMIT: Final = pow(2, 16384)
_LONG_DOUBLE_TINY: Final = Fraction(1, pow(2, 16446))
_HOPELESS_EXPONENT: Final = 40_000
_DECIMALS: Final = 17


def parse_integer(text: bytes) -> int | None:
    """Return a 64-bit integer that is written as Redis would write it, or else None."""
    if text.isdigit() and len(text) < 19 and (text[0] != _ZERO or len(text) == 1):
        return int(text)
    if _INTEGER.fullmatch(text):
        number = int(text)
        if INT64_MIN <= number <= INT64_MAX:
            return number
    return None


def parse_double(text: bytes, *, saturate: bool = False) -> float | None:
    """Read a number as C's strtod does, but no NaN. Overflow and underflow give None unless `saturate`."""
    if text.isdigit() and len(text) < 300:
        return float(text)
    match = _FLOAT.fullmatch(text)
    if match is None:
        return None
    try:
        number = float.fromhex(text.decode()) if match["hex"] else float(text)
    except OverflowError:
        number = -math.inf if match["sign"] == b"-" else math.inf
    if saturate or match["infinity"]:
        return number
    if math.isinf(number) or (number == 0 and (match["hex"] or match["decimal"]).strip(b"0.")):
        return None
    return number


def parse_long_double(text: bytes) -> Fraction | float | None:
    """Read an x87 long double, in which Redis computes INCRBYFLOAT. Only the infinities are floats."""
    match = _FLOAT.fullmatch(text) if len(text) <= _LONG_DOUBLE_CHARS else None
    if match is None:
        return None
    if match["infinity"]:
        return float(text)
    whole, _, fraction = (match["hex"] or match["decimal"]).partition(b".")
    digits = int(whole + fraction, 16 if match["hex"] else 10)
    exponent = int(match["power"] or match["exponent"] or 0)
    if digits == 0:
        return Fraction(0)
    if abs(exponent) > _HOPELESS_EXPONENT:
        return None
    if match["hex"]:
        number = digits * Fraction(2) ** (exponent - 4 * len(fraction))
    else:
        number = digits * Fraction(10) ** (exponent - len(fraction))
    if not _LONG_DOUBLE_TINY < number < _LONG_DOUBLE_LIMIT:
        return None
    return _rounded(-number if match["sign"] == b"-" else number)


def add_long_doubles(left: Fraction | float, right: Fraction | float) -> bytes | None:
    """Return the sum as Redis stores it, or None where it is not finite."""
    if isinstance(left, float) or isinstance(right, float):
        return None
    total = _rounded(left + right)
    if abs(total) >= pow(10, _LONG_DOUBLE_CHARS - _DECIMALS - 2):
        return None
    scaled = round(total * 10**_DECIMALS)
    whole, fraction = divmod(abs(scaled), 10**_DECIMALS)
    text = (b"%d.%b" % (whole, (b"%d" % fraction).zfill(_DECIMALS))).rstrip(b"0").rstrip(b".")
    return b"-" + text if scaled < 0 else text


def _rounded(number: Fraction) -> Fraction:
    """Round to the precision of a long double."""
    if not number:
        return number
    magnitude = abs(number)
    exponent = magnitude.numerator.bit_length() - magnitude.denominator.bit_length()
    if magnitude >= Fraction(2) ** exponent:
        exponent += 1
    unit = Fraction(2) ** (exponent - _LONG_DOUBLE_BITS)
    return round(number / unit) * unit
