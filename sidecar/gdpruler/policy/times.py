"""Times as the policy language writes them: a duration from now, RFC 3339, or 0 for none."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from gdpruler.errors import CommandError, GdprulerError
from gdpruler.policy.retention import NEVER
from gdpruler.resources.durations import parse_duration

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
LATEST = (datetime.max.replace(tzinfo=UTC) - EPOCH) // MICROSECOND


class Time(NamedTuple):
    microseconds: int
    relative: bool

    @property
    def is_never(self) -> bool:
        return self.microseconds >= NEVER

    def instant(self, now: int) -> int:
        return min(now + self.microseconds, NEVER) if self.relative else self.microseconds

    def ago(self, now: int) -> int:
        """A duration counts backwards where only the past makes sense."""
        return now - self.microseconds if self.relative else self.microseconds


def parse_time(text: str) -> Time:
    try:
        if not re.match(r"\d{4}-\d\d-\d\d", text):
            milliseconds = parse_duration(text)
            return Time(milliseconds * 1000, True) if milliseconds else Time(NEVER, False)
        moment = datetime.fromisoformat(text.upper())
        if moment.tzinfo is not None:
            return Time(max(1, (moment - EPOCH) // MICROSECOND), False)
    except (ValueError, OverflowError, GdprulerError):
        pass
    raise CommandError(
        "expected a duration (90d), an RFC 3339 time with its zone (2027-01-01T00:00:00Z), or 0"
    )


def format_time(instant: int) -> str | None:
    if instant >= NEVER:
        return None
    moment = EPOCH + min(instant, LATEST) * MICROSECOND
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
