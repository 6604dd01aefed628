"""A start goes on from the ledger's summary, and no summary can change what the ledger says."""

import random
import shutil

import pytest

from gdpruler.errors import IntegrityError, StartError
from gdpruler.runtime.summaries import verify_summaries
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.ledger import file as ledger_file
from gdpruler.storage.ledger.state import LedgerState
from tests.support.inprocess import ask, running
from tests.support.stores import resources

STORE = resources(
    own={"keys": ["own:{owner}"], "owner": {"from": "key"}},
    bill={
        "keys": ["bill:{owner}"],
        "owner": {"from": "key"},
        "retention": "1y",
        "hold": {"purposes": ["service"], "reason": "tax"},
    },
)


def verified(enforcer):
    return verify_summaries(enforcer.settings.audit, enforcer.settings.ledger, enforcer.keyring, None)


async def objections_of(enforcer, owner):
    return (await ask(await enforcer.connect("app"), "GDPR.CONSENT", owner))["objections"]


async def test_a_start_replays_nothing_and_a_restored_engine_brings_nothing_back(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_file, "MARK_BYTES", 512)
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", "own:ann", 1, "bill:ann", 1, "own:ben", 1, "own:cy", 1, "own:di", 1, "own:d81", 1)
        dump = await enforcer.stored()
        await app("GDPR.ERASE", "ann", "BLOCK", "1h")
        await app("GDPR.QUERY", 'query(deletem("own:ben"))')
        await enforcer.restart()
        app = await enforcer.connect("app")
        await app("GDPR.QUERY", 'query(putm("own:cy")) & objObj(marketing)')
        await app("GDPR.ALIAS", "di", "d81")
        await app("GDPR.CONSENT", "di", "OBJECT", "marketing")
        await answer(enforcer.store.engine.write, dump, [])
        await enforcer.restart()
        ledger = enforcer.enforcer.parts.ledger
        assert ledger.summarised_at_start == ledger.file.entry_count > 10

        app, mailer = await enforcer.connect("app"), await enforcer.connect("mailer")
        assert await app("MGET", "own:ann", "bill:ann", "own:ben", "own:cy") == [None, b"1", None, b"1"]
        assert [await mailer("GET", key) for key in ("own:cy", "own:d81")] == ["NOPERM objection"] * 2
        assert await app("SET", "own:ann", 2) == "NOPERM erased"
    assert verified(enforcer).ledger_entries == ledger.file.entry_count


@pytest.mark.parametrize("fate", ["older", "damaged", "cut", "missing", "of a fork"])
async def test_a_summary_that_is_not_the_newest_undoes_nothing(tmp_path, fate):
    summary = tmp_path / "summaries" / "ledger.sum"
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await enforcer.stop()
        older = summary.read_bytes()
        for name in ("ledger", "audit"):
            shutil.copytree(tmp_path / name, tmp_path / "copy" / name)
        await enforcer.start()
        await (await enforcer.connect("app"))("GDPR.CONSENT", "ann", "OBJECT", "service")
        await enforcer.stop()
        of_a_fork = summary.read_bytes()
        for name in ("ledger", "audit", "db"):
            shutil.rmtree(tmp_path / name)
        shutil.copytree(tmp_path / "copy", tmp_path, dirs_exist_ok=True)
        await enforcer.start()
        await (await enforcer.connect("app"))("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        await enforcer.stop()

        newest = summary.read_bytes()
        damaged = newest[:60] + bytes([newest[60] ^ 1]) + newest[61:]
        summary.write_bytes(
            {"older": older, "damaged": damaged, "of a fork": of_a_fork}.get(fate, newest[:-9])
        )
        if fate == "missing":
            summary.unlink()
        elif fate != "older":
            with pytest.raises(IntegrityError, match=r"ledger\.sum"):
                verified(enforcer)
        await enforcer.start()
        assert await objections_of(enforcer, "ann") == ["marketing"]
    assert verified(enforcer).ledger_entries


async def test_a_summary_does_not_stand_in_for_a_ledger_that_was_cut(tmp_path):
    file = tmp_path / "ledger" / "ledger.bin"
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        before = file.read_bytes()
        await (await enforcer.connect("app"))("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        await enforcer.stop()
        file.write_bytes(before)
        with pytest.raises(StartError, match="restore the newest ledger"):
            await enforcer.start()


async def test_a_summary_that_a_fault_of_ours_made_wrong_is_found(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await (await enforcer.connect("app"))("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        enforcer.store.ledger.rewind(enforcer.store.addresses.pseudonym(b"ann"), None)
    with pytest.raises(IntegrityError, match="not what the ledger adds up to"):
        verified(enforcer)


def test_a_person_who_was_erased_with_a_block_and_a_hold_takes_under_120_bytes():
    chance = random.Random(0)
    people = 20_000
    holds = [["bill:*", None]]
    state = LedgerState()
    for number in range(people):
        time = 1_800_000_000_000_000 + number
        # Few buckets, each as full as with a million people.
        owner = bytes([chance.randrange(4)]) + chance.randbytes(11)
        event = {"version": time, "time": time, "owner": owner, "request": None}
        state.apply(event | {"kind": "consent", "verb": "OBJECT", "items": ["marketing"], "retention": 0})
        state.apply(event | {"kind": "erase", "holds": holds, "blockedUntil": time + 10**9})
    assert state.consent(owner).blocked_until == time + 10**9 and state.erasures.version(owner) == time
    assert state.size_bytes < 120 * people
