"""Views for the console and for paging: recent activity, one page of the log, and one owner at a glance."""

from __future__ import annotations

from collections import Counter
from contextlib import aclosing
from typing import Any

from gdpruler import limits
from gdpruler.audit.entries import Context, LogEntry, Search
from gdpruler.errors import IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.monitor import Monitor
from gdpruler.monitor.reporting.log_search import Names
from gdpruler.monitor.reporting.reports import require_overseer
from gdpruler.monitor.rights import export as exporting
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_json
from gdpruler.policy.facts import OWNER
from gdpruler.policy.filters import OWNER as OWNER_FIELD
from gdpruler.policy.filters import Filter
from gdpruler.policy.purposes import common
from gdpruler.policy.query import Query
from gdpruler.policy.times import format_time

# A busy store logs more in a day than a page can wait for.
ACTIVITY_ENTRIES = 300_000
HIDDEN_KEY = "(secret)"


def _closing(pages: Any) -> Any:
    """Stopping early must still end the reading, which is itself logged."""
    return aclosing(pages)


def _outcome(context: Context) -> str:
    return "wouldDeny" if context.would_deny else "allowed" if context.allowed else "denied"


def _ranked(counts: Counter[tuple[Any, ...]]) -> list[dict[str, Any]]:
    return [
        {
            "entity": entity,
            "role": role,
            "purposes": list(purposes),
            "policy": policy,
            "reason": reason,
            "count": n,
        }
        for (entity, role, purposes, policy, reason), n in counts.most_common()
    ]


async def activity(monitor: Monitor, session: Session, step: int, buckets: int) -> dict[str, Any]:
    """Requests for records, and all denials, over the last `buckets` steps of `step` microseconds."""
    require_overseer(monitor, session, "getlogs")
    start = (monitor.core.clock.now() // step + 1 - buckets) * step
    timeline = [Counter[str](allowed=0, denied=0, wouldDeny=0) for _ in range(buckets)]
    groups = {name: Counter[tuple[Any, ...]]() for name in ("reads", "denied", "wouldDeny")}
    faults: list[IntegrityError] = []
    search = Search(since=start, newest_first=True, on_fault=faults.append)
    seen, cut_at = 0, None
    async with _closing(monitor.trail.raw(session, search)) as pages:
        async for page in pages:
            counts = Counter((e.context, (e.time - start) // step) for e in page if e.key or e.context.reason)
            for (context, bucket), count in counts.items():
                if context.role == "system":
                    continue
                outcome, who = (
                    _outcome(context),
                    (context.entity, context.role, context.purposes, context.policy),
                )
                timeline[min(bucket, buckets - 1)][outcome] += count
                if context.reads:
                    groups["reads"][*who, ""] += count
                if outcome != "allowed":
                    groups[outcome][*who, context.reason] += count
            seen += len(page)
            if seen >= ACTIVITY_ENTRIES:
                cut_at = format_time(page[-1].time)
                break
    return {
        "timeline": [{"time": format_time(start + at * step), **row} for at, row in enumerate(timeline)],
        "totals": {outcome: sum(row[outcome] for row in timeline) for outcome in timeline[0]},
        **{name: _ranked(counts) for name, counts in groups.items()},
        "cutAt": cut_at,
        "logFaults": [str(fault) for fault in faults],
    }


async def log_page(
    monitor: Monitor, session: Session, search: Search, limit: int, key: bytes | None, owner: bytes | None
) -> tuple[list[dict[str, Any]], int | None]:
    """Some entries, and the position to go on after if there are more."""
    found: list[LogEntry] = []
    async with _closing(monitor.trail.raw(session, search, key=key, owner=owner)) as pages:
        async for page in pages:
            found += page
            if len(found) > limit:
                break
    names = Names(monitor.core, key, owner or session.owner, confined=session.owner is not None)
    entries = await names.render(found[:limit])
    return entries, found[limit - 1].position if len(found) > limit else None


async def records(monitor: Monitor, session: Session, owner: bytes, limit: int) -> list[dict[str, Any]]:
    """The metadata of an owner's first records, in every database. No values and no secret names."""
    query = Query("getm", b"", metadata=True, filters=[Filter(OWNER_FIELD, frozenset([owner]))])
    found: list[dict[str, Any]] = []
    for db in range(limits.DATABASES):
        reader = session.fork()
        reader.db = db
        async with _closing(monitor.pages(reader, query)) as pages:
            async for page in pages:
                for key, metadata in page:
                    policy = monitor.core.table.policies.by_name.get(metadata["policy"])
                    name = {"key": HIDDEN_KEY} if policy and policy.secret_keys else as_json("key", key)
                    found.append({**name, "db": db, "type": metadata["type"], "metadata": metadata})
                if len(found) >= limit:
                    return found[:limit]
    return found


async def own_records(monitor: Monitor, session: Session, owner: bytes, limit: int) -> list[dict[str, Any]]:
    """The first records of an export, values included."""
    monitor.core.permit(session.caller, rules.EXPORT, "export", owner)
    found: list[dict[str, Any]] = []
    async with _closing(exporting.exported_records(monitor.core, session, owner)) as pages:
        async for page in pages:
            found += page
            if len(found) >= limit:
                break
    await monitor.core.logged()
    return sorted(found[:limit], key=lambda record: (record["db"], record["key"]))


async def recipients(
    monitor: Monitor, session: Session, owner: bytes
) -> tuple[list[dict[str, Any]], list[str]]:
    monitor.core.permit(session.caller, rules.READ_LOG, "getlogs", owner)
    return await exporting.recipients(monitor.core, owner)


def choices(monitor: Monitor, session: Session, owner: bytes) -> dict[str, Any]:
    """Every purpose and processor that an owner can say yes or no to, and where each stands."""
    core = monitor.core
    core.permit(session.caller, rules.READ_LOG, "consent", owner)
    consent, policies = core.table.subject(owner).consent, monitor.bundle.policies
    terms = [core.terms(policy, consent) for policy in core.table.policies.by_name.values()]
    listed = {name for policy in policies for name in (*policy.spec.purposes, *policy.spec.consent_required)}
    purposes = [
        {
            "name": name,
            "allowed": any(each.allows(name) for each in terms),
            "withdrawn": bool(common({name}, consent.withdrawn) or name in consent.unlisted),
            "objected": bool(common({name}, consent.objections)),
            "objectedByName": name in consent.objections,
        }
        for name in sorted(listed | consent.objections | consent.withdrawn | consent.granted)
    ]
    processors = [
        {"name": name, "shared": any(name in each.share for each in terms)}
        for name in sorted({name for policy in policies for name in policy.spec.share})
    ]
    return {"purposes": purposes, "processors": processors, "mayWiden": session.role == OWNER}
