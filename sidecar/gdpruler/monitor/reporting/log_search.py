"""Reads the audit log for a caller. With shards, every enforcer's log."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from dataclasses import replace
from typing import Any, NamedTuple

from gdpruler.audit.entries import NO_KEY, NO_OWNER, OUTCOMES, SIGNED_RECEIPT, Context, LogEntry, Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.monitor.reporting.blind_spots import Losses, Unmonitored
from gdpruler.monitor.reporting.names import Names, OtherShards, key_pseudonyms
from gdpruler.policy import rules
from gdpruler.policy.facts import OWNER
from gdpruler.policy.filters import OWNER as OWNER_FIELD
from gdpruler.policy.filters import TIME
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.query import Query
from gdpruler.policy.times import format_time, parse_end, parse_time
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.store import Store

# An export's `recipients`, `logFaults` and `loggingOff`.
Received = tuple[list[dict[str, Any]], list[str], list[dict[str, Any]]]


class PersonHistory(NamedTuple):
    recipients: list[dict[str, Any]]
    faults: list[str]
    logging_off: list[dict[str, Any]]
    handled: list[dict[str, Any]]
    older: int | None


REQUESTS = frozenset({"export", "erase", "consent", "alias", "unalias"})


def _is_request(entry: LogEntry) -> bool:
    context = entry.context
    return not entry.key and (context.role != "system" or context.operation == "erase")


class LogSearch:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        others: OtherShards | None,
    ) -> None:
        # For no caller, so it decides nothing.
        self.search = others.search if others else recorder.log.search_with_closed
        self.losses = Losses(self.search, recorder, others is not None)
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._others = others

    def names(self, key: bytes | None = None, owner: bytes | None = None, *, confined: bool = False) -> Names:
        return Names(self._store, self._recorder.log, self._configuration, self._others, key, owner, confined)

    def window(self, since: str | None, until: str | None) -> tuple[int | None, int | None]:
        """A duration counts back from now, and 0 leaves that end open."""
        now, times = self._store.clock.now(), (parse_time(since or "0"), parse_end(until or "0"))
        start, end = (None if time.is_never else time.ago(now) for time in times)
        if start is not None and end is not None and start > end:
            raise CommandError("the time window ends before it starts")
        return start, end

    async def entries(
        self,
        session: Session,
        search: Search,
        key: bytes | None = None,
        owner: bytes | None = None,
        operation: str = "getlogs",
        **details: Any,
    ) -> AsyncGenerator[list[LogEntry], None]:
        """An owner gets only those on their own data. Close it if you stop early: that logs the reading."""
        caller, log, pseudonym = session.caller, self._recorder.log, self._store.addresses.pseudonym
        owner = caller.owner if owner is None else owner
        self._authorizer.permit(caller, rules.READ_LOG, operation, owner)
        self._recorder.require_writable()
        details |= _conditions(search, caller)
        # The log knows a DataOwner by pseudonym. An owner may not learn which other owner tried their data.
        identity = caller.directory.by_name.get(search.entity or "")
        if identity and identity.owner and caller.owner in (None, identity.owner):
            search = replace(search, entity=None, caller=pseudonym(identity.owner))
        if owner is not None:
            search = replace(search, owner=pseudonym(owner))
        digest, policy, in_key, owners = NO_KEY, None, None, set[bytes]()
        if key is not None:
            search = replace(search, keys=frozenset(key_pseudonyms(self._store, log, key)))
            digest = self._store.addresses.of(session.db, key)[TAG_BYTES:]
            policy, in_key = self._store.index.policies.match(key)
        try:
            async for page in self.search(search):
                session.check()
                if key is not None and len(owners) < 2:
                    owners.update(entry.owner for entry in page if entry.owner)
                yield page
        except IntegrityError as error:
            log.record("tampering", fault=str(error))
            raise
        finally:
            # The entry goes to whoever was searched for, by their id, their key or their name.
            of_key = pseudonym(in_key) if in_key else owners.pop() if len(owners) == 1 else None
            context = caller.context(operation, ALLOWED, policy, session.db, False, details)
            self._recorder.add(context, digest, search.owner or of_key or search.caller or NO_OWNER)

    async def page(
        self, session: Session, search: Search, limit: int, key: bytes | None, owner: bytes | None
    ) -> tuple[list[dict[str, Any]], int | None]:
        """Some entries, and the position to go on after if there are more."""
        found: list[LogEntry] = []
        reader, has_more = session.caller.context("getlogs", ALLOWED), False
        async with aclosing(self.entries(session, search, key, owner)) as pages:
            async for page in pages:
                room = limit - len(found)
                found += page[:room]
                # Each page logs a search, so a reader that waited for its own would never be done.
                if has_more := any(not _continues(entry.context, reader) for entry in page[room:]):
                    break
        names = self.names(key, owner or session.owner, confined=session.owner is not None)
        return await names.render(found), found[-1].position if has_more else None

    async def everything(
        self, session: Session, search: Search, key: bytes | None, owner: bytes | None
    ) -> AsyncIterator[list[dict[str, Any]]]:
        """For a download."""
        names = self.names(key, owner or session.owner, confined=session.owner is not None)
        async with aclosing(self.entries(session, search, key, owner, view="download")) as pages:
            async for page in pages:
                yield await names.render(page)

    async def pages(self, session: Session, query: Query) -> AsyncIterator[list[dict[str, Any]]]:
        """getLogs."""
        now, purposes = self._store.clock.now(), query.purposes
        owners = {owner for wanted in query.filters if wanted.field == OWNER_FIELD for owner in wanted.value}
        if len(owners) > 1:
            raise CommandError("getLogs takes one owner")
        lower, upper, owner = [], [], next(iter(owners), None)
        for wanted in query.filters:
            if wanted.field == TIME:
                instant = wanted.value.ago(now)
                if wanted.relation in ("ge", "gt", "eq"):
                    lower.append(instant + (wanted.relation == "gt"))
                if wanted.relation in ("le", "lt", "eq"):
                    upper.append(instant - (wanted.relation == "lt"))
        search = Search(since=max(lower, default=None), until=min(upper, default=None))
        names = self.names(query.key, owner or session.owner, confined=session.owner is not None)
        asked: dict[str, Any] = {"purposes": sorted(purposes)} if purposes else {}
        async with aclosing(self.entries(session, search, query.key, owner, **asked)) as pages:
            async for page in pages:
                shown = await names.render(page)
                yield [e for e in shown if covers_all(e["purposes"], purposes)] if purposes else shown

    async def handled(
        self, session: Session, search: Search, limit: int, owner: bytes | None = None
    ) -> tuple[list[dict[str, Any]], int | None]:
        search = replace(search, operations=search.operations or REQUESTS, allowed=True, newest_first=True)
        found: list[LogEntry] = []
        async with aclosing(self.entries(session, search, None, owner, view="requests")) as pages:
            async for page in pages:
                found += filter(_is_request, page)
                if len(found) > limit:
                    break
        names = self.names(owner=owner or session.owner, confined=session.owner is not None)
        rows = await names.render(found[:limit])
        for row, entry in zip(rows, found, strict=False):
            row["receipt"] = (entry.context.details or {}).get(SIGNED_RECEIPT)
        return rows, found[limit - 1].position if len(found) > limit else None

    async def person_history(self, session: Session, owner: bytes, limit: int) -> PersonHistory:
        received = await self.recipients_for(session, owner)
        handled = await self.handled(session, Search(on_fault=lambda _: None), limit, owner)
        return PersonHistory(*received, *handled)

    async def recipients_for(self, session: Session, owner: bytes) -> Received:
        """As a search of its own, which is decided and logged."""
        self._authorizer.permit(session.caller, rules.READ_LOG, "getlogs", owner)
        self._recorder.require_writable()
        pseudonym = self._store.addresses.pseudonym(owner)
        self._recorder.note(session.caller, "getlogs", pseudonym=pseudonym, details={"view": "recipients"})
        return await self.recipients(owner, [pseudonym])

    async def recipients(self, owner: bytes, pseudonyms: list[bytes]) -> Received:
        """Who read what, from the log, and the faults and periods that may hide more."""
        faults: list[IntegrityError] = []
        searches = [Search(owner=each, allowed=True, on_fault=faults.append) for each in pseudonyms]
        unmonitored = {each: Unmonitored(self._store.ledger.monitoring.get(each, {})) for each in pseudonyms}
        names = self.names(owner=owner)
        found: dict[tuple[str, tuple[str, ...]], dict[str, Any]] = {}
        async for page in (page for search in searches async for page in self.search(search)):
            unseen = []
            for entry in page:
                context = entry.context
                unmonitored[entry.owner].add(entry)
                if context.reads and context.role != OWNER:
                    row = found.get((context.entity, context.purposes))
                    if row is None:
                        row = {
                            "entity": context.entity,
                            "role": context.role,
                            "purposes": list(context.purposes),
                        }
                        found[context.entity, context.purposes] = row
                        row.update(reads=0, first=entry.time, keys={})
                    row["reads"] += 1
                    row.update(first=min(row["first"], entry.time), last=max(row.get("last", 0), entry.time))
                    if entry.key not in row["keys"]:
                        row["keys"][entry.key] = None
                        unseen.append((row, entry))
            for (row, entry), shown in zip(
                unseen, await names.render([entry for _, entry in unseen]), strict=True
            ):
                row["keys"][entry.key] = shown["key"]
        for row in found.values():
            row.update(first=format_time(row["first"]), last=format_time(row["last"]))
            row["keys"] = sorted(filter(None, row["keys"].values()))
        periods = await self.losses.periods() + [p for each in unmonitored.values() for p in each.periods()]
        periods.sort(key=lambda period: period.since or 0)
        return list(found.values()), [str(fault) for fault in faults], [p.describe() for p in periods]


def _conditions(search: Search, caller: Caller) -> dict[str, Any]:
    """For the log. What was typed as an entity may be a person's name, unless it is a registered one."""
    entity, identity = search.entity, caller.directory.by_name.get(search.entity or "")
    if entity and (identity is None or identity.owner):
        person = identity.owner if identity and identity.owner else entity.encode(errors="surrogateescape")
        entity = f"#{caller.directory.addresses.pseudonym(person).hex()}"
    outcomes = (
        word for word, wanted in OUTCOMES.items() if all(getattr(search, n) == v for n, v in wanted.items())
    )
    since, until = (None if end is None else format_time(max(end, 0)) for end in (search.since, search.until))
    asked = {"entity": entity, "outcome": next(outcomes, None), "since": since, "until": until}
    return {name: value for name, value in (asked | {"after": search.after}).items() if value is not None}


def _continues(context: Context, reader: Context) -> bool:
    """Whether the entry is for a further page that this reader asked for."""
    is_own = (context.entity, context.actor, context.operation) == (reader.entity, reader.actor, "getlogs")
    return is_own and "after" in (context.details or ())
