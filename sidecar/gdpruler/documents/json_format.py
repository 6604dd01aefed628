"""Reads JSON, with the standard library's parser."""

from __future__ import annotations

import json
from typing import Final

from gdpruler.documents.budget import Budget, too_deep
from gdpruler.documents.model import Malformed

_SPACE: Final = " \t\n\r"
# Up to this size a value cannot hold enough to be worth counting.
_UNCOUNTED_BYTES: Final = 1 << 16


def _without_zero_fraction(number: str) -> str:
    digits, _, fraction = number.partition(".")
    return digits if fraction and not fraction.strip("0") else number


_PARSER: Final = json.JSONDecoder()
_DIGIT_KEEPING_PARSER: Final = json.JSONDecoder(parse_int=str, parse_float=_without_zero_fraction)


def read_json(data: bytes, budget: Budget) -> object:
    if len(data) > _UNCOUNTED_BYTES:
        # The parser cannot be stopped halfway, so it is paid for in advance.
        budget.spend(data.count(b",") + data.count(b"[") + data.count(b"{"))
    return _parse(_PARSER, data.removeprefix(b"\xef\xbb\xbf"))


def read_json_with_numbers_as_text(data: bytes) -> object:
    """Read JSON for the sources that read nothing else, to which 42, 42.0 and "42" are one id.

    Only the depth is bounded, as it has been for those sources in every release.
    """
    return _parse(_DIGIT_KEEPING_PARSER, data)


def _parse(parser: json.JSONDecoder, data: bytes) -> object:
    text = data.decode("utf-8", "surrogateescape").strip(_SPACE)
    try:
        document, end = parser.raw_decode(text)
    except json.JSONDecodeError:
        raise Malformed from None
    except ValueError:  # Python refuses to convert a number with thousands of digits
        return _parse(_DIGIT_KEEPING_PARSER, data)
    except RecursionError:
        raise too_deep() from None
    if end != len(text):
        raise Malformed
    return document
