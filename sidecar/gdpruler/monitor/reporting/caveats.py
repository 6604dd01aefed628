"""Says in sentences why a search of the log may lack entries. No result should look complete and not be."""

from __future__ import annotations

from collections.abc import Iterable

from gdpruler.monitor.reporting.blind_spots import BY_OWNER, BY_RECORD, MOVED, RESTORED, RETIRED, Period
from gdpruler.monitor.reporting.conditions import format_bound
from gdpruler.resources.faults import suggestion

_CAUSES = {"crash": "the store stopped abruptly", "disk": "the log could not be written"}
_UNMONITORED = {
    BY_OWNER: "a data subject's settings have turned logging off",
    BY_RECORD: "logging has been turned off for some records",
}


def about_periods(periods: Iterable[Period], since_us: int | None, until_us: int | None) -> list[str]:
    """Return a sentence for each period without entries that overlaps the window."""
    sentences = [_about_period(period) for period in periods if period.overlaps(since_us, until_us)]
    return list(dict.fromkeys(sentences))


def _about_period(period: Period) -> str:
    until = format_bound(period.until)
    if period.reason == RETIRED:
        return f"entries from before {until} are older than the log's retention, and are gone"
    if period.reason == MOVED:
        return f"the data moved here at {until}. What happened before is in the log of its former store"
    if period.reason == RESTORED:
        return f"the store was restored from a backup at {until}. What it logged after that backup is lost"
    if period.reason in _UNMONITORED:
        return f"in some of this time, {_UNMONITORED[period.reason]}, so allowed requests may be missing"
    cause = _CAUSES.get(period.reason, period.reason)
    return f"the log has a gap between {format_bound(period.since)} and {until}, because {cause}"


def about_entity(entity: str, known: list[str]) -> list[str]:
    if entity in known:
        return []
    advice = suggestion(entity, known) or ": check the spelling, unless it was removed"
    return [f"no entity is named {entity} now{advice}"]


def about_damage(faults: Iterable[object]) -> list[str]:
    return [f"the log is damaged, so requests may be missing: {fault}" for fault in faults]
