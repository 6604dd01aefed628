"""One record's metadata, and why a request for it would be allowed or denied."""

from __future__ import annotations

from typing import Any

from gdpruler.errors import CommandError
from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.core import CALLERS_FAULTS, INTEGRITY
from gdpruler.monitor.drafts import Damaged, Draft
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.requests import Request
from gdpruler.policy import rules
from gdpruler.policy.explaining import describe_decision, describe_terms
from gdpruler.policy.names import check_all, check_purpose


def metadata(transaction: Transaction, caller: Caller, db: int, key: bytes) -> dict[str, Any] | None:
    draft = transaction.draft(caller, db, key)
    request = Request(transaction.core, caller, "meta", transaction.now)
    if not draft.exists:
        decision = request.decide(draft, [rules.READ_METADATA])
        if decision.reason in CALLERS_FAULTS:
            raise request.deny(draft, decision)
        return None
    _inspect(request, draft)
    return _describe(draft, transaction.now) | {"type": draft.kind.name.lower()}


def explain(
    transaction: Transaction, caller: Caller, db: int, key: bytes, entity: str, purposes: list[str]
) -> dict[str, Any]:
    """For a key that does not exist, what would hold if it were written now."""
    core, now = transaction.core, transaction.now
    draft = transaction.draft(caller, db, key)
    _inspect(Request(core, caller, "explain", now), draft)
    identity = core.directory.by_name.get(entity)
    if identity is None:
        raise CommandError("no entity has that name")
    asker = core.directory.caller(identity, check_all(check_purpose, purposes) or None, None)
    asked = Request(core, asker, "explain", now)
    return {
        **describe_decision(asked.decide(draft, [rules.READ])),
        "entity": entity,
        "purposes": sorted(asker.requester.declared),
        "exists": draft.exists,
        "write": describe_decision(asked.decide(draft, [rules.UPDATE])),
        "metadata": _describe(draft, now),
        "sources": draft.terms.sources() | {"expires": _expiry_source(draft, now)},
    }


def _inspect(request: Request, draft: Draft) -> None:
    request.require(draft, [rules.READ_METADATA])
    if draft.is_damaged:
        request.note(draft, request.operation, INTEGRITY)
        raise Damaged(draft)
    request.finish()


def _describe(draft: Draft, now: int) -> dict[str, Any]:
    return describe_terms(draft.subject.id, draft.terms, draft.deadline(now))


def _expiry_source(draft: Draft, now: int) -> str:
    written = draft.written or now
    by_policy, by_owner = draft.terms.retentions(written)
    ends = {
        draft.expires_at * 1000: "ttl",
        draft.pinned: "pin",
        written + by_owner * 1000: "owner",
        written + by_policy * 1000: "policy",
    }
    return ends.get(draft.deadline(now), "default")
