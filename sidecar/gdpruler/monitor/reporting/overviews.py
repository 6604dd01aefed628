"""Views for the console: recent activity, and one owner at a glance."""

from __future__ import annotations

from collections import Counter
from contextlib import aclosing
from typing import Any, NamedTuple, cast

from gdpruler import limits
from gdpruler.audit.entries import Context, LogEntry, Search
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.requests import Requests
from gdpruler.monitor.reporting.impact import SEARCHES
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_json
from gdpruler.policy.filters import OWNER as OWNER_FIELD
from gdpruler.policy.filters import Filter
from gdpruler.policy.purposes import common
from gdpruler.policy.query import Query
from gdpruler.policy.terms import terms_of
from gdpruler.policy.times import format_time
from gdpruler.storage.store import Store

# A busy store logs more in a day than a page can wait for.
ACTIVITY_ENTRIES = 300_000
HIDDEN_KEY = "(secret)"
_OUTCOMES = ("allowed", "denied", "wouldDeny")


class _RequestGroup(NamedTuple):
    """What the requests have in common that are counted in one row."""

    entity: str
    role: str
    purposes: tuple[str, ...]
    policy: str
    reason: str

    @classmethod
    def of(cls, context: Context, reason: str) -> _RequestGroup:
        return cls(context.entity, context.role, context.purposes, context.policy, reason)

    def describe(self) -> dict[str, Any]:
        return self._asdict() | {"purposes": list(self.purposes)}


class _ActivityTally:
    """Counts requests by their outcome in each step of time, and by who made them."""

    def __init__(self, start_us: int, step_us: int, steps: int) -> None:
        self._start_us = start_us
        self._step_us = step_us
        self._timeline = [dict.fromkeys(_OUTCOMES, 0) for _ in range(steps)]
        self._rankings: dict[str, Counter[_RequestGroup]] = {
            "reads": Counter(),
            "denied": Counter(),
            "wouldDeny": Counter(),
        }

    def add(self, page: list[LogEntry]) -> None:
        # Most entries of a page share their context and their step, so equal ones are counted first.
        counts = Counter(
            (entry.context, (entry.time - self._start_us) // self._step_us)
            for entry in page
            if entry.key or entry.context.reason
        )
        for (context, step), count in counts.items():
            is_search = context.allowed and context.operation in SEARCHES
            if context.role != "system" and not is_search:
                self._count(context, step, count)

    def _count(self, context: Context, step: int, count: int) -> None:
        outcome = _outcome(context)
        # The last step may have ended while the log was read.
        step = min(step, len(self._timeline) - 1)
        self._timeline[step][outcome] += count
        if context.reads:
            self._rankings["reads"][_RequestGroup.of(context, "")] += count
        if outcome != "allowed":
            self._rankings[outcome][_RequestGroup.of(context, context.reason)] += count

    def describe(self) -> dict[str, Any]:
        timeline = [
            {"time": format_time(self._start_us + step * self._step_us), **counts}
            for step, counts in enumerate(self._timeline)
        ]
        totals = {outcome: sum(counts[outcome] for counts in self._timeline) for outcome in _OUTCOMES}
        described: dict[str, Any] = {"timeline": timeline, "totals": totals}
        for name, ranking in self._rankings.items():
            described[name] = [group.describe() | {"count": count} for group, count in ranking.most_common()]
        return described


def _outcome(context: Context) -> str:
    if context.would_deny:
        return "wouldDeny"
    return "allowed" if context.allowed else "denied"


class Overviews:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        aliases: Aliases,
        log: LogSearch,
        requests: Requests,
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._aliases = aliases
        self._log = log
        self._requests = requests

    async def activity(self, session: Session, step_us: int, steps: int) -> dict[str, Any]:
        """Count the requests for records, and all denials, over so many last steps of time.

        If the log has too many entries for that, `cutAt` says how far back the counts reach.
        """
        self._authorizer.permit_overseer(session.caller, "getlogs")
        current_step = self._store.clock.now() // step_us
        start_us = (current_step + 1 - steps) * step_us
        tally = _ActivityTally(start_us, step_us, steps)
        search = Search(since=start_us, newest_first=True, on_fault=self._log.losses.note_fault)
        seen = 0
        cut_at = None
        async with aclosing(self._log.entries(session, search, view="activity")) as pages:
            async for page in pages:
                tally.add(page)
                seen += len(page)
                if seen >= ACTIVITY_ENTRIES:
                    cut_at = format_time(page[-1].time)
                    break
        # A fault outside these steps of time is a fault all the same.
        gaps = [period.describe() for period in await self._log.losses.periods() if period.since is not None]
        return tally.describe() | {"cutAt": cut_at, "logFaults": self._log.losses.faults, "logGaps": gaps}

    async def records(self, session: Session, owner: bytes, limit: int) -> list[dict[str, Any]]:
        """Return the metadata of an owner's first records, in every database, with no secret key's name."""
        query = Query("getm", b"", metadata=True, filters=[Filter(OWNER_FIELD, frozenset([owner]))])
        found: list[dict[str, Any]] = []
        for db in range(limits.DATABASES):
            reader = session.fork()
            reader.select(db)
            async with aclosing(cast(Any, self._requests.pages(reader, query))) as pages:
                async for page in pages:
                    found += [self._record_row(db, key, metadata) for key, metadata in page]
                    if len(found) >= limit:
                        return found[:limit]
        return found

    def _record_row(self, db: int, key: bytes, metadata: dict[str, Any]) -> dict[str, Any]:
        policy = self._store.catalog.policies.by_name.get(metadata["policy"])
        name = {"key": HIDDEN_KEY} if policy and policy.secret_keys else as_json("key", key)
        return {**name, "db": db, "type": metadata["type"], "metadata": metadata}

    def choices(self, session: Session, owner: bytes) -> dict[str, Any]:
        """Return every purpose and processor that an owner can say yes or no to, and where each stands."""
        self._authorizer.permit(session.caller, rules.READ_LOG, "consent", owner)
        catalog = self._store.catalog
        consent = self._aliases.consent_in_force(owner)
        all_terms = [terms_of(policy, consent) for policy in catalog.policies.by_name.values()]
        pseudonym = self._aliases.resolve(owner, with_aliases=False).canonical_pseudonym
        granted = self._store.ledger.grant_times(pseudonym, has_format=True)
        now = self._store.clock.now()
        all_terms = [terms.as_of(terms.ends_of_grants(granted), now) for terms in all_terms]

        purpose_names = set(consent.objections | consent.withdrawn | consent.granted)
        processor_names: set[str] = set()
        for manifest in self._configuration.bundle.policies:
            purpose_names.update(manifest.spec.purposes, manifest.spec.consent_required)
            processor_names.update(manifest.spec.share)

        purposes = [
            {
                "name": name,
                "allowed": any(terms.allows(name) for terms in all_terms),
                "withdrawn": bool(common({name}, consent.withdrawn) or name in consent.unlisted),
                "objected": bool(common({name}, consent.objections)),
                "objectedByName": name in consent.objections,
            }
            for name in sorted(purpose_names)
        ]
        processors = [
            {"name": name, "shared": any(name in terms.share for terms in all_terms)}
            for name in sorted(processor_names)
        ]
        return {"purposes": purposes, "processors": processors}
