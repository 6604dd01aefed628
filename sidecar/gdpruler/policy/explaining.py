"""Metadata and decisions as JSON."""

from typing import Any

from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.rules import REASONS
from gdpruler.policy.terms import Terms
from gdpruler.policy.times import format_time


def as_text(name: Principal) -> str:
    """For showing. Bytes that are not UTF-8 appear as \\xNN, which a quoted query argument reads back."""
    return name if isinstance(name, str) else name.decode(errors="backslashreplace")


def describe_terms(owner: Principal, terms: Terms, deadline: int) -> dict[str, Any]:
    policy = terms.policy
    return {
        "owner": as_text(owner),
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
