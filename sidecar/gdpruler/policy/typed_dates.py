"""Reads a date and a time of day as people type them, and says which span of time the text covers.

Nothing is guessed. A text with two readings is refused, and the error names both.
"""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from gdpruler.errors import CommandError

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
_DATES = [
    re.compile(pattern, re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?P<sign>[-/.])(?P<month>\d\d?)(?P=sign)(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<sign>[-/])(?P<second>\d\d?)(?P=sign)(?P<year>\d{4})",
        rf"{_DAY}\.?[- ]{_MONTH_NAME},?[- ](?P<year>\d{{4}})",
        rf"{_MONTH_NAME} {_DAY},? (?P<year>\d{{4}})",
    )
]
_BEFORE_TIME = re.compile(r"T|,? (?:at )?", re.IGNORECASE)
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?",
    re.ASCII | re.IGNORECASE,
)
_OFFSET = re.compile(
    r"(?:UTC|GMT)? ?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?", re.ASCII | re.IGNORECASE
)
_ZONE_NAME = re.compile(r"[A-Za-z]+(?:/[\w+-]+){1,2}", re.ASCII)
_FARTHEST_ZONES = {"-": timedelta(hours=12), "+": timedelta(hours=14)}
_LONGEST_TEXT = 100
_FRACTION_DIGITS = 6


class DateHabits(NamedTuple):
    """What is known of whoever typed a text: their zone, and how they mean 01/02/2026."""

    zone: tzinfo = UTC
    order: Literal["day-first", "month-first"] | None = None


_NO_HABITS = DateHabits()


class AmbiguousDate(CommandError):
    """The day and the month could be either way round."""


class TimeSpan(NamedTuple):
    """What was typed: a day, a minute or a second. `end` is the first instant after it."""

    start: datetime
    end: datetime


class _TimeOfDay(NamedTuple):
    since_midnight: timedelta
    length: timedelta


_WHOLE_DAY = _TimeOfDay(timedelta(0), timedelta(days=1))


def span_of(text: str, now: datetime | None, habits: DateHabits = _NO_HABITS) -> TimeSpan | None:
    """Return the span, or None if the text is no date or time. Only with `now` is a time alone today's."""
    typed = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    if len(typed) > _LONGEST_TEXT:
        return None
    try:
        for pattern in _DATES:
            found = pattern.match(typed)
            if found:
                return _span_on(_date_in(found, habits), typed[found.end() :], habits.zone)
        return _span_today(typed, now) if now is not None else None
    except ValueError:
        raise CommandError(f"the calendar has no {typed}") from None
    except OverflowError:
        raise CommandError(f"{typed} is too far away") from None


def _span_on(day: date, rest: str, usual_zone: tzinfo) -> TimeSpan | None:
    separator = _BEFORE_TIME.match(rest)
    found = _TIME.match(rest, separator.end()) if separator else None
    if not found and rest[:1] not in ("", " "):
        return None  # in 2027-01-01+01 the sign may as well be a time's
    if found and not found["minute"] and re.match(r"-\d", rest[found.end() :]):
        raise CommandError(
            f"{rest[found.start() :]} can be a time, a range or an hour with its zone: write a time as 05:39"
        )
    zone = zone_in(rest[found.end() :] if found else rest, usual_zone)
    if zone is None:
        return None
    return _span(day, _time_in(found) if found else _WHOLE_DAY, zone)


def _span_today(typed: str, now: datetime) -> TimeSpan | None:
    found = _TIME.match(typed)
    # By themselves, 5.12 and 12.11.26 are as likely dates, and 539 a duration that lacks its unit.
    if not found or not (":" in found[0] or found["half"]):
        return None
    zone = zone_in(typed[found.end() :])
    return None if zone is None else _span(now.astimezone(zone).date(), _time_in(found), zone)


def _date_in(found: re.Match[str], habits: DateHabits) -> date:
    parts = found.groupdict()
    year = int(parts["year"])
    if "first" not in parts:
        return date(year, _month_number(parts["month"]), int(parts["day"]))
    first = int(parts["first"])
    second = int(parts["second"])
    if habits.order:
        return date(year, second, first) if habits.order == "day-first" else date(year, first, second)
    if first == second or first > len(_MONTHS):
        return date(year, second, first)
    if second > len(_MONTHS):
        return date(year, first, second)
    readings = [date(year, second, first), date(year, first, second)]
    one, other = [f"{each.day} {_MONTHS[each.month - 1].capitalize()} {year}" for each in readings]
    raise AmbiguousDate(f"{found[0]} can mean {one} or {other}: write it in one of those ways")


def _month_number(month: str) -> int:
    if month.isdigit():
        return int(month)
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(month.lower()):
            return number
    raise ValueError(month)


def _time_in(found: re.Match[str]) -> _TimeOfDay:
    hour = int(found["hour"])
    minute = int(found["minute"] or 0)
    second = int(found["second"] or 0)
    fraction = (found["fraction"] or "")[:_FRACTION_DIGITS]
    microsecond = int(fraction.ljust(_FRACTION_DIGITS, "0"))
    if found["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=microsecond)
    if minute > 59 or second > 59 or since_midnight > timedelta(days=1):
        raise ValueError(since_midnight)
    if hour == 24:  # the end of the day, and nothing of the next
        return _TimeOfDay(since_midnight, timedelta(0))
    if found["second"]:
        return _TimeOfDay(since_midnight, timedelta(microseconds=10 ** (_FRACTION_DIGITS - len(fraction))))
    return _TimeOfDay(since_midnight, timedelta(minutes=1) if found["minute"] else timedelta(hours=1))


def zone_in(text: str, usual: tzinfo = UTC) -> tzinfo | None:
    """Return the zone that the text names, the usual one for an empty text, or None if it is no zone."""
    name = text.strip()
    if not name:
        return usual
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    offset = _OFFSET.fullmatch(name.removesuffix("UTC").strip())
    if offset:
        distance = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        if distance > _FARTHEST_ZONES[offset["sign"]]:
            raise _no_such_zone(name)
        return timezone(-distance if offset["sign"] == "-" else distance)
    if not _ZONE_NAME.fullmatch(name):
        return None
    for spelling in (name, name.title()):
        try:
            return ZoneInfo(spelling)
        except (KeyError, OSError, ValueError):
            continue
    raise _no_such_zone(name)


def _no_such_zone(name: str) -> CommandError:
    return CommandError(f"there is no time zone {name}: write one such as Europe/Berlin or +01:00")


def _span(day: date, time: _TimeOfDay, zone: tzinfo) -> TimeSpan:
    start = datetime(day.year, day.month, day.day, tzinfo=zone) + time.since_midnight
    if time is _WHOLE_DAY:  # it has 23 or 25 hours when the clocks change
        return TimeSpan(start.astimezone(UTC), (start + time.length).astimezone(UTC))
    other = start.replace(fold=1)
    if start.utcoffset() != other.utcoffset():
        readings = " or ".join(each.isoformat(" ", "minutes") for each in (start, other))
        raise CommandError(f"the clocks changed in that hour, so write {readings}")
    return TimeSpan(start.astimezone(UTC), start.astimezone(UTC) + time.length)
