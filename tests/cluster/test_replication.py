"""Enforcers reach the same consent whatever order the ledger's events reach them in."""

import random

import msgpack
import pytest

from gdpruler.cluster.replication.journal import Journal
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.policy.consent import Declared, as_stored
from gdpruler.storage.ledger.state import LedgerState

OWNERS = (b"a" * 12, b"b" * 12)
PURPOSES = ("orders", "marketing", "marketing.email")


def event(version, kind, **fields):
    name = version.to_bytes(12)
    return {
        "kind": kind,
        "id": name,
        "version": version,
        "time": version,
        "origin": name,
        "number": 0,
        **fields,
    }


def declare(version, serial, owner=OWNERS[0], **declared):
    return event(
        version, "declare", owner=owner, serial=serial, declared=as_stored(Declared(True, **declared))
    )


def random_event(rng, version):
    owner, some = rng.choice(OWNERS), rng.sample(PURPOSES, rng.randint(1, 2))
    verb = rng.choice(["GRANT", "WITHDRAW", "OBJECT", "UNOBJECT", "RESTRICT", "UNRESTRICT", "RETAIN"])
    retention = rng.choice([0, 1000, 5000])
    return rng.choice(
        [
            event(version, "consent", owner=owner, verb=verb, items=some, retention=retention),
            declare(version, version, owner, purposes=frozenset(some), retention=retention),
            event(version, "erase", owner=owner, request=None, held=0),
            event(version, "retention", patterns={"*": ["all", retention]}, serial=version),
        ]
    )


def folded(events, *, replicated=True):
    state = LedgerState()
    state.replica = ReplicatedLedgerState(state) if replicated else state
    for each in events:
        state.replica.apply(each)
    return state


def summary(state):
    return state.consents, state.declared, state.erased, state.retentions.current


def imposed(state):
    return [state.retentions.shortest_since(b"key", version) for version in range(25)]


@pytest.mark.parametrize("seed", range(100))
def test_any_order_gives_what_one_enforcer_would_have(seed):
    rng = random.Random(seed)
    events = [random_event(rng, version) for version in range(1, 25)]
    shuffled = folded(rng.sample(events, len(events)))
    assert summary(shuffled) == summary(folded(events, replicated=False))
    assert imposed(shuffled) == imposed(folded(events))


def test_a_shorter_retention_covers_what_a_laggard_writes_afterwards():
    changes = [
        event(version, "retention", patterns={"*": ["all", retention]}, serial=version)
        for version, retention in ((1, 5000), (10, 1000), (20, 9000))
    ]
    assert imposed(folded(changes[:2])) == [1000] * 25
    assert imposed(folded(changes)) == [1000] * 21 + [0] * 4


def test_an_enforcer_that_lags_in_its_manifests_lifts_no_objection():
    newer, stale = declare(1, serial=8, objections=frozenset({"marketing"})), declare(2, serial=7)
    for state in (folded([newer, stale]), folded([stale, newer])):
        assert state.consent(OWNERS[0]).objections == {"marketing"}
        assert state.replica.has_newer_manifest(OWNERS[0], 7) and not state.replica.has_newer_manifest(
            OWNERS[0], 8
        )


def test_a_request_keeps_its_first_receipt():
    asked = {"owner": OWNERS[0], "request": "ticket"}
    first, second = event(2, "receipt", **asked), event(4, "receipt", **asked)
    events = [event(1, "erase", **asked), first, event(3, "erase", **asked), second]
    for order in (events, events[::-1]):
        assert folded(order).requests["ticket", OWNERS[0]] == first


def test_journals_catch_up_in_pages_and_number_a_plain_ledger_alike():
    plain = [{"id": bytes([number]), "records": bytes(100_000)} for number in range(10)]
    source, restarted, copy, pages = Journal(), Journal(), Journal(), 0
    for each in plain:
        source.add(each)
        restarted.add(each)
    while page := source.beyond(copy.vector)[0]:
        pages += 1
        for each in map(msgpack.unpackb, page):
            assert copy.is_next(each)
            copy.add(each)
    assert pages > 1 and copy.vector == restarted.vector == {b"\0": 10}
