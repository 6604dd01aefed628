import re

import pytest

from gdpruler.errors import CommandError
from gdpruler.policy import decider, rules
from gdpruler.policy.consent import NO_CONSENT, Change
from gdpruler.policy.decider import Decider
from gdpruler.policy.facts import Requester
from gdpruler.policy.policies import Policy
from gdpruler.policy.terms import Stamp, Terms
from gdpruler.resources.models import DataPolicy

EVERYTHING = ["orders", "marketing", "sale", "third_party_sharing", "sensitive"]


def reason(
    *texts, purposes=("orders",), profile="gdpr", consent=NO_CONSENT, permission="read", now=0, **spec
):
    spec = {
        "store": "s",
        "keys": ["*"],
        "owner": {"from": "writer"},
        "purposes": EVERYTHING,
        "share": ["p"],
    } | spec
    policy = Policy(DataPolicy.model_validate({"metadata": {"name": "x"}, "spec": spec | {"rules": texts}}))
    requester = Requester("processor", "p", frozenset(EVERYTHING), frozenset(purposes))
    terms = Terms(policy, consent, Stamp())
    outcome = Decider(profile).decide(permission, requester, "p", b"alice", terms, now, 10 * 86_400_000_000)
    return None if outcome.allowed else outcome.reason


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("eq(objPurIs(K) & objPurIs(k), objPurIs(K))", True),
        ("gt(objOwnIs(K) & objShareIs(k), 0)", True),
        ("eq(objOwnIs(K), objOwnIs(k))", False),
        ("eq(objOwnIs(k), alice)", True),
        ("eq(objPurIs(K) || {sale}, {orders, sale})", True),
        ("lt(objPurIs(K), objPurIs(k)) ∧ ge(objPurIs(k), orders.refunds)", True),
        ("eq(role(K), regulator) ∨ eq(monitor(k), true)", True),
        ("restricted(k) and governed(k) or governed(k)", True),
        ("restricted(k) && (governed(k) || governed(k))", False),
        ("not governed(k)", False),
        ("le(time, objExpIs(k))", True),
        ("ge(objExpIs(k), 30d)", False),
        ('lt(time, "1970-01-02T00:00:00Z")', True),
        ("eq(0, objObjIs(k))", True),
    ],
)
def test_conditions(condition, holds):
    assert reason(f"read :- {condition}") == (None if holds else "rule")


@pytest.mark.parametrize("declared", ["marketing", "marketing.email", "marketing.email.weekly"])
def test_a_purpose_in_a_rule_meets_broader_and_narrower_ones(declared):
    assert reason("read :- eq(objPurIs(K) & {marketing.email}, 0)", purposes=[declared]) == "rule"


def test_a_rule_can_only_deny_and_audit_mode_does_not_waive_it():
    assert reason("read :- governed(k)", share=[]) == "not_shared"
    assert reason(share=[], mode="Audit") is None
    assert reason("read :- gt(objOwnIs(K) & objShareIs(k), 0)", share=[], mode="Audit") == "rule"


def test_a_rule_for_reading_also_hides_metadata_from_a_processor():
    assert reason("read :- restricted(k)", permission="read_metadata") == "rule"


def test_ccpa_joins_the_opt_outs_from_sale_and_sharing():
    case = {
        "consent": NO_CONSENT.changed(Change("OBJECT", frozenset(["sale"])), 1),
        "purposes": ["third_party_sharing"],
    }
    assert (reason(**case), reason(**case, profile="ccpa")) == (None, "objection")


def test_vcdpa_needs_consent_for_sensitive_purposes():
    case = {"purposes": ["sensitive.health"]}
    assert (reason(**case), reason(**case, profile="vcdpa")) == (None, "consent_missing")
    granted = NO_CONSENT.changed(Change("GRANT", frozenset(["sensitive"])), 1)
    assert reason(**case, profile="vcdpa", consent=granted) is None


def test_the_profile_is_what_decides(monkeypatch):
    without_sharing = [rule for rule in rules.profile("gdpr") if rule.reason != "not_shared"]
    monkeypatch.setattr(decider, "profile", lambda _: without_sharing)
    assert reason(share=[]) is None


@pytest.mark.parametrize("name", ["gdpr", "ccpa", "vcdpa"])
def test_profiles_ask_nothing_that_the_decision_cache_leaves_out(name):
    cacheable = r"eq\(objOwnIs\(K\), objOwnIs\(k\)\)|objOwnIs\(K\) & (objShareIs|holdShare|writers)\(k\)"
    for rule in rules.profile(name):
        rest = re.sub(cacheable, "entity", rule.text)
        assert not re.search(r"objOwnIs|objExpIs|sessionKey|\btime\b|[^(]\bK\b", rest), rule.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("read", "column 5: expected"),
        ("read :- eq(role(K) owner)", "column 20: expected"),
        ("reed :- governed(k)", "unknown permission `reed`"),
        ("erase :- governed(k)", "unknown permission"),
        ("read :- eq(objPurpose(k), a)", "unknown predicate objPurpose"),
        ("read :- objPurIs(k)", "is a value"),
        ("read :- eq(objPurIs(k), objShareIs(k))", "cannot combine purposes with names"),
        ("read :- eq(monitor(k), yes)", "true or false"),
        ("read :- le(time, soon)", "a duration"),
        ('read :- ge(objExpIs(k), "3 days ago")', "counts forward"),
        ("read :- eq(tme, a)", "two constants"),
        ("read :- governed(k) else role", "only a profile"),
        ("read :- " + "!" * 3000 + "governed(k)", "nests at most"),
        ("read :- " + "x" * 5000, "at most 4096"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_rules_are_refused_with_the_cause(text, message):
    with pytest.raises(CommandError, match=message):
        rules.check_rule(text)
