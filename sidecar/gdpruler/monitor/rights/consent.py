"""What an owner can ask for, and a controller on their behalf: consent, export and erasure."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Sequence
from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core
from gdpruler.monitor.requests import ALLOWED
from gdpruler.monitor.rights.erasure import erase
from gdpruler.monitor.rights.export import exported_records, recipients
from gdpruler.policy import rules
from gdpruler.policy.consent import Change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.names import check_all, check_name, check_owner, check_purpose
from gdpruler.policy.times import format_time
from gdpruler.resources.durations import parse_duration
from gdpruler.storage.ledger import state as standing

EXPORT_FORMAT = 1
_ITEM_CHECKS = {
    **dict.fromkeys(("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT"), check_purpose),
    **dict.fromkeys(("SHARE", "UNSHARE"), check_name),
}


def parse_change(verb: str, items: Sequence[str] = ()) -> Change:
    verb = verb.upper()
    if verb in _ITEM_CHECKS and items:
        return Change(verb, check_all(_ITEM_CHECKS[verb], items))
    if verb == "RETAIN" and len(items) == 1:
        try:
            return Change(verb, retention=parse_duration(items[0]))
        except ValueError as error:
            raise CommandError(f"RETAIN: {error}") from None
    if verb in ("RESTRICT", "UNRESTRICT") and not items:
        return Change(verb)
    raise CommandError(
        "expected GRANT, WITHDRAW, OBJECT or UNOBJECT with purposes, SHARE or UNSHARE with processors, "
        "RETAIN with a duration, RESTRICT or UNRESTRICT"
    )


class Rights:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def consent(self, session: Session, owner: bytes, change: Change | None = None) -> dict[str, Any]:
        """Make the change, if there is one, and give the consent that is then in force."""
        core, caller = self._core, session.caller
        core.require_serving()
        subject = core.table.subject(check_owner(owner))
        if change is None:
            core.permit(
                caller,
                rules.EXPORT if caller.identity.role != "regulator" else rules.READ_LOG,
                "consent",
                owner,
            )
            core.require_log()
            core.note(caller, "read_consent", ALLOWED, pseudonym=subject.pseudonym)
            return self._describe(owner)
        core.permit(caller, rules.UPDATE_METADATA, "consent", owner)
        if not subject.consent.is_narrowed_by(change):
            core.permit(caller, rules.WIDEN_METADATA, "consent", owner)
        if subject.consent.changed(change, core.clock.now()).size > limits.CONSENT_ITEMS:
            raise CommandError(f"one owner's consent names at most {limits.CONSENT_ITEMS} items")
        core.require_log()
        core.require_ledger()
        verb, items = change.verb, sorted(change.items)
        core.enter(
            standing.CONSENT, owner=subject.pseudonym, verb=verb, items=items, retention=change.retention
        )
        details = {
            "change": verb,
            "items": items,
            **core.store.standing.consent(subject.pseudonym).describe(),
        }
        core.note(caller, "consent", ALLOWED, pseudonym=subject.pseudonym, details=details)
        await core.settled()
        return self._describe(owner)

    async def export(self, session: Session, owner: bytes) -> dict[str, Any]:
        core, caller = self._core, session.caller
        core.require_serving()
        core.permit(caller, rules.EXPORT, "export", check_owner(owner))
        core.require_log()
        received, faults = await recipients(core, owner)
        records: list[dict[str, Any]] = []
        size = 0
        async for page in self._records(session, owner):
            records += page
            size += sum(
                len(value if isinstance(value := r["value"], str) else json.dumps(value)) for r in page
            )
            if size > limits.REPLY_BYTES:
                raise CommandError(
                    f"the export exceeds {limits.REPLY_BYTES} bytes: fetch it with getm over HTTP"
                )
        pseudonym = core.store.addresses.pseudonym(owner)
        core.note(caller, "export", ALLOWED, pseudonym=pseudonym, details={"records": len(records)})
        await core.logged()
        return {
            "format": EXPORT_FORMAT,
            "store": core.store.sealer.keyring.store,
            "owner": as_text(owner),
            "time": format_time(core.clock.now()),
            "records": sorted(records, key=lambda record: (record["db"], record["key"])),
            "consent": self._describe(owner),
            "recipients": received,
            "logFaults": faults,
        }

    async def erase(self, session: Session, owner: bytes) -> dict[str, Any]:
        core, caller = self._core, session.caller
        core.permit(caller, rules.ERASE, "erase", check_owner(owner))
        return await asyncio.shield(erase(core, caller, owner))  # a client that hangs up does not stop it

    def _records(self, session: Session, owner: bytes) -> AsyncIterator[list[dict[str, Any]]]:
        return exported_records(self._core, session, owner)

    def _describe(self, owner: bytes) -> dict[str, Any]:
        return {"owner": as_text(owner), **self._core.table.subject(owner).consent.describe()}
