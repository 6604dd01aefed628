"""Reads a duration in words, such as "six months" or "1 year 6 months"."""

import re

_NUMBERS = (
    *("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven"),
    *("twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen"),
)
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_VALUES = {
    "a": 1,
    "an": 1,
    **{word: value for value, word in enumerate(_NUMBERS)},
    **{word: 10 * value for value, word in enumerate(_TENS, 2)},
}
_DATE_UNITS = {"year": "Y", "month": "M", "week": "W", "day": "D"}
_TIME_UNITS = {"hour": "H", "minute": "M", "second": "S"}
_COUNT = rf"[0-9]{{1,15}}|(?:{'|'.join(_TENS)})[- ](?:{'|'.join(_NUMBERS[1:10])})|{'|'.join(_VALUES)}"
_PART = re.compile(rf"({_COUNT}) ?({'|'.join(_DATE_UNITS | _TIME_UNITS)})s?(?:,? (?:and )?|$)")


def in_short_form(text: str) -> str:
    """Return a duration in words as `parse_duration` reads it. Any other text stays as it is."""
    words = " ".join(text.lower().split())
    counts: dict[str, int] = {}
    position = 0
    while position < len(words):
        found = _PART.match(words, position)
        if not found or found[2] in counts:
            return text.strip()
        counts[found[2]] = _number(found[1])
        position = found.end()
    if not counts:
        return text.strip()
    days = "".join(f"{counts[unit]}{letter}" for unit, letter in _DATE_UNITS.items() if unit in counts)
    time = "".join(f"{counts[unit]}{letter}" for unit, letter in _TIME_UNITS.items() if unit in counts)
    return f"P{days}T{time}" if time else f"P{days}"


def _number(text: str) -> int:
    return int(text) if text.isdigit() else sum(_VALUES[word] for word in re.split("[- ]", text))
