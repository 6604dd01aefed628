"""Erasure (Art. 17). The ledger's entry hides the records at once; deleting them follows."""

from __future__ import annotations

import asyncio
import hashlib
from typing import Any

from gdpruler.audit.entries import NO_KEY, system_context
from gdpruler.audit.receipts import sign_receipt
from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.core import Core, outcome, resolve
from gdpruler.monitor.execution.selection import CHUNK, records_of
from gdpruler.monitor.requests import ALLOWED
from gdpruler.policy.times import format_time
from gdpruler.storage.ledger import state as standing
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.store import Write

RECEIPT_FORMAT = 1


async def erase(
    core: Core, caller: Caller | None, owner: bytes, request: str | None = None
) -> dict[str, Any]:
    """With no caller it is an ErasureRequest's doing, and is done only once."""
    subject = core.table.subject(owner)
    event = core.store.standing.requests.get((request, subject.pseudonym)) if request else None
    if event is not None and event["kind"] == standing.RECEIPT:
        await core.ledger.sync()
        return dict(event["receipt"])
    core.require_serving()
    core.require_log()
    core.require_ledger()
    # An earlier attempt was cut short. Its entry stands, so that what was written since is spared.
    is_resumed = event is not None
    event = event or core.enter(standing.ERASE, owner=subject.pseudonym, request=request, held=subject.size)
    if subject.size > CHUNK:
        await core.ledger.sync()
    erased = await delete_erased(core, caller, owner)
    return await conclude(core, caller, event, owner, event["held"] if is_resumed else erased)


async def conclude(
    core: Core, caller: Caller | None, event: Event, owner: bytes, erased: int
) -> dict[str, Any]:
    """The receipt, once the ledger and the log have it."""
    request, subject = event["request"], core.table.subject(owner)
    receipt = sign_receipt(core.store.sealer.keyring, _statement(core, event, owner, erased))
    if request:
        core.enter(standing.RECEIPT, owner=subject.pseudonym, request=request, receipt=receipt)
    details = {
        "erased": receipt["erased"],
        "receipt": receipt["id"],
        **({"request": request} if request else {}),
    }
    if caller is None:
        core.log.add((core.clock.now(), system_context("erase", **details), NO_KEY, subject.pseudonym))
    else:
        core.note(caller, "erase", ALLOWED, pseudonym=subject.pseudonym, details=details)
    await core.settled()
    return receipt


async def delete_erased(core: Core, caller: Caller | None, owner: bytes) -> int:
    """Delete what the ledger hides of an owner. Counts the records that had not expired anyway."""
    table, count, writes = core.table, 0, []
    by_request = system_context("erase")
    core.erasures += 1
    try:
        async for chunk in records_of(core, table.subject(owner)):
            core.require_serving()
            now, entries = core.clock.now(), [entry for entry in chunk if entry.is_erased]
            for entry in entries:
                terms = entry.terms
                if now < entry.deadline(terms):
                    count += 1
                    if terms.monitor:
                        context = (
                            caller.context("erase", ALLOWED, terms.policy, entry.group.db)
                            if caller
                            else by_request
                        )
                        core.log.add((now, context, entry.address[TAG_BYTES:], entry.subject.pseudonym))
            if entries:
                writes.append(core.remove(entries))
        broken = [Write(0, b"", address) for address, likely in table.damaged.items() if likely == owner]
        if broken:
            writes.append(outcome())
            core.store.commit(broken, resolve, writes[-1])
        await asyncio.gather(*writes)
    except BaseException:
        table.upheavals += 1  # the sweep deletes the rest
        raise
    finally:
        core.erasures -= 1
    return count + len(broken)


def _statement(core: Core, event: Event, owner: bytes, erased: int) -> dict[str, Any]:
    """It goes into tickets and into status, so it names nobody: only one who knows the id can match it."""
    return {
        "format": RECEIPT_FORMAT,
        "id": event["id"].hex(),
        "store": core.store.sealer.keyring.store,
        "time": format_time(event["time"]),
        "erased": erased,
        "ownerPseudonym": event["owner"].hex(),
        "ownerSha256": hashlib.sha256(event["id"].hex().encode() + owner).hexdigest(),
        **({"request": event["request"]} if event["request"] else {}),
    }
