"""Erasure (Art. 17). The ledger's entry hides the records at once; deleting them follows."""

from __future__ import annotations

import asyncio
import hashlib
from typing import Any

from gdpruler.audit.entries import system_context
from gdpruler.audit.receipts import sign_receipt
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.selection import records_of
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.policy.times import format_time
from gdpruler.storage.ledger import state as events
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.store import CHUNK, Store

RECEIPT_FORMAT = 1
_BY_REQUEST = system_context("erase")


class Eraser:
    """Erases on this enforcer. With no session or caller, it is an ErasureRequest's doing."""

    def __init__(self, store: Store, health: Health, recorder: Recorder, ledger: LedgerWriter) -> None:
        self._store = store
        self._health = health
        self._recorder = recorder
        self._ledger = ledger

    async def erase(
        self, session: Session | None, owner: bytes, request: str | None, earlier: Event | None
    ) -> dict[str, Any]:
        """An earlier attempt that was cut short keeps its entry, so that what was written since is spared."""
        await self.prepare()
        caller, held = session.caller if session else None, self._store.index.subject(owner).size
        event = earlier or self.enter(owner, request, held)
        if held > CHUNK:
            await self._ledger.file.sync()
        erased = await self.delete_erased(caller, owner)
        return await self.conclude(caller, event, owner, event["held"] if earlier else erased)

    async def prepare(self) -> None:
        """Raises unless an erasure can begin. The index must be whole, or its version may be too low."""
        self._health.require_serving()
        await self._store.indexed()
        self._health.require_serving()
        self._recorder.require_writable()
        self._ledger.require_writable()

    def enter(self, owner: bytes, request: str | None, held: int) -> Event:
        pseudonym = self._store.addresses.pseudonym(owner)
        return self._ledger.enter(events.ERASE, owner=pseudonym, request=request, held=held)

    async def delete_erased(self, caller: Caller | None, owner: bytes) -> int:
        """Deletes what the ledger hides of an owner. Counts the records that had not expired anyway."""
        store, count, removals = self._store, 0, []
        store.erasures += 1
        try:
            async for chunk in records_of(store, owner):
                self._health.require_serving()
                now, entries = store.clock.now(), [entry for entry in chunk if entry.is_erased]
                for entry in (entry for entry in entries if now < entry.deadline()):
                    count += 1
                    if entry.terms.monitor:
                        policy = entry.group.policy
                        context = (
                            caller.context("erase", ALLOWED, policy, entry.db) if caller else _BY_REQUEST
                        )
                        self._recorder.add(context, store.digest(entry), entry.subject.pseudonym)
                if entries:
                    removals.append(store.remove(entries))
            broken = [address for address, likely in store.index.damaged.items() if likely == owner]
            await asyncio.gather(*removals, store.commits.remove_damaged(broken))
        except BaseException:
            store.index.scans_wanted += 1  # the scanner deletes the rest
            raise
        finally:
            store.erasures -= 1
        return count + len(broken)

    async def conclude(
        self, caller: Caller | None, event: Event, owner: bytes, erased: int
    ) -> dict[str, Any]:
        """The receipt, once the ledger and the log have it."""
        request, pseudonym, keyring = event["request"], event["owner"], self._store.sealer.keyring
        receipt = sign_receipt(keyring, _statement(keyring.store, event, owner, erased))
        details = {"erased": receipt["erased"], "receipt": receipt["id"]}
        if request:
            self._ledger.enter(events.RECEIPT, owner=pseudonym, request=request, receipt=receipt)
            details["request"] = request
        if caller is None:
            self._recorder.add(system_context("erase", **details), pseudonym=pseudonym)
        else:
            self._recorder.note(caller, "erase", pseudonym=pseudonym, details=details)
        await self._ledger.settled()
        return receipt


def _statement(store: str, event: Event, owner: bytes, erased: int) -> dict[str, Any]:
    """It goes into tickets and into status, so it names nobody: only one who knows the id can match it."""
    return {
        "format": RECEIPT_FORMAT,
        "id": event["id"].hex(),
        "store": store,
        "time": format_time(event["time"]),
        "erased": erased,
        "ownerPseudonym": event["owner"].hex(),
        "ownerSha256": hashlib.sha256(event["id"].hex().encode() + owner).hexdigest(),
        **({"request": event["request"]} if event["request"] else {}),
    }
