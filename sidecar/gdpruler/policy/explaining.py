"""Metadata and decisions as JSON."""

import base64
from collections.abc import Callable
from typing import Any

from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.rules import REASONS
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import Terms
from gdpruler.policy.times import format_time


def as_text(name: Principal) -> str:
    """Return a name for showing. Bytes that are not UTF-8 appear as \\xNN, as a query can quote them."""
    return name if isinstance(name, str) else name.decode(errors="backslashreplace")


def as_json(field: str, value: Any) -> dict[str, Any]:
    """Return a field as text if all of it is UTF-8, or else as base64 with `<field>Encoding` to say so."""
    try:
        return {field: _converted(value, bytes.decode)}
    except UnicodeDecodeError:
        return {
            field: _converted(value, lambda raw: base64.b64encode(raw).decode()),
            f"{field}Encoding": "base64",
        }


def _converted(value: Any, convert: Callable[[bytes], str]) -> Any:
    if isinstance(value, bytes):
        return convert(value)
    if isinstance(value, dict):
        return {convert(name): convert(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_converted(item, convert) for item in value]
    return str(value) if value in (float("inf"), float("-inf")) else value


def describe_terms(owner: Principal, terms: Terms, deadline: int) -> dict[str, Any]:
    policy = terms.policy
    described = {
        "owner": None if owner == NOBODY else as_text(owner),
        "attributed": isinstance(owner, bytes),
        "purposes": sorted(terms.purposes),
        "withdrawn": sorted(terms.consent.withdrawn),
        "objections": sorted(terms.objections),
        "share": sorted(terms.share),
        "origin": terms.origin,
        "expires": format_time(deadline),
        "restricted": terms.consent.restricted,
        "monitor": terms.monitor,
        "encryption": terms.encryption,
        "policy": policy.name if policy else None,
        "legalBasis": policy.legal_basis if policy else None,
        "held": _describe_hold(terms),
    }
    if terms.consent.contested:
        described["reattributed"] = True
    return described


def _describe_hold(terms: Terms) -> dict[str, Any] | None:
    hold = terms.hold
    if hold is None:
        return None
    return {"reason": hold.reason, "purposes": list(hold.purposes), "erased": terms.stamp.spared is not None}


def describe_decision(decision: Decision) -> dict[str, Any]:
    return {
        "allowed": decision.allowed,
        "decision": "allow" if decision.allowed else "deny",
        "wouldDeny": decision.allowed and bool(decision.reason),
        "reason": decision.reason or None,
        "message": REASONS.get(decision.reason, "every rule holds"),
        "rule": decision.rule or None,
    }
