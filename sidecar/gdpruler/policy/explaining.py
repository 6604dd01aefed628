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
    """For showing. Bytes that are not UTF-8 appear as \\xNN, which a quoted query argument reads back."""
    return name if isinstance(name, str) else name.decode(errors="backslashreplace")


def as_json(field: str, value: Any) -> dict[str, Any]:
    """Text where all of it is UTF-8. Otherwise base64 throughout, with `<field>Encoding` to say so."""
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
    policy, hold, is_spared = terms.policy, terms.hold, terms.stamp.spared is not None
    return {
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
        "policy": policy and policy.name,
        "legalBasis": policy and policy.legal_basis,
        "held": hold and {"reason": hold.reason, "purposes": list(hold.purposes), "erased": is_spared},
        **({"reattributed": True} if terms.consent.contested else {}),
    }


def describe_decision(decision: Decision) -> dict[str, Any]:
    return {
        "allowed": decision.allowed,
        "decision": "allow" if decision.allowed else "deny",
        "wouldDeny": decision.allowed and bool(decision.reason),
        "reason": decision.reason or None,
        "message": REASONS.get(decision.reason, "every rule holds"),
        "rule": decision.rule or None,
    }
