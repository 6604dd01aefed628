"""Whether a change of metadata, or a move to another key, gives a record a wider policy."""

from gdpruler.policy.consent import NONE
from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.pins import Pins
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.retention import is_shorter, lifetime
from gdpruler.policy.terms import Terms


def narrows(terms: Terms, change: Pins, *, is_new: bool) -> bool:
    """Return whether new pins allow nothing that the terms forbid. Only a new record may get an origin."""
    return (
        (change.purposes is None or covers_all(terms.purposes, change.purposes))
        and (change.share is None or change.share <= terms.share)
        and (change.objections is None or covers_all(change.objections, terms.stamp.pins.objections or NONE))
        and (change.origin in (None, terms.origin) or is_new)
        and (change.monitor is not False or not terms.monitor)
        and (change.encryption is not False or not terms.encryption)
    )


def shortens(terms: Terms, written: int, pinned: int, new_pin: int) -> bool:
    """Return whether a new pinned expiry is no later than the present one. Both are instants, or 0."""
    _, by_owner = terms.retentions(written)
    unpinned = written + lifetime(by_owner)
    return (new_pin or unpinned) <= (pinned or unpinned)


def widening_reason(source: Policy | None, target: Policy | None) -> str | None:
    """Return the reason to refuse moving data from under one DataPolicy to under another, if there is one."""
    if source is target:
        return None
    if source is None:
        return "purpose_not_allowed"
    if target is None:
        return "no_policy"
    if source.has_joint_items != target.has_joint_items and source.item_owner is not None:
        return "not_owner"  # the key's owner would lose other people's items, or gain them
    if target.hold is not None and not _holds_as_much(source.hold, target.hold):
        return "held"  # the data would outlast an erasure, and serve purposes past an objection
    if not (target.share <= source.share and target.writers <= source.writers):
        return "not_shared"
    if not covers_all(target.consent_required, source.consent_required):
        return "consent_missing"
    if source.consent_required and is_shorter(source.consent_lifetime, target.consent_lifetime):
        return "consent_missing"
    if not covers_all(source.purposes, target.purposes):
        return "purpose_not_allowed"
    is_laxer = (
        is_shorter(source.retention, target.retention)
        or is_shorter(source.declared_max_age, target.declared_max_age)
        or (source.monitor and not target.monitor)
        or (source.encryption and not target.encryption)
        or (target.audit_only and not source.audit_only)
        or not target.secret_fields.includes(source.secret_fields)
        or not set(source.rules) <= set(target.rules)
    )
    return "rule" if is_laxer else None


def _holds_as_much(source: Hold | None, target: Hold) -> bool:
    return source is not None and covers_all(frozenset(source.purposes), frozenset(target.purposes))
