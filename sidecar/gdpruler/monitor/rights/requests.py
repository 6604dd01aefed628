"""What an owner can ask for, and a controller on their behalf: consent, export and erasure."""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.policy import rules
from gdpruler.policy.consent import Change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import REGULATOR
from gdpruler.policy.names import check_owner
from gdpruler.policy.times import format_time
from gdpruler.resources.models import ErasureRequest
from gdpruler.storage.ledger import state as events
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.store import Store

EXPORT_FORMAT = 1
# `Eraser.erase` and `Exporter.records`, or with shards what runs them on each.
Erase = Callable[[Session | None, bytes, str | None, Event | None], Awaitable[dict[str, Any]]]
Records = Callable[[Session, bytes], AsyncGenerator[list[dict[str, Any]], None]]


class Rights:
    def __init__(
        self,
        store: Store,
        health: Health,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        log: LogSearch,
        erase: Erase,
        records: Records,
    ) -> None:
        self.receipts: dict[str, dict[str, Any]] = {}  # by ErasureRequest name
        self._store = store
        self._health = health
        self._permit = authorizer.permit
        self._recorder = recorder
        self._ledger = ledger
        self._log = log
        self._erase = erase
        self._records = records
        self._erasing = asyncio.Lock()

    async def consent(self, session: Session, owner: bytes, change: Change | None = None) -> dict[str, Any]:
        """Makes the change, if there is one, and gives the consent that is then in force."""
        caller, recorder, state = session.caller, self._recorder, self._store.ledger
        self._health.require_serving()
        pseudonym = self._store.addresses.pseudonym(check_owner(owner))
        if change is None:
            self._permit(
                caller, rules.READ_LOG if session.role == REGULATOR else rules.EXPORT, "consent", owner
            )
            recorder.require_writable()
            recorder.note(caller, "read_consent", pseudonym=pseudonym)
            return self._describe(owner)
        self._permit(caller, rules.UPDATE_METADATA, "consent", owner)
        if not state.consent(pseudonym).is_narrowed_by(change):
            self._permit(caller, rules.WIDEN_METADATA, "consent", owner)
        if state.consent(pseudonym).changed(change, recorder.clock.now()).size > limits.CONSENT_ITEMS:
            raise CommandError(f"one owner's consent names at most {limits.CONSENT_ITEMS} items")
        recorder.require_writable()
        self._ledger.require_writable()
        verb, items = change.verb, sorted(change.items)
        self._ledger.enter(
            events.CONSENT, owner=pseudonym, verb=verb, items=items, retention=change.retention
        )
        details = {"change": verb, "items": items, **state.consent(pseudonym).describe()}
        recorder.note(caller, "consent", pseudonym=pseudonym, details=details)
        await self._ledger.settled()
        return self._describe(owner)

    async def export(self, session: Session, owner: bytes) -> dict[str, Any]:
        caller, recorder = session.caller, self._recorder
        self._health.require_serving()
        self._permit(caller, rules.EXPORT, "export", check_owner(owner))
        recorder.require_writable()
        received, faults = await self._log.recipients(owner)
        records = await self.first_records(session, owner, None)
        pseudonym = self._store.addresses.pseudonym(owner)
        recorder.note(caller, "export", pseudonym=pseudonym, details={"records": len(records)})
        await recorder.logged()
        return {
            "format": EXPORT_FORMAT,
            "store": self._store.sealer.keyring.store,
            "owner": as_text(owner),
            "time": format_time(recorder.clock.now()),
            "records": records,
            "consent": self._describe(owner),
            "recipients": received,
            "logFaults": faults,
        }

    async def first_records(self, session: Session, owner: bytes, limit: int | None) -> list[dict[str, Any]]:
        """Those of an export, values included."""
        self._permit(session.caller, rules.EXPORT, "export", owner)
        self._health.require_serving()
        records, size = list[dict[str, Any]](), 0
        async with contextlib.aclosing(self._records(session, owner)) as pages:
            async for page in pages:
                records += page
                size += sum(len(v if isinstance(v := r["value"], str) else json.dumps(v)) for r in page)
                if size > limits.REPLY_BYTES:
                    raise CommandError(
                        f"the export exceeds {limits.REPLY_BYTES} bytes: fetch it with getm over HTTP"
                    )
                if limit and len(records) >= limit:
                    break
        return sorted(records[:limit], key=lambda record: (record["db"], record["key"]))

    def permit_erasure(self, session: Session, owner: bytes) -> None:
        self._permit(session.caller, rules.ERASE, "erase", check_owner(owner))

    async def erase(self, session: Session, owner: bytes) -> dict[str, Any]:
        self.permit_erasure(session, owner)
        return await asyncio.shield(
            self._erase(session.fork(), owner, None, None)
        )  # a hang-up does not stop it

    async def erase_on_request(self, requests: Iterable[ErasureRequest]) -> None:
        """Each is done once. One that cannot run now is tried again, and has no receipt until then."""
        async with self._erasing:
            receipts = {}
            for request in requests:
                name, owner = request.metadata.name, request.spec.owner.encode()
                event = self._store.ledger.requests.get((name, self._store.addresses.pseudonym(owner)))
                with contextlib.suppress(GdprulerError):
                    if event is not None and event["kind"] == events.RECEIPT:
                        await self._ledger.file.sync()
                        receipts[name] = dict(event["receipt"])
                    else:
                        receipts[name] = await self._erase(None, owner, name, event)
            self.receipts = receipts

    def _describe(self, owner: bytes) -> dict[str, Any]:
        consent = self._store.ledger.consent(self._store.addresses.pseudonym(owner))
        return {"owner": as_text(owner), **consent.describe()}
