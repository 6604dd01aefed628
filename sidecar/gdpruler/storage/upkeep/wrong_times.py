"""Finds and mends the times that a record was given while the clock was ahead."""

from __future__ import annotations

from gdpruler.policy.retention import birth_of
from gdpruler.storage.clock import VERSION_LEAD, Clock
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.leaps import Leap
from gdpruler.storage.record import Record


def has_wrong_times(entry: Entry, clock: Clock) -> bool:
    corrections = clock.leaps.corrections
    if not corrections:
        return False
    if _is_in_future(max(entry.written, birth_of(entry.age, 0)), clock.now()):
        return True
    return any(_has_wrong_ttl(entry, correction) for correction in corrections)


def mend_times(entry: Entry, record: Record, clock: Clock) -> None:
    """Move the wrong times back in the entry's record, which the caller then writes."""
    now = clock.now()
    for correction in clock.leaps.corrections:
        if _has_wrong_ttl(entry, correction):
            record.set_ttl(entry.expires_at - correction.size // 1000)
        record.use_terms(record.terms, _corrected(record.written, correction, now))
        born = birth_of(record.age, 0)
        moved_by = born - _corrected(born, correction, now)
        record.set_age(record.age - (moved_by << 64) - moved_by)  # both halves of `pack_age`


def _has_wrong_ttl(entry: Entry, correction: Leap) -> bool:
    return entry.version >= correction.to and entry.expires_at // 1000 in correction.ttl_seconds


def _is_in_future(instant: int, now: int) -> bool:
    return instant > now + VERSION_LEAD  # it may be a version, and those run a little ahead


def _corrected(instant: int, correction: Leap, now: int) -> int:
    """Return the right time for something that has happened. Where that is not known, it is the latest."""
    if not _is_in_future(instant, now):
        return instant
    return min(now, instant - correction.size) if instant >= correction.to else now
