"""Reads the audit log for a caller. With shards, every enforcer's log."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from dataclasses import replace
from typing import Any

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.names import Names, OtherShards, key_pseudonyms
from gdpruler.policy import rules
from gdpruler.policy.facts import OWNER
from gdpruler.policy.filters import OWNER as OWNER_FIELD
from gdpruler.policy.filters import TIME
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.query import Query
from gdpruler.policy.times import format_time, parse_time
from gdpruler.storage.store import Store


class LogSearch:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        others: OtherShards | None,
    ) -> None:
        self.search = (others or recorder.log).search  # for no caller, so it decides nothing
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._others = others

    def names(self, key: bytes | None = None, owner: bytes | None = None, *, confined: bool = False) -> Names:
        return Names(self._store, self._recorder.log, self._configuration, self._others, key, owner, confined)

    def window(self, since: str | None, until: str | None) -> tuple[int | None, int | None]:
        """A duration counts back from now, and 0 leaves that end open."""
        now, times = self._store.clock.now(), [parse_time(text or "0") for text in (since, until)]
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
    ) -> AsyncGenerator[list[LogEntry], None]:
        """An owner gets only those on their own data. Close it if you stop early: that logs the reading."""
        caller, log = session.caller, self._recorder.log
        owner = caller.owner if owner is None else owner
        self._authorizer.permit(caller, rules.READ_LOG, operation, owner)
        self._recorder.require_writable()
        if owner is not None:
            search = replace(search, owner=self._store.addresses.pseudonym(owner))
        if key is not None:
            search = replace(search, keys=frozenset(key_pseudonyms(self._store, log, key)))
        try:
            async for page in self.search(search):
                session.check()
                yield page
        except IntegrityError as error:
            log.record("tampering", fault=str(error))
            raise
        finally:
            self._recorder.note(caller, operation)

    async def page(
        self, session: Session, search: Search, limit: int, key: bytes | None, owner: bytes | None
    ) -> tuple[list[dict[str, Any]], int | None]:
        """Some entries, and the position to go on after if there are more."""
        found: list[LogEntry] = []
        async with aclosing(self.entries(session, search, key, owner)) as pages:
            async for page in pages:
                found += page
                if len(found) > limit:
                    break
        names = self.names(key, owner or session.owner, confined=session.owner is not None)
        return await names.render(found[:limit]), found[limit - 1].position if len(found) > limit else None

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
        async for page in self.entries(session, search, query.key, owner):
            shown = await names.render(page)
            yield [entry for entry in shown if covers_all(entry["purposes"], purposes)] if purposes else shown

    async def recipients(
        self, owner: bytes, pseudonyms: list[bytes]
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """Who read what, from the log, and the faults in the log that may hide more."""
        faults: list[IntegrityError] = []
        searches = [Search(owner=each, reads=True, on_fault=faults.append) for each in pseudonyms]
        names = self.names(owner=owner)
        found: dict[tuple[str, tuple[str, ...]], dict[str, Any]] = {}
        async for page in (page for search in searches async for page in self.search(search)):
            unseen = []
            for entry in page:
                context = entry.context
                if context.allowed and context.role != OWNER:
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
        return list(found.values()), [str(fault) for fault in faults]
