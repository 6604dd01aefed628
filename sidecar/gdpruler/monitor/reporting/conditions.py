"""The conditions of a search of the log: as a getLogs query states them, and as the log records them."""

from __future__ import annotations

from typing import Any

from gdpruler.audit.entries import OUTCOMES, Search
from gdpruler.errors import CommandError
from gdpruler.monitor.callers import Caller
from gdpruler.policy.filters import OWNER, TIME
from gdpruler.policy.query import Query
from gdpruler.policy.times import format_time


def owner_in(query: Query) -> bytes | None:
    """Return the owner whose entries a getLogs query asks for, if it names one."""
    owners: set[bytes] = set()
    for wanted in query.filters:
        if wanted.field == OWNER:
            owners.update(wanted.value)
    if len(owners) > 1:
        raise CommandError("getLogs takes one owner")
    return owners.pop() if owners else None


def times_in(query: Query, now: int) -> Search:
    """Return the search for the times that all of a getLogs query's filters take in."""
    starts = []
    ends = []
    for wanted in query.filters:
        if wanted.field != TIME:
            continue
        instant = wanted.value.ago(now)
        last = wanted.value.end_ago(now)
        # A search's bounds are inclusive, and in whole microseconds.
        if wanted.relation in ("ge", "eq"):
            starts.append(instant)
        if wanted.relation in ("le", "eq"):
            ends.append(last)
        if wanted.relation == "gt":
            starts.append(last + 1)
        if wanted.relation == "lt":
            ends.append(instant - 1)
    return Search(since=max(starts, default=None), until=min(ends, default=None))


def describe_conditions(search: Search, caller: Caller) -> dict[str, Any]:
    """Return the conditions that are set, as the details of the search's own entry in the log."""
    conditions = {
        "entity": _entity_for_log(search.entity, caller),
        "outcome": _outcome_of(search),
        "purpose": search.purpose,
        "forReference": search.reference,
        "since": format_bound(search.since),
        "until": format_bound(search.until),
        "after": search.after,
    }
    return {name: value for name, value in conditions.items() if value is not None}


def format_bound(time_us: int | None) -> str | None:
    """Format one end of a time window. A long duration may reach back to before 1970."""
    return None if time_us is None else format_time(max(time_us, 0))


def _entity_for_log(entity: str | None, caller: Caller) -> str | None:
    """Return the entity, or a pseudonym for it. What was typed may be a person's name."""
    if not entity:
        return entity
    identity = caller.directory.by_name.get(entity)
    if identity is None:
        person = entity.encode(errors="surrogateescape")
    elif identity.owner:
        person = identity.owner
    else:
        return entity
    return f"#{caller.directory.addresses.pseudonym(person).hex()}"


def _outcome_of(search: Search) -> str | None:
    for word, conditions in OUTCOMES.items():
        if all(getattr(search, name) == value for name, value in conditions.items()):
            return word
    return None
