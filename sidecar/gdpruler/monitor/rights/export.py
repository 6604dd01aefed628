"""Handles requests for access and portability (Art. 15, 20), and builds the export's parts."""

from __future__ import annotations

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from gdpruler.audit.entries import referring_to
from gdpruler.export_parts import LISTS, MORE
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.blind_spots import logging_off
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.recipients import Recipients
from gdpruler.monitor.reporting.reports import declared_for
from gdpruler.monitor.rights.consent import describe_consent
from gdpruler.monitor.rights.decoding import decode_row
from gdpruler.monitor.rights.export_cursors import Parts
from gdpruler.monitor.rights.exporter import IS_ITEM
from gdpruler.monitor.rights.identification import Identification, shown_aliases
from gdpruler.monitor.rights.lookup import IdLookup
from gdpruler.monitor.rights.search import PersonSearch, SearchHandler
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OFFICER
from gdpruler.policy.names import check_owner, check_reference
from gdpruler.policy.times import format_time
from gdpruler.storage.catalog import Turn
from gdpruler.storage.store import Store

EXPORT_FORMAT = 1


# A part ends once it has so many rows or bytes. Its rows are in the order of their keys.
PART_ROWS = 10_000
PART_BYTES = 8 << 20
# The first is that large so that most exports are one part. Smaller ones hold up other clients less.
_LATER_PARTS_SMALLER_BY = 8


class _RowTally:
    """Keeps what an export's last fields say about its rows."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(LISTS, 0)
        self.policies: set[str] = set()
        self.has_error = False
        self.unmonitored: list[dict[str, Any]] = []  # one row is enough

    def add(self, name: str, row: dict[str, Any]) -> None:
        self.counts[name] += 1
        self.policies.add(row["metadata"]["policy"])
        self.has_error |= "error" in row
        if not row["metadata"]["monitor"]:
            self.unmonitored = [row]


class ExportHandler:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        log: LogSearch,
        aliases: Aliases,
        identification: Identification,
        whole_store: WholeStore,
        searches: SearchHandler,
    ) -> None:
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._log = log
        self._aliases = aliases
        self._identification = identification
        self._whole_store = whole_store
        self._searches = searches

    async def export(
        self, session: Session, owner: bytes, exact: bool, search: PersonSearch | None, reference: str | None
    ) -> Parts:
        self._health.require_serving()
        referring = referring_to(None if reference is None else check_reference(reference))
        if search is not None:
            self._searches.permit(session, owner)
        self._authorizer.permit(session.caller, rules.EXPORT, "export", check_owner(owner))
        self._recorder.require_writable()
        caller = session.caller
        resolved = self._identification.resolve(session, owner)
        lookup = await self._identification.verify(session, resolved, exact)
        if search is not None:
            await self._searches.run(session, resolved, search)
        recipients = await self._log.recipients(resolved)
        fields = await self._first_fields(resolved, lookup, recipients, search) | referring

        tally = _RowTally()
        is_begun = False  # a part has gone out, and the request is not logged yet
        try:
            async with aclosing(self._parts(session, resolved, tally)) as parts:
                async for part in parts:
                    if not part.get(MORE):
                        fields |= await self._last_fields(resolved, lookup, recipients, search, tally)
                        self._note(caller, resolved, tally.counts | referring)
                    is_begun = bool(part.get(MORE))
                    await self._until_logged(session)
                    yield fields | part
                    fields = {}
                    if is_begun:  # the client may have taken long
                        self._authorizer.permit(session.caller, rules.EXPORT, "export", owner)
        finally:
            if is_begun:
                self._note(caller, resolved, tally.counts | referring | {"incomplete": True})

    def _note(self, caller: Caller, person: ResolvedId, details: dict[str, Any]) -> None:
        self._recorder.note_for_each(caller, "export", dict.fromkeys(person.pseudonyms, details))

    async def _until_logged(self, session: Session) -> None:
        if session.role == OFFICER:
            # An export is an officer's only way to a value, so no crash may lose its entries.
            await self._recorder.log.flush()
        else:
            await self._recorder.logged()

    async def _first_fields(
        self, person: ResolvedId, lookup: IdLookup, recipients: Recipients, search: PersonSearch | None
    ) -> dict[str, Any]:
        consent = await self._identification.consent_in_force(person.given)
        now = self._store.clock.now()
        return {
            "format": EXPORT_FORMAT,
            "store": self._store.keyring.store,
            "owner": as_text(person.given),
            "aliases": shown_aliases(person, lookup.ids),
            "time": format_time(now),
            "search": search.counts() if search else None,
            "consent": describe_consent(self._store, person, consent),
            "recipients": recipients.rows,
            "logFaults": recipients.faults,
        }

    async def _last_fields(
        self,
        person: ResolvedId,
        lookup: IdLookup,
        recipients: Recipients,
        search: PersonSearch | None,
        tally: _RowTally,
    ) -> dict[str, Any]:
        """Return the fields that depend on the rows. The caveats are those that a receipt would have."""
        caveats = [] if any(tally.counts.values()) else ["nothing_found"]
        caveats += (await self._identification.with_similar_to_aliases(person, lookup, lookup.ids)).caveats()
        if search is not None:
            caveats += search.caveats()
        if tally.has_error or await self._whole_store.has_damage():
            caveats.append("damaged")
        if len(self._aliases.person(person.reach)) > len(person.reach):
            caveats.append("linked_ids")
        return {
            "caveats": caveats,
            "loggingOff": logging_off(recipients.logging_off, tally.unmonitored),
            **declared_for(self._configuration.bundle, tally.policies),
        }

    async def first_records(self, session: Session, owner: bytes, limit: int) -> list[dict[str, Any]]:
        self._authorizer.permit(session.caller, rules.EXPORT, "export", owner)
        self._health.require_serving()
        records = []
        size = 0
        async with aclosing(
            self._rows(session, self._identification.resolve(session, owner), "records")
        ) as rows:
            async for row in rows:
                size += _size_of(row)
                if size > PART_BYTES:  # the page shows only the start of each value anyway
                    row.pop("decoded", None)
                    row |= {"value": None, "withheld": "too_long"}
                records.append(row)
                if len(records) == limit:
                    break
        return _in_key_order(records)

    async def _parts(self, session: Session, person: ResolvedId, tally: _RowTally) -> Parts:
        """Yield the parts with nothing but their rows."""
        gathered: dict[str, list[dict[str, Any]]] = {name: [] for name in LISTS}
        size = 0
        divisor = 1
        for name in LISTS:
            async with aclosing(self._rows(session, person, name)) as rows:
                async for row in rows:
                    if (
                        size * divisor >= PART_BYTES
                        or sum(map(len, gathered.values())) * divisor >= PART_ROWS
                    ):
                        yield {each: _in_key_order(gathered[each]) for each in LISTS} | {MORE: True}
                        gathered = {each: [] for each in LISTS}
                        size = 0
                        divisor = _LATER_PARTS_SMALLER_BY
                    gathered[name].append(row)
                    size += _size_of(row)
                    tally.add(name, row)
        yield {each: _in_key_order(gathered[each]) for each in LISTS}

    async def _rows(
        self, session: Session, person: ResolvedId, name: str
    ) -> AsyncGenerator[dict[str, Any], None]:
        """Yield the person's `records` or their `items` from the whole store, with their readable forms."""
        turn = Turn()
        is_item = name == "items"
        async with aclosing(self._whole_store.records(session, person.given, person.reach, name)) as pages:
            async for page in pages:
                for row in page:
                    if row.pop(IS_ITEM, False) == is_item:  # an earlier release sends both kinds
                        policy = self._store.catalog.policies.by_name.get(row["metadata"]["policy"])
                        decode_row(row, policy, is_item=is_item)
                        yield row
                    if turn.is_over():
                        await turn.give_way()


def _size_of(row: dict[str, Any]) -> int:
    # A compressed value may have grown a thousandfold in its readable form.
    forms = (row[name] for name in ("value", "decoded") if name in row)
    return sum(len(form if isinstance(form, str) else json.dumps(form)) for form in forms)


def _in_key_order(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(rows, key=lambda row: (row["db"], row["key"]))
