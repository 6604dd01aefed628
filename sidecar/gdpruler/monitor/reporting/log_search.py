"""Reads the audit log for a caller. With shards, it reads every enforcer's log.

The log is itself personal data, so this file keeps two rules:

1. Every reading is decided by the authorizer, and is logged, also when it fails or stops early. The
1. Every reading is decided by the authorizer, and is logged, also when it fails or stops early. The
   exceptions are `recipients` and `about`, which serve a request that is decided and logged as a whole, and a
   follower's idle polls, which `log_following` describes.
2. An owner gets only the entries on their own data, and does not learn which other owner tried that data.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

from gdpruler.audit.entries import (
    NO_KEY,
    NO_OWNER,
    NOTICE_CAUSE,
    NOTIFY,
    REQUEST_ID,
    REQUESTS,
    SIGNED_RECEIPT,
    TAMPERING,
    Context,
    LogEntry,
    Search,
)
from gdpruler.audit.following.polling import poll_enforcer
from gdpruler.audit.merging import Searchable
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.monitor.reporting import caveats
from gdpruler.monitor.reporting.blind_spots import LogLosses, MonitoringHistory, Period
from gdpruler.monitor.reporting.conditions import describe_conditions, format_bound, owner_in, times_in
from gdpruler.monitor.reporting.confirmations import notices_of
from gdpruler.monitor.reporting.names import Names, OtherShards, key_digest, key_pseudonyms
from gdpruler.monitor.reporting.recipients import Recipients, RecipientTally
from gdpruler.policy import rules
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.query import Query
from gdpruler.policy.times import parse_time
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
from gdpruler.storage.store import Store

# Entries as they are shown, and the position to go on after if there are more.
ShownEntries = tuple[list[dict[str, Any]], int | None]
# The details by which the entries of one request are told from those of others.
_REQUEST_NAMES = ("receipt", REQUEST_ID, NOTICE_CAUSE)


class PersonHistory(NamedTuple):
    """What the log says of one owner: the fields of `Recipients`, and their requests as `handled` gives."""

    recipients: list[dict[str, Any]]
    faults: list[str]
    logging_off: list[dict[str, Any]]
    handled: list[dict[str, Any]]
    older: int | None


class PersonQuestions(Protocol):
    """What a reading of the log needs to know of a person's stored data."""

    async def doubt_about(self, session: Session, owner: bytes) -> str | None:
        """Return why the id looks mistyped, if it does."""

    async def former_keys(self, person: ResolvedId) -> dict[bytes, int]:
        """Return the keys that a changed manifest may have given to the person, each with since when."""


class LogSearch:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        aliases: Aliases,
        people: PersonQuestions,
        others: OtherShards | None,
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._aliases = aliases
        self._people = people
        self._others = others
        # This search is for no caller, so it decides and logs nothing.
        self._search = others.search if others else recorder.log.search_with_closed
        self.poll_logs = others.poll if others else partial(poll_enforcer, recorder.log, recorder.log.origin)
        self.losses = LogLosses(self._search, recorder, store.ledger, is_sharded=others is not None)

    def names(self, key: bytes | None = None, owner: bytes | None = None, *, confined: bool = False) -> Names:
        return Names(self._store, self._recorder.log, self._configuration, self._others, key, owner, confined)

    def _names_for(self, session: Session, key: bytes | None, owner: bytes | None) -> Names:
        return self.names(key, owner or session.owner, confined=session.owner is not None)

    def window(self, since: str | None, until: str | None) -> tuple[int | None, int | None]:
        """Parse the ends of a time window. A duration counts back from now, and 0 leaves that end open."""
        now = self._store.clock.now()
        start = parse_time(since or "0", now)
        end = parse_time(until or "0", now)
        start_us = None if start.is_never else start.ago(now)
        end_us = None if end.is_never else end.end_ago(now)
        if start_us is not None and end_us is not None and start_us > end_us:
            raise CommandError("the time window ends before it starts")
        return start_us, end_us

    async def scope(self, session: Session, search: Search, owner: bytes | None) -> dict[str, Any]:
        """Return a search's window, and its `caveats`: why it may lack entries that one would expect."""
        caller = session.caller
        owner = caller.owner if owner is None else owner
        self._permit(caller, "getlogs", owner)
        notes = []
        if search.entity and caller.owner is None:
            notes += caveats.about_entity(search.entity, sorted(caller.directory.by_name))
        if owner is not None and (doubt := await self._people.doubt_about(session, owner)):
            notes.append(doubt)
        periods = await self.losses.periods()
        if search.allowed is not False:  # every denial is logged
            person = None if owner is None else self._aliases.resolve_for(session.caller, owner)
            periods += await self._unmonitored(None if person is None else person.pseudonyms)
        notes += caveats.about_periods(periods, search.since, search.until)
        return {"since": format_bound(search.since), "until": format_bound(search.until), "caveats": notes}

    async def _unmonitored(self, pseudonyms: list[bytes] | None) -> list[Period]:
        """Return the periods in which logging was off for some data of these owners, or of anyone."""
        periods = await self.losses.unmonitored_records(pseudonyms)
        for owner, settings in self._store.ledger.monitoring.items():
            if pseudonyms is None or owner[:PSEUDONYM_BYTES] in pseudonyms:
                periods += MonitoringHistory(settings).periods_off()
        return periods

    def follow_up(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        """Search for a report that has already been decided and logged."""
        return self._search_as(search, None)

    def about(self, person: ResolvedId, search: Search) -> AsyncGenerator[list[LogEntry], None]:
        """Search a person's entries, for a request that is decided and logged by itself."""
        return self._search_as(_for_person(search, person), person)

    # The one search that is decided and logged.

    async def entries(
        self,
        session: Session,
        search: Search,
        key: bytes | None = None,
        owner: bytes | None = None,
        operation: str = "getlogs",
        source: Searchable | None = None,
        is_logged: Callable[[], bool] | None = None,
        **details: Any,
    ) -> AsyncGenerator[list[LogEntry], None]:
        """Yield the matching entries, and then log the reading as `operation`, with the details.

        Close the generator if you stop early, since that is what logs the reading. A follower's poll has a
        `source` of its own, and `is_logged` says at its end whether it is logged.
        """
        caller = session.caller
        if owner is None:
            owner = caller.owner
        self._permit(caller, operation, owner)
        details |= describe_conditions(search, caller)
        search = self._by_pseudonyms(search, caller, key)
        person = None if owner is None else self._aliases.resolve_for(session.caller, owner)
        digest = NO_KEY
        policy = None
        owner_in_key = None
        if key is not None:
            digest = key_digest(self._store, session.db, key)
            policy, owner_in_key = self._store.catalog.policies.match(key)
        if person is not None:
            search = _for_person(search, person)
        # Only whether the key has had exactly one owner matters, so this stops growing at two.
        owners_of_key: set[bytes] = set()
        try:
            async for page in self._search_as(search, person, source):
                session.check()
                if key is not None and len(owners_of_key) < 2:
                    owners_of_key.update(entry.owner for entry in page if entry.owner)
                yield page
        except IntegrityError as error:
            self._recorder.log.record(TAMPERING, fault=str(error))
            self.losses.note_fault(error)
            raise
        finally:
            if is_logged is None or is_logged():
                context = caller.context(operation, ALLOWED, policy, session.db, False, details)
                self._recorder.add(context, digest, self._searched_for(search, owner_in_key, owners_of_key))

    def _permit(self, caller: Caller, operation: str, owner: bytes | None) -> None:
        self._authorizer.permit(caller, rules.READ_LOG, operation, owner)
        self._recorder.require_writable()

    async def _search_as(
        self, search: Search, person: ResolvedId | None, source: Searchable | None = None
    ) -> AsyncGenerator[list[LogEntry], None]:
        """Search, and leave out data of another spelling's where ids have no format. That is someone else."""
        only_if_formatted = set() if person is None else set(person.pseudonyms).difference(person.reach)
        policies = self._store.catalog.policies.by_name.values()
        plain = {policy.name for policy in policies if not (policy.formats or policy.for_items.formats)}
        if search.on_fault is not None:
            search = replace(search, on_fault=partial(self._note_fault, search.on_fault))
        async for page in (source or self._search)(search):
            if only_if_formatted:
                page = [e for e in page if e.owner not in only_if_formatted or e.context.policy not in plain]
            if page:
                yield page

    def _note_fault(self, on_fault: Callable[[IntegrityError], None], fault: IntegrityError) -> None:
        self.losses.note_fault(fault)
        on_fault(fault)

    def _by_pseudonyms(self, search: Search, caller: Caller, key: bytes | None) -> Search:
        """Return the search for the key and the entity as the log knows them."""
        addresses = self._store.addresses
        # The log knows a DataOwner by pseudonym. An owner may not search for any other owner that way.
        identity = caller.directory.by_name.get(search.entity or "")
        if identity and identity.owner and caller.owner in (None, identity.owner):
            search = replace(search, entity=None, caller=addresses.pseudonym(identity.owner))
        if key is not None:
            search = replace(search, keys=frozenset(key_pseudonyms(self._store, self._recorder.log, key)))
        return search

    def _searched_for(self, search: Search, owner_in_key: bytes | None, owners_of_key: set[bytes]) -> bytes:
        """Return the pseudonym of whoever was searched for, by their id, their key or their name."""
        if search.owner:
            return search.owner
        if owner_in_key:
            return self._store.addresses.pseudonym(owner_in_key)
        if len(owners_of_key) == 1:
            return next(iter(owners_of_key))
        return search.caller or NO_OWNER

    # Entries as they are shown.

    async def page(
        self, session: Session, search: Search, limit: int, key: bytes | None, owner: bytes | None
    ) -> ShownEntries:
        """Return at most `limit` entries, and the position to go on after if there are more."""
        reader = session.caller.context("getlogs", ALLOWED)
        found: list[LogEntry] = []
        has_more = False
        async with aclosing(self.entries(session, search, key, owner)) as pages:
            async for page in pages:
                room = limit - len(found)
                found += page[:room]
                # Each page logs a search, so a reader that waited for its own entries would never be done.
                has_more = any(not _is_further_page(entry.context, reader) for entry in page[room:])
                if has_more:
                    break
        rows = await self._names_for(session, key, owner).render(found)
        return rows, found[-1].position if has_more else None

    async def everything(
        self, session: Session, search: Search, key: bytes | None, owner: bytes | None
    ) -> AsyncIterator[list[dict[str, Any]]]:
        """Yield all matching entries, for a download."""
        names = self._names_for(session, key, owner)
        async with aclosing(self.entries(session, search, key, owner, view="download")) as pages:
            async for page in pages:
                yield await names.render(page)

    async def pages(self, session: Session, query: Query) -> AsyncIterator[list[dict[str, Any]]]:
        """Answer a getLogs query."""
        owner = owner_in(query)
        search = times_in(query, self._store.clock.now())
        purposes = query.purposes
        details: dict[str, Any] = {"purposes": sorted(purposes)} if purposes else {}
        names = self._names_for(session, query.key, owner)
        async with aclosing(self.entries(session, search, query.key, owner, **details)) as pages:
            async for page in pages:
                rows = await names.render(page)
                if purposes:
                    rows = [row for row in rows if covers_all(row["purposes"], purposes)]
                yield rows

    # People's requests, and the recipients of their data.

    async def handled(
        self, session: Session, search: Search, limit: int, owner: bytes | None = None
    ) -> ShownEntries:
        """Return people's requests, newest first, and the position to go on after if there are more."""
        search = replace(
            search, operations=search.operations or REQUESTS, allowed=True, newest_first=True, condensed=True
        )
        found = _DistinctRequests()
        async with aclosing(self.entries(session, search, None, owner, view="requests")) as pages:
            async for page in pages:
                found.add(page)
                if len(found.entries) > limit:
                    break
        return await self._show_requests(session, list(found.entries.values()), limit, owner)

    async def _show_requests(
        self, session: Session, newest_first: list[LogEntry], limit: int, owner: bytes | None
    ) -> ShownEntries:
        shown = newest_first[:limit]
        rows = await self._names_for(session, None, owner).render(shown)
        notices = await notices_of(shown, self._search, self.losses.note_fault, self._store.clock.now())
        for row, entry, its_notices in zip(rows, shown, notices, strict=True):
            row["notices"] = its_notices
            row["receipt"] = (entry.context.details or {}).get(SIGNED_RECEIPT)
        has_more = len(newest_first) > limit
        return rows, shown[-1].position if has_more else None

    async def person_history(self, session: Session, owner: bytes, limit: int) -> PersonHistory:
        """Return a person's recipients and their newest `limit` requests, from one pass over the log.

        The caller sees two views of the log, so each is logged as a reading.
        """
        self._permit(session.caller, "getlogs", owner)
        person = self._aliases.resolve_for(session.caller, owner)
        details = {"view": "recipients"}
        self._recorder.note(session.caller, "getlogs", pseudonym=person.pseudonym, details=details)

        faults: list[str] = []
        search = Search(allowed=True, condensed=True, on_fault=lambda fault: faults.append(str(fault)))
        tally = RecipientTally(self._store, self.names(owner=owner), person.pseudonyms)
        requests = _DistinctRequests()
        async with aclosing(self.entries(session, search, None, owner, view="requests")) as pages:
            async for page in pages:
                await tally.add(page)
                requests.add(page)
                requests.keep_last(limit + 1)  # one more than is shown tells whether there are older ones
        await self._add_former_reads(tally, search, person)

        recipients = tally.result(faults, await self.losses.periods())
        newest_first = list(reversed(requests.entries.values()))
        handled, older = await self._show_requests(session, newest_first, limit, owner)
        return PersonHistory(recipients.rows, recipients.faults, recipients.logging_off, handled, older)

    async def recipients(self, person: ResolvedId) -> Recipients:
        """Return who has read a person's data. This decides and logs nothing."""
        faults: list[str] = []
        search = Search(allowed=True, condensed=True, on_fault=lambda fault: faults.append(str(fault)))
        tally = RecipientTally(self._store, self.names(owner=person.given), person.pseudonyms)
        async for page in self.about(person, search):
            await tally.add(page)
        await self._add_former_reads(tally, search, person)
        return tally.result(faults, await self.losses.periods())

    async def _add_former_reads(self, tally: RecipientTally, search: Search, person: ResolvedId) -> None:
        """Add the reads of the person's keys from before a changed manifest said whose they are."""
        former_keys = await self._people.former_keys(person)
        if not former_keys:
            return
        own = set(person.pseudonyms)
        search = replace(
            search, keys=frozenset(former_keys), reads=True, until=max(former_keys.values()), condensed=False
        )
        async for page in self._search(search):
            earlier = [
                entry for entry in page if entry.owner not in own and entry.time < former_keys[entry.key]
            ]
            await tally.add([entry._replace(owner=person.pseudonym) for entry in earlier])


class _DistinctRequests:
    """Collects people's requests. One that was logged for several ids of a person counts once."""

    def __init__(self) -> None:
        self.entries: dict[object, LogEntry] = {}

    def add(self, page: list[LogEntry]) -> None:
        for entry in page:
            if entry.context.operation in REQUESTS and _is_request(entry):
                details = entry.context.details or {}
                request = next(filter(None, map(details.get, _REQUEST_NAMES)), entry.position)
                if request not in self.entries or SIGNED_RECEIPT in details:
                    self.entries[request] = entry

    def keep_last(self, count: int) -> None:
        self.entries = dict(list(self.entries.items())[-count:])


def _for_person(search: Search, person: ResolvedId) -> Search:
    first, *further = person.pseudonyms
    return replace(search, owner=first, further_owners=frozenset(further) or None)


def _is_request(entry: LogEntry) -> bool:
    """Tell a request from the entries for each record that it touched, and from changes by manifests."""
    context = entry.context
    if context.operation == NOTIFY:
        return not (context.details or {})["byRequest"]
    return not entry.key and (context.role != "system" or context.operation == "erase")


def _is_further_page(context: Context, reader: Context) -> bool:
    """Return whether an entry is for a further page that this reader asked for."""
    is_by_reader = context.entity == reader.entity and context.actor == reader.actor
    return is_by_reader and context.operation == "getlogs" and "after" in (context.details or ())
