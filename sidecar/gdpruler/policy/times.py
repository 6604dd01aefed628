"""Times as people and the policy language write them: a duration from now, a date or time, or 0 for none."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from gdpruler.errors import CommandError
from gdpruler.policy.retention import NEVER
from gdpruler.policy.typed_dates import span_of
from gdpruler.policy.typed_durations import in_short_form
from gdpruler.resources.durations import DurationError, parse_duration

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_EPOCH = EPOCH.replace(tzinfo=None)  # formatting a zone takes longer than all the rest
MICROSECOND = timedelta(microseconds=1)
LATEST = (datetime.max.replace(tzinfo=UTC) - EPOCH) // MICROSECOND


class Time(NamedTuple):
    microseconds: int
    relative: bool
    span: int = 1  # how many microseconds the text covers: those of a day, a minute or a second

    @property
    def is_never(self) -> bool:
        return self.microseconds >= NEVER

    def instant(self, now: int) -> int:
        return min(now + self.microseconds, NEVER) if self.relative else self.microseconds

    def ago(self, now: int) -> int:
        """A duration counts backwards where only the past makes sense."""
        return now - self.microseconds if self.relative else self.microseconds

    def end_ago(self, now: int) -> int:
        """Return the last instant that the text covers, so that a window includes the whole of it."""
        return self.ago(now) + self.span - 1


def parse_time(text: str, now: int | None = None) -> Time:
    """Read a time. With no zone it is in UTC. Only with `now` may a time of day stand alone, for today."""
    span = span_of(text, None if now is None else EPOCH + now * MICROSECOND)
    if span is not None:
        start = max(1, (span.start - EPOCH) // MICROSECOND)
        return Time(start, False, (span.end - span.start) // MICROSECOND)
    try:
        milliseconds = parse_duration(in_short_form(text.removesuffix(" ago")))
    except DurationError:
        raise CommandError(
            "expected a date (2026-12-22 or 22 Dec 2026), a time (2026-12-22 14:30, in UTC unless it ends in "
            "a zone such as +01:00 or Europe/Berlin), a duration (90d), or 0"
        ) from None
    return Time(milliseconds * 1000, True) if milliseconds else Time(NEVER, False)


def parse_time_ahead(text: str) -> Time:
    """Read a time where a duration counts forward. "3 days ago" is refused, as it would lie ahead."""
    if text.endswith(" ago"):
        raise CommandError("expected a date for a time in the past, since a duration counts forward here")
    return parse_time(text)


def format_time(instant: int) -> str | None:
    if instant >= NEVER:
        return None
    moment = _PLAIN_EPOCH + min(instant, LATEST) * MICROSECOND
    return moment.isoformat("T", "microseconds") + "Z"
