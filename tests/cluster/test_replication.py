"""Enforcers reach the same consent whatever order the ledger's events reach them in."""

import asyncio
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
            event(version, "alias", owner=owner, person=rng.choice([b"", b"person"])),
            event(version, "erase", owner=owner, request=None, held=0),
            event(version, "retention", patterns={"*": ["all", retention]}, serial=version),
        ]
    )


def folded(events, **options):
    state, _ = folded_with_replica(events, **options)
    return state


def folded_with_replica(events, *, replicated=True, settles_up_to=0):
    state = LedgerState()
    ledger = []
    replica = ReplicatedLedgerState(state, lambda start: iter(ledger[start:])) if replicated else state
    for each in events:
        replica.apply(each)
        ledger.append(each)
        state.consent(OWNERS[0])  # an answer that the state remembers must not outlive the next event
        if settles_up_to:
            asyncio.run(replica.settle(settles_up_to))
    return state, replica


def summary(state):
    people = [(state.consent(each), state.erasures.version(each), state.person(each)) for each in OWNERS]
    return people, state.declared, state.retentions.current


def imposed(state):
    return [state.retentions.shortest_since(b"key", version) for version in range(25)]


@pytest.mark.parametrize("seed", range(100))
def test_any_order_gives_what_one_enforcer_would_have(seed):
    rng = random.Random(seed)
    events = [random_event(rng, version) for version in range(1, 25)]
    shuffled = folded(rng.sample(events, len(events)), settles_up_to=rng.choice([0, 0, 8, 16]))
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
    for state, replica in map(folded_with_replica, ([newer, stale], [stale, newer])):
        assert state.consent(OWNERS[0]).objections == {"marketing"}
        assert replica.has_newer_manifest(OWNERS[0], 7) and not replica.has_newer_manifest(OWNERS[0], 8)


def test_a_request_keeps_its_first_receipt():
    asked = {"owner": OWNERS[0], "request": "ticket"}
    first, second = event(2, "receipt", **asked), event(4, "receipt", **asked)
    events = [event(1, "erase", **asked), first, event(3, "erase", **asked), second]
    for order in (events, events[::-1]):
        assert folded(order).request("ticket", OWNERS[0]) == first


def journal_of(events):
    journal = Journal(lambda start: iter(events[start:]))
    for each in events:
        journal.add(each)
    return journal


@pytest.mark.parametrize("seed", range(3))
def test_journals_catch_up_in_pages_from_memory_and_from_the_file(seed):
    rng = random.Random(seed)
    events = [{"id": bytes([number]), "records": bytes(100_000)} for number in range(10)]
    counts = dict.fromkeys([b"x", b"y", b"rare"], 0)
    for origin in rng.choices(list(counts), [100, 100, 1], k=6000):
        events.append({"id": rng.randbytes(12), "origin": origin, "number": counts[origin]})
        counts[origin] += 1
    restarted = Journal(lambda start: iter(events[start:]))
    restarted.load(journal_of(events).table())
    for source in (journal_of(events), restarted):
        copy = journal_of([each for each in events[:4000] if each.get("origin") == b"y"])
        pages = 0
        has_more = True
        while has_more:
            page, has_more = source.beyond(copy.vector)
            pages += 1
            for each in map(msgpack.unpackb, page):
                assert copy.is_next(each)
                copy.add(each)
        assert pages > 3 and copy.vector == {b"\0": 10, **counts}
