"""What the run against the model does not draw: large collections, changed limits, damage and backups."""

import asyncio

import pytest

from gdpruler.storage.engines.interface import answer
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.setups import backend_of, limits_of, setups
from tests.support.stores import connections, resources

BY_KEY = {"keys": ["own:{owner}"], "owner": {"from": "key"}}
BOARD = {"items": {"owner": {"from": "name"}}}


@pytest.mark.parametrize("setup", setups("rocksdb-none", slow=["late-few"]))
async def test_a_large_key_expires_item_by_item_and_each_person_is_in_the_breach_report(tmp_path, setup):
    people = [f"fan{number}" for number in range(1500)]
    with backend_of(tmp_path, setup) as backend:
        async with running(tmp_path, backend, resources(board=BOARD), limits=limits_of(setup)) as enforcer:
            app, worker = await connections(enforcer, "app worker")
            await app("SADD", "board:a", "ann", *people)
            await app("GDPR.CONSENT", "ann", "RESTRICT")
            assert await worker("EXPIRE", "board:a", 10) == 1
            enforcer.clock.advance(11)
            await enforcer.restart()
            app, ann, dpa = await connections(enforcer, "app ann dpa")
            assert await ann("SMEMBERS", "board:a") == [b"ann"]
            assert (await app("SCARD", "board:a"), await app("TTL", "board:a")) == (1, -1)
            report = await ask(dpa, "GDPR.REPORT", "BREACH", "worker", "IDS", *people)
            assert {row["owner"] for row in report["affected"] if row["deletes"]} == set(people)

            await app("GDPR.CONSENT", "ann", "UNRESTRICT")
            await until(lambda: enforcer.store.catalog.record_count == 0)


async def test_a_key_that_expires_before_its_commit_closes_keeps_a_restricted_item(tmp_path):
    async with running(tmp_path, "rocksdb", resources(board=BOARD)) as enforcer:
        app, worker, ann = await connections(enforcer, "app worker ann")
        await app("SADD", "board:a", "ann", "ben")
        await app("GDPR.CONSENT", "ann", "RESTRICT")
        # Each look at the clock now takes longer than the key has left.
        read_clock = enforcer.clock.now
        enforcer.clock.now = lambda: enforcer.clock.advance(0.002) or read_clock()
        assert await asyncio.gather(worker("PEXPIRE", "board:a", 1), app("SADD", "board:a", "cy")) == [1, 1]
        assert (await ann("SMEMBERS", "board:a"), await app("SMEMBERS", "board:a")) == ([b"ann"], [b"cy"])


@pytest.mark.parametrize(("later", "is_kept"), [("1h", False), ("50s", False), (None, False), ("100s", True)])
async def test_a_shorter_max_age_applies_to_stored_data_and_a_longer_one_extends_nothing(
    tmp_path, later, is_kept
):
    def limited(max_age):
        limit = {"maxAge": max_age} if max_age else {}
        return resources(own=BY_KEY | limit, board=BOARD | limit)

    async with running(tmp_path, "rocksdb", limited("100s")) as enforcer:
        app = await enforcer.connect("app")
        for number in range(2):
            await app("SET", "own:ann", number)
            await app("ZADD", "board:a", number, "ann")
            enforcer.clock.advance(40)
        await app("ZADD", "board:a", 1, "ben")
        await enforcer.apply(bundle_of(limited(later)))
        await enforcer.restart()
        enforcer.clock.advance(0 if later in ("50s", "100s") else 21)
        app = await enforcer.connect("app")
        assert await app("EXISTS", "own:ann") == is_kept
        assert await app("ZRANGE", "board:a", 0, -1) == [b"ann"] * is_kept + [b"ben"]


async def test_data_from_before_a_max_age_counts_from_its_last_write_and_cannot_move_away_from_it(tmp_path):
    free = {"keys": ["free:{owner}"], "owner": {"from": "key"}}
    async with running(tmp_path, "rocksdb", resources(own=BY_KEY, free=free)) as enforcer:
        app = await enforcer.connect("app")
        await app("SET", "own:ann", 1)
        await enforcer.apply(bundle_of(resources(own=BY_KEY | {"maxAge": "100s"}, free=free)))
        enforcer.clock.advance(90)
        await app("SET", "own:ann", 2)
        assert await app("RENAME", "own:ann", "free:ann") == "NOPERM rule"
        enforcer.clock.advance(11)
        assert await app("GET", "own:ann") is None


async def test_a_receipt_and_an_export_say_damaged_while_a_record_s_owner_cannot_be_told(tmp_path):
    async with running(tmp_path, "rocksdb", resources(own=BY_KEY)) as enforcer:
        app = await enforcer.connect("app")
        await app("SET", "own:ann", 1)
        stored = await enforcer.stored()
        await answer(enforcer.store.engine.write, {key: blob[:30] for key, blob in stored.items()}, [])
        await enforcer.restart()
        app = await enforcer.connect("app")
        for request in ("GDPR.EXPORT", "GDPR.ERASE"):
            assert "damaged" in (await ask(app, request, "ann"))["caveats"]
        await app("DEL", "own:ann")
        assert "damaged" not in (await ask(app, "GDPR.ERASE", "ann"))["caveats"]


async def test_a_backup_shows_no_value_that_is_stored_in_the_clear(tmp_path):
    plan = {"to": {"path": str(tmp_path / "bucket")}}
    async with running(tmp_path, "rocksdb", resources(own=BY_KEY), backup=plan) as enforcer:
        ann, app = await connections(enforcer, "ann app")
        await ann("GDPR.QUERY", 'query(put("own:ann", "readable-canary")) & encryption(false)')
        ((address, blob),) = [
            row for row in (await enforcer.stored()).items() if b"readable-canary" in row[1]
        ]
        (tmp_path / "bucket").mkdir(exist_ok=True)
        assert b'"records": 1' in await app("GDPR.BACKUP", "CREATE", "one")
        files = [file.read_bytes() for file in (tmp_path / "bucket").rglob("*") if file.is_file()]
        assert any(address in file for file in files) and not any(
            b"readable-canary" in file for file in files
        )

        await answer(
            enforcer.store.engine.write, {address: enforcer.store.upkeep.fit_for_backup(address, blob)}, []
        )
        await enforcer.restart()
        assert await (await enforcer.connect("app"))("GET", "own:ann") == b"readable-canary"


async def test_a_breach_report_counts_each_request_and_each_person_once(tmp_path):
    policies = resources(own=BY_KEY | {"dataCategories": ["contact"]}, board=BOARD)
    async with running(tmp_path, "rocksdb", policies) as enforcer:
        app, worker, dpa = await connections(enforcer, "app worker dpa")
        await app("MSET", "own:ann", 1, "own:d81", 1)
        await app("GDPR.ALIAS", "ann", "d81")
        await app("SADD", "board:a", "ben", "cy")
        await app("SADD", "board:b", "di")
        for request in (
            "MGET own:ann own:d81",
            "SMEMBERS board:a",
            "SMEMBERS board:a",
            "RENAME board:a board:b",
        ):
            assert not isinstance(await worker(*request.split()), str)
        report = await ask(dpa, "GDPR.REPORT", "BREACH", "worker")
        assert any("1 person, shown here by #" in caveat for caveat in report["caveats"])
        report = await ask(dpa, "GDPR.REPORT", "BREACH", "worker", "SINCE", "1d", "IDS", "di", "eve")
    rows = {row["owner"]: row for row in report["affected"]}
    assert rows.keys() == {None, "ann", "ben", "cy", "di"} and report["totals"]["owners"] == 4
    assert [rows["ann"][name] for name in ("aliases", "keys", "dataCategories", "reads")] == [
        ["d81"],
        ["own:ann", "own:d81"],
        ["contact"],
        2,
    ]
    assert (rows["di"]["deletes"], rows["di"]["writes"]) == (1, 0) and "board:b" in rows["cy"]["keys"]
    assert (report["records"], report["reads"]) == (3, 5)  # RENAME reads its source


@pytest.mark.parametrize("swap", ["RENAME board:new board:a", "ZUNIONSTORE board:a 1 board:new"])
async def test_an_item_keeps_its_age_when_its_collection_is_rebuilt(tmp_path, swap):
    async with running(tmp_path, "rocksdb", resources(board=BOARD | {"maxAge": "100s"})) as enforcer:
        app = await enforcer.connect("app")
        await app("ZADD", "board:a", 1, "ann")
        enforcer.clock.advance(60)
        await app("ZADD", "board:new", 2, "ann", 3, "ben")
        await app(*swap.split())
        assert await app("ZRANGE", "board:a", 0, -1) == [b"ann", b"ben"]
        enforcer.clock.advance(60)
        assert await app("ZRANGE", "board:a", 0, -1) == [b"ben"]


async def test_a_breach_report_follows_an_end_that_is_pending_renamed_or_taken_back(tmp_path):
    async with running(tmp_path, "rocksdb", resources(board=BOARD)) as enforcer:
        app, worker, dpa = await connections(enforcer, "app worker dpa")

        async def deleted_and_pending():
            report = await ask(dpa, "GDPR.REPORT", "BREACH", "worker", "IDS", "ann", "ben")
            deleted = {row["owner"] for row in report["affected"] if row["deletes"]} - {None}
            return deleted, any("no expiry yet" in caveat for caveat in report["caveats"])

        await app("SADD", "board:a", "ben")
        await worker("EXPIRE", "board:a", 100)
        assert await deleted_and_pending() == (set(), True)
        await app("PERSIST", "board:a")
        await app("EXPIRE", "board:a", 5)
        await app("SADD", "board:b", "ann")
        await worker("EXPIRE", "board:b", 5)
        await worker("RENAME", "board:b", "board:c")
        enforcer.clock.advance(6)
        await until(lambda: enforcer.store.catalog.record_count == 0)
        assert await deleted_and_pending() == ({"ann"}, False)


async def test_ids_that_an_erasure_has_parted_stay_one_person_for_what_happened_before(tmp_path):
    async with running(tmp_path, "rocksdb", resources(own=BY_KEY)) as enforcer:
        app, worker, dpa = await connections(enforcer, "app worker dpa")
        await app("MSET", "own:ann", 1, "own:d81", 1)
        await app("GDPR.ALIAS", "ann", "d81")
        await worker("MGET", "own:ann", "own:d81")
        await app("GDPR.ERASE", "ann")
        assert (await ask(dpa, "GDPR.REPORT", "BREACH", "worker"))["totals"]["owners"] == 1
        enforcer.clock.advance(1)
        await app("SET", "own:d81", "of the device's next owner")
        await worker("GET", "own:d81")
        assert (await ask(dpa, "GDPR.REPORT", "BREACH", "worker"))["totals"]["owners"] == 2
