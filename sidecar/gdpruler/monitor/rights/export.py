"""Handles requests for access and portability (Art. 15, 20), and builds the export's document."""

from __future__ import annotations

import json
from contextlib import aclosing
from typing import Any, NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.blind_spots import logging_off
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.reports import declared_for
from gdpruler.monitor.rights.consent import describe_consent
from gdpruler.monitor.rights.decoding import decode_row
from gdpruler.monitor.rights.exporter import IS_ITEM
from gdpruler.monitor.rights.identification import Identification, shown_aliases
from gdpruler.monitor.rights.lookup import IdLookup
from gdpruler.monitor.rights.search import PersonSearch, SearchHandler
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OFFICER
from gdpruler.policy.names import check_owner
from gdpruler.policy.times import format_time
from gdpruler.storage.catalog import Turn
from gdpruler.storage.store import Store

EXPORT_FORMAT = 1


class _ExportRows(NamedTuple):
    records: list[dict[str, Any]]
    items: list[dict[str, Any]]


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
        self, session: Session, owner: bytes, exact: bool, search: PersonSearch | None
    ) -> dict[str, Any]:
        caller = session.caller
        self._health.require_serving()
        if search is not None:
            self._searches.permit(session, owner)
        self._authorizer.permit(caller, rules.EXPORT, "export", check_owner(owner))
        self._recorder.require_writable()
        resolved = self._identification.resolve(session, owner)
        lookup = await self._identification.verify(session, resolved, exact)
        if search is not None:
            await self._searches.run(session, resolved, search)

        recipients, faults, periods = await self._log.recipients(resolved)
        records, items = await self._rows(session, resolved, None)
        counts = {"records": len(records), "items": len(items)}
        self._recorder.note_for_each(caller, "export", dict.fromkeys(resolved.pseudonyms, counts))
        if session.role == OFFICER:
            # An export is an officer's only way to a value, so no crash may lose its entry.
            await self._recorder.log.flush()
        else:
            await self._recorder.logged()

        consent = await self._identification.consent_in_force(owner)
        lookup = await self._identification.with_similar_to_aliases(resolved, lookup, lookup.ids)
        rows = _in_key_order(records + items)
        caveats = _caveats(rows, lookup, search, has_damage=await self._whole_store.has_damage())
        if len(self._aliases.person(resolved.reach)) > len(resolved.reach):
            caveats.append("linked_ids")
        return {
            "format": EXPORT_FORMAT,
            "store": self._store.keyring.store,
            "owner": as_text(owner),
            "aliases": shown_aliases(resolved, lookup.ids),
            "time": format_time(self._store.clock.now()),
            "caveats": caveats,
            "search": search.counts() if search else None,
            "records": records,
            "items": items,
            "consent": describe_consent(owner, consent, self._store.clock.now()),
            "recipients": recipients,
            "logFaults": faults,
            "loggingOff": logging_off(periods, rows),
            **declared_for(self._configuration.bundle, {row["metadata"]["policy"] for row in rows}),
        }

    async def first_records(self, session: Session, owner: bytes, limit: int | None) -> list[dict[str, Any]]:
        self._authorizer.permit(session.caller, rules.EXPORT, "export", owner)
        self._health.require_serving()
        rows = await self._rows(session, self._identification.resolve(session, owner), limit)
        return rows.records

    async def _rows(self, session: Session, resolved: ResolvedId, limit: int | None) -> _ExportRows:
        """Gather the rows from the whole store. With `limit`, stop at that many records."""
        records: list[dict[str, Any]] = []
        items: list[dict[str, Any]] = []
        size = 0
        turn = Turn()
        async with aclosing(self._whole_store.records(session, resolved.given, resolved.reach)) as pages:
            async for page in pages:
                for row in page:
                    size += _size_of(row["value"])
                    is_item = row.pop(IS_ITEM, False)
                    policy = self._store.catalog.policies.by_name.get(row["metadata"]["policy"])
                    decode_row(row, policy, is_item=is_item)
                    (items if is_item else records).append(row)
                    if "decoded" in row:  # a compressed value may have grown a thousandfold
                        size += _size_of(row["decoded"])
                    if size > limits.REPLY_BYTES:
                        break
                    if turn.is_over():
                        await turn.give_way()
                if size > limits.REPLY_BYTES:
                    raise CommandError(
                        f"the export exceeds {limits.REPLY_BYTES} bytes: fetch it with getm over HTTP"
                    )
                if limit and len(records) >= limit:
                    break
        return _ExportRows(_in_key_order(records[:limit]), _in_key_order(items))


def _caveats(
    rows: list[dict[str, Any]], lookup: IdLookup, search: PersonSearch | None, *, has_damage: bool
) -> list[str]:
    """Return the caveats that a receipt would have."""
    caveats = [] if rows else ["nothing_found"]
    caveats += lookup.caveats()
    if search is not None:
        caveats += search.caveats()
    if has_damage or any("error" in row for row in rows):
        caveats.append("damaged")
    return caveats


def _size_of(value: object) -> int:
    return len(value if isinstance(value, str) else json.dumps(value))


def _in_key_order(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(rows, key=lambda row: (row["db"], row["key"]))
