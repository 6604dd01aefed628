"""Durations, written as `90d`, `1h30m`, ISO 8601's `P90D`, or `0` for none."""

import re

from gdpruler.errors import CommandError

SECOND = 1000
DAY = 86_400 * SECOND
UNITS = {"y": 365 * DAY, "w": 7 * DAY, "d": DAY, "h": 3600 * SECOND, "m": 60 * SECOND, "s": SECOND, "ms": 1}
LONGEST = 1000 * UNITS["y"]

_SHORT = re.compile("".join(rf"(?:([0-9]{{1,15}}){unit})?" for unit in UNITS))
_ISO = re.compile(
    "P{}{}{}{}(?:T(?=.){}{}{})?".format(*(rf"(?:([0-9]{{1,15}}){unit})?" for unit in "YMWDHMS"))
)
_ISO_UNITS = (UNITS["y"], 30 * DAY, UNITS["w"], DAY, UNITS["h"], UNITS["m"], SECOND)


class DurationError(CommandError, ValueError):
    """Also a ValueError, which is what a pydantic validator raises."""


def parse_duration(text: str) -> int:
    """Milliseconds. A year is 365 days and an ISO month is 30."""
    if text == "0":
        return 0
    for pattern, units in ((_SHORT, tuple(UNITS.values())), (_ISO, _ISO_UNITS)):
        match = pattern.fullmatch(text)
        if match and any(match.groups()):
            total = sum(int(count) * unit for count, unit in zip(match.groups(), units, strict=True) if count)
            if total > LONGEST:
                raise DurationError("a duration is at most 1000 years; write 0 for no limit")
            return total
    if re.fullmatch(r"[0-9]{1,15}", text):
        raise DurationError(f"the duration {text} has no unit: write {text}d for days or {text}s for seconds")
    raise DurationError(f"{text[:40]!r} is not a duration: write it like 90d, 1h30m or P90D, or 0 for none")


def format_duration(milliseconds: int) -> str:
    parts = []
    for unit in ("d", "h", "m", "s", "ms"):
        count, milliseconds = divmod(milliseconds, UNITS[unit])
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0"
