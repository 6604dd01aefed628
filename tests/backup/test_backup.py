"""Backups of a serving store, and what a restore makes of them."""

import asyncio
import json
import os
import random
import shutil
from pathlib import Path

import pytest

from gdpruler.audit.notes import verifier_key
from gdpruler.audit.verification import verify_log
from gdpruler.backup import ledger_copy, snapshot
from gdpruler.backup.restore import RestoredShard
from gdpruler.buckets.folder import FolderBucket
from gdpruler.errors import GdprulerError, StartError
from gdpruler.keyring import Keyring
from gdpruler.monitor.maintenance import backups
from gdpruler.runtime import assembly
from gdpruler.runtime.restoring import restore_store
from tests.support.inprocess import ManualClock, Running, ask, bundle_of, running, until

RESOURCES = {
    ("DataController", "app"): {"purposes": ["orders"]},
    ("DataProcessor", "mailer"): {"purposes": ["orders"]},
    ("DataPolicy", "all"): {
        "keys": ["{owner}:*"],
        "owner": {"from": "key"},
        "purposes": ["orders"],
        "share": ["mailer"],
    },
}


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "COPY_SECONDS", 0.05)
    monkeypatch.setattr(backups, "FIRST_RETRY_SECONDS", 0.1)
    (tmp_path / "bucket").mkdir()
    return {"path": str(tmp_path / "bucket")}


async def restored(old, folder, place, name=None, rehearsal=False, **store):
    new = Running(folder, "rocksdb", bundle_of(RESOURCES, **store))
    new.keyring, new.clock = old.keyring, ManualClock(old.clock.trusted + 1000)
    bucket = FolderBucket(Path(place["path"]))
    await restore_store(new.settings, new.keyring, bucket, name, RestoredShard(), rehearsal=rehearsal)
    await new.start()
    await new.store.catalog.indexed()
    return new


def flip_a_bit(file, at=40):
    content = bytearray(file.read_bytes())
    content[at] ^= 1
    file.write_bytes(content)


def status(store):
    return store.monitor.status.of_enforcer()["backups"]


async def test_a_restore_has_the_backups_records_under_the_newest_ledger(tmp_path, backend, place):
    async with running(tmp_path / "old", backend, RESOURCES, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("MSET", "alice:name", "Alice Liddell", "bob:name", "Bob", "carol:name", "Carol")
        await app("RPUSH", "bob:list", *range(5000))
        assert (await ask(app, "GDPR.BACKUP", "CREATE", "first"))["records"] == 4
        assert "already" in await app("GDPR.BACKUP", "CREATE", "first")
        assert await (await old.connect("mailer"))("GDPR.BACKUP", "CREATE") == "NOPERM role"
        await app("SET", "bob:later", "lost")
        await old.apply(bundle_of(RESOURCES))  # no manifest names the place any more
        await old.restart()
        app = await old.connect("app")
        await app("GDPR.ERASE", "alice")
        await app("GDPR.CONSENT", "carol", "UNSHARE", "mailer")
    stored = b"".join(path.read_bytes() for path in (tmp_path / "bucket").rglob("*") if path.is_file())
    assert b"Liddell" not in stored and b"alice" not in stored

    new = await restored(old, tmp_path / "new", place)
    try:
        app, mailer = await new.connect("app"), await new.connect("mailer")
        assert await app("MGET", "alice:name", "bob:name", "bob:later") == [None, b"Bob", None]
        assert await app("LRANGE", "bob:list", 0, -1) == [b"%d" % number for number in range(5000)]
        assert (await mailer("GET", "carol:name")).startswith("NOPERM")
        entries = await app("GDPR.QUERY", 'query(getLogs("bob:name"))')
        assert [json.loads(entry)["operation"] for entry in entries] == ["mset", "mget"]
        await app("GDPR.ERASE", "bob")
    finally:
        await new.stop()
    for log in (tmp_path / "new/audit", *(tmp_path / "new/removed").iterdir()):
        verify_log(log, verifier_key(old.keyring))

    again = await restored(old, tmp_path / "again", place, rehearsal=True, backup={"to": place})
    try:
        app = await again.connect("app")
        assert await app("MGET", "bob:name", "carol:name") == [None, b"Carol"]
        await app("GDPR.ERASE", "carol")
        assert "rehearsal" in await app("GDPR.BACKUP", "CREATE", "trial")
    finally:
        await again.stop()
    last = await restored(old, tmp_path / "last", place)
    try:
        assert await (await last.connect("app"))("GET", "carol:name") == b"Carol"
    finally:
        await last.stop()


async def test_a_backup_under_load_is_of_one_instant(tmp_path, backend, place, monkeypatch):
    monkeypatch.setattr(snapshot, "PIECE_BYTES", 2000)
    random_, accounts = random.Random(15), [f"bank:{number}" for number in range(600)]
    async with running(tmp_path / "old", backend, RESOURCES, backup={"to": place}) as old:
        app, teller = await old.connect("app"), await old.connect("app")
        await app("MSET", *(word for account in accounts for word in (account, 100)))
        await app("ZADD", "bank:ranks", *(word for number in range(3000) for word in (number, number)))
        copying, moves = asyncio.ensure_future(ask(app, "GDPR.BACKUP", "CREATE")), 0
        while not copying.done():
            moves += 1
            payer, payee = random_.sample(accounts, 2)
            steps = [("DECRBY", payer, 7), ("INCRBY", payee, 7), ("INCR", "bank:moves")]
            steps += [("ZPOPMIN", "bank:ranks", 40), ("ZADD", "bank:ranks", 10**6 + moves, f"new{moves}")]
            for step in (("MULTI",), *steps, ("EXEC",)):
                await teller(*step)
    assert list((tmp_path / "bucket").rglob("*-changes-*")), "nothing was written meanwhile"
    new = await restored(old, tmp_path / "new", place)
    try:
        app = await new.connect("app")
        assert sum(map(int, await app("MGET", *accounts))) == 60_000
        ranks = await app("ZRANGE", "bank:ranks", 0, -1)
        assert ranks[-1] == b"new" + await app("GET", "bank:moves")
        assert len(ranks) == await app("ZCARD", "bank:ranks") and not new.store.catalog.damaged_count
    finally:
        await new.stop()


def names_below(folder):
    """Return every name in the tree. `rglob` would fail on a folder that is deleted meanwhile."""
    return {name for _, folders, files in os.walk(folder) for name in folders + files}


async def test_the_schedule_keeps_its_newest_and_a_resource_runs_once(tmp_path, place):
    resources, plan = RESOURCES | {("Backup", "ticket"): {}}, {"to": place, "schedule": "@daily", "keep": 2}
    async with running(tmp_path / "old", "rocksdb", resources, backup=plan) as old:
        app, names = await old.connect("app"), []
        for _ in range(3):
            await until(lambda: (last := status(old)["lastScheduled"]) and last["name"] not in names)
            names.append(status(old)["lastScheduled"]["name"])
            await app("SET", f"bob:{len(names)}", 1)
            old.clock.advance(86_400 if len(names) < 3 else 0)
        await until(lambda: names[0] not in names_below(tmp_path / "bucket"))
        await old.restart()
        await until(lambda: status(old)["requested"])
        assert status(old)["requested"]["ticket"]["records"] == 0
        listed = (await ask(await old.connect("app"), "GDPR.BACKUP", "LIST"))["backups"]
        assert [each["name"] for each in listed] == ["ticket", *names[1:]]

        await old.apply(old.bundle.model_copy(update={"has_lost_data": True}))
        for _ in range(2):
            old.clock.advance(86_400)
            await until(lambda: (last := status(old)["lastScheduled"]) and last["name"] not in names)
            names.append(status(old)["lastScheduled"]["name"])
        listed = (await ask(await old.connect("app"), "GDPR.BACKUP", "LIST"))["backups"]
        assert [each["name"] for each in listed] == ["ticket", *names[1:]]


async def test_a_place_that_is_away_is_reported_and_caught_up_with(tmp_path, place):
    bucket, away = tmp_path / "bucket", tmp_path / "away"
    async with running(tmp_path / "old", "rocksdb", RESOURCES, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("SET", "alice:a", 1)
        await app("GDPR.BACKUP", "CREATE")
        assert "still has the backup" in await app("GDPR.BACKUP", "FORGET", place["path"])
        bucket.rename(away)
        assert (await ask(app, "GDPR.ERASE", "alice"))["erased"] == 1
        await old.apply(bundle_of(RESOURCES | {("Backup", "next"): {}}, backup={"to": place}))
        await until(lambda: status(old)["ledgerTrouble"] and status(old)["failure"])
        assert set((await ask(app, "GDPR.STATUS"))["warnings"]) == {"LedgerNotCopied", "BackupFailing"}
        away.rename(bucket)
        await until(lambda: not (status(old)["ledgerTrouble"] or status(old)["failure"]))
        shutil.rmtree(bucket)
        assert await ask(app, "GDPR.BACKUP", "FORGET", place["path"]) == {"ledgerCopiedTo": []}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("other keys", "are these the keys"),
        ("retired generation", "key generation 1"),
        ("changed records", "is not what the backup wrote"),
        ("changed manifest", "the manifest"),
        ("changed ledger", "is damaged"),
        ("gap in the ledger", "lacks entries"),
        ("cut ledger", "lacks entries"),
        ("no ledger", "lacks entries"),
    ],
)
async def test_a_backup_that_is_not_whole_starts_no_store(tmp_path, place, fault, cause):
    bucket = tmp_path / "bucket"
    async with running(tmp_path / "old", "rocksdb", RESOURCES, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("MSET", "alice:a", 1, "bob:a", 2)
        await app("GDPR.BACKUP", "CREATE")
        for owner in ("alice", "bob"):
            await app("GDPR.ERASE", owner)
            await old.enforcer.parts.ledger_copies.finish()
    ledger = sorted(bucket.rglob("ledger/*"))
    if fault == "other keys":
        old.keyring = Keyring.create("test")
    elif fault == "retired generation":
        old.keyring = old.keyring.rotated().without(1)
    elif "changed" in fault:
        pattern = {"changed records": "*-records-*", "changed manifest": "manifests/*"}.get(fault)
        for file in [min(bucket.rglob(pattern))] if pattern else ledger[-2:]:
            flip_a_bit(file)
    else:
        # Each piece is followed by its twin.
        for file in {"no ledger": ledger, "gap in the ledger": ledger[-4:-2], "cut ledger": ledger[-2:]}[
            fault
        ]:
            file.unlink()
    with pytest.raises(GdprulerError, match=cause):
        await restored(old, tmp_path / "new", place)
    if fault == "changed records":
        with pytest.raises(StartError, match="cut short"):
            await Running(tmp_path / "new", "rocksdb", old.bundle).start()


def as_an_earlier_release_left_it(bucket):
    for file in [*bucket.rglob("*.twin"), *bucket.rglob("marks/*")]:
        file.unlink()


async def test_a_damaged_piece_with_no_twin_is_passed_over_only_before_a_whole_copy(tmp_path, place):
    bucket = tmp_path / "bucket"
    async with running(tmp_path / "old", "rocksdb", RESOURCES, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("MSET", "alice:a", 1, "bob:a", 2)
        await app("GDPR.BACKUP", "CREATE")
        await app("GDPR.ERASE", "alice")
    as_an_earlier_release_left_it(bucket)
    flip_a_bit(max(bucket.rglob("ledger/*")))
    with pytest.raises(StartError, match="no whole copy of the ledger follows it"):
        await restored(old, tmp_path / "refused", place)

    await old.start()  # with no mark, it copies the whole ledger
    await old.stop()
    as_an_earlier_release_left_it(bucket)
    new = await restored(old, tmp_path / "new", place, backup={"to": place})
    try:
        app = await new.connect("app")
        assert await app("MGET", "alice:a", "bob:a") == [None, b"2"]
        assert (await ask(app, "GDPR.BACKUP", "VERIFY"))["faults"]
        await ask(app, "GDPR.BACKUP", "CREATE", "healing")
        assert not (await ask(app, "GDPR.BACKUP", "VERIFY"))["faults"]
        assert len(list(bucket.rglob("damaged/*"))) == 1
    finally:
        await new.stop()


async def test_a_start_copies_only_new_entries_and_small_pieces_are_merged(tmp_path, place, monkeypatch):
    bucket = tmp_path / "bucket"
    owners = [f"person{number}" for number in range(6)]
    async with running(tmp_path / "old", "rocksdb", RESOURCES, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("MSET", "bob:a", 2, *(word for owner in owners for word in (f"{owner}:a", 1)))
        await app("GDPR.BACKUP", "CREATE")
        await old.stop()
        before = set(bucket.rglob("ledger/*"))
        await old.start()
        await old.enforcer.parts.ledger_copies.finish()
        assert set(bucket.rglob("ledger/*")) == before

        monkeypatch.setattr(ledger_copy, "MOST_PIECES", len(owners) - 1)
        app = await old.connect("app")
        for owner in owners:
            await app("GDPR.ERASE", owner)
        await until(lambda: len(set(bucket.rglob("ledger/*")) - before) == 2)
    new = await restored(old, tmp_path / "new", place)
    try:
        assert await (await new.connect("app"))("KEYS", "*") == [b"bob:a"]
    finally:
        await new.stop()


async def test_backups_that_were_moved_are_still_the_stores_own_and_get_its_erasures(tmp_path, place):
    async with running(tmp_path / "old", "rocksdb", RESOURCES, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("MSET", "alice:a", 1, "bob:a", 2)
        await app("GDPR.BACKUP", "CREATE")
        moved = {"path": str(shutil.copytree(tmp_path / "bucket", tmp_path / "moved"))}
        await old.apply(bundle_of(RESOURCES, backup={"to": moved}))
        assert (await ask(app, "GDPR.ERASE", "alice"))["caveats"] == []
        assert (await ask(app, "GDPR.STATUS"))["warnings"] == {}
    new = await restored(old, tmp_path / "new", moved)
    try:
        assert await (await new.connect("app"))("MGET", "alice:a", "bob:a") == [None, b"2"]
    finally:
        await new.stop()


async def test_a_restore_never_goes_over_a_store(tmp_path, place):
    async with running(tmp_path / "old", "rocksdb", RESOURCES, backup={"to": place}) as old:
        await (await old.connect("app"))("GDPR.BACKUP", "CREATE")
    with pytest.raises(StartError, match="holds a store already"):
        await restored(old, tmp_path / "old", place)
    shutil.copytree(tmp_path / "old/db", tmp_path / "new/db")
    with pytest.raises(StartError, match="the engine holds"):
        await restored(old, tmp_path / "new", place)
