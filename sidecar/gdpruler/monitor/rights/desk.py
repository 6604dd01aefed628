"""What staff look at before and after they answer a request: previews and receipts."""

from __future__ import annotations

import hashlib
from contextlib import aclosing
from typing import Any

from gdpruler.audit.entries import SIGNED_RECEIPT, Search
from gdpruler.errors import IntegrityError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.rights.identification import Identification, shown_aliases
from gdpruler.monitor.rights.inventory import Row
from gdpruler.monitor.rights.linking import AliasHandler
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import CONTROLLER, OFFICER
from gdpruler.policy.names import check_owner
from gdpruler.policy.times import format_time


class Desk:
    def __init__(
        self,
        health: Health,
        authorizer: Authorizer,
        recorder: Recorder,
        aliases: Aliases,
        log: LogSearch,
        whole_store: WholeStore,
        ledger: LedgerWriter,
    ) -> None:
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._aliases = aliases
        self._log = log
        self._whole_store = whole_store
        self._identification = Identification(aliases, whole_store)
        self._links = AliasHandler(health, authorizer, recorder, ledger, aliases, self._identification)

    async def erasure_preview(self, session: Session, owner: bytes) -> dict[str, Any]:
        """Return what is stored under the ids that an erasure would reach, and what it might miss.

        Its `aliases` are None for a session that may not list them. An owner learns nothing of other ids.
        """
        lists_aliases = session.role in (CONTROLLER, OFFICER)
        if lists_aliases:
            await self._links.permit_listing(session, owner)
        self._permit_inventory(session, owner)
        resolved = self._identification.resolve(session, owner)
        lookup = await self._identification.look_up(resolved)
        stored = await self._inventory(session, resolved, None)
        sees_others = session.owner is None
        return {
            "isKnown": lookup.is_known,
            "aliases": shown_aliases(resolved, lookup.ids) if lists_aliases else None,
            "similar": [as_text(each) for each in lookup.similar] if sees_others else [],
            "unattributed": lookup.unattributed if sees_others else 0,
            "stored": stored,
        }

    def fingerprint(self, session: Session, owner: bytes) -> str:
        """Return a text that changes when a request about the id comes to reach other ids."""
        reached = sorted(self._identification.resolve(session, owner).pseudonyms)
        return hashlib.sha256(b"".join(reached)).hexdigest()

    async def likely_meant(self, session: Session, owner: bytes) -> list[str]:
        """Return the known ids that are like this one, if it has no data itself."""
        self._permit_inventory(session, owner)
        return [as_text(each) for each in await self._identification.likely_meant(session, owner)]

    async def retention_preview(self, session: Session, owner: bytes, retention_ms: int) -> list[Row]:
        """Return what is stored under the ids that a retention would cover, and how much it would delete."""
        self._permit_inventory(session, owner)
        return await self._inventory(session, self._identification.resolve(session, owner), retention_ms)

    async def receipt(self, session: Session, receipt_id: str) -> dict[str, Any] | None:
        """Find a signed receipt in the log. It raises `IntegrityError` if a damaged part may have it."""
        faults: list[IntegrityError] = []
        search = Search(
            operations=frozenset({"erase"}), newest_first=True, condensed=True, on_fault=faults.append
        )
        async with aclosing(self._log.entries(session, search, view="receipt")) as pages:
            async for page in pages:
                for entry in page:
                    details = entry.context.details or {}
                    signed = details.get(SIGNED_RECEIPT)
                    if signed and signed["id"] == receipt_id:
                        return dict(signed)
        if faults:
            raise IntegrityError(f"the receipt may be in a part of the log that is damaged: {faults[0]}")
        return None

    def _permit_inventory(self, session: Session, owner: bytes) -> None:
        self._health.require_serving()
        self._authorizer.permit(session.caller, rules.READ_LOG, "inventory", check_owner(owner))
        self._recorder.require_writable()

    async def _inventory(self, session: Session, resolved: ResolvedId, retention_ms: int | None) -> list[Row]:
        caller = session.caller
        rows = await self._whole_store.inventory(resolved.reach, retention_ms)
        self._recorder.note(caller, "inventory", pseudonym=resolved.pseudonym)
        return [row | {"until": format_time(row["until"])} for row in rows]
