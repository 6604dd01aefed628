"""The logs of former enforcers are archived and retired like the live log."""

import json

import pytest

from gdpruler.audit.closed_upkeep import ClosedLogUpkeep
from gdpruler.audit.entries import Search
from gdpruler.audit.verification import verify_log
from gdpruler.buckets.folder import FolderBucket
from tests.backup.test_accidents import ask, change_spec, store, warnings
from tests.support.logs import KEY, KEYRING, found, now, running, segments, write
from tests.support.servers import eventually

HOUR_US = 3_600_000_000


async def reads(log):
    pages = log.search_with_closed(Search(entity="recommender"))
    return sum([len(page) async for page in pages])


async def close_a_log(folder, start_us):
    """Write a segment with five reads in each of four hours."""
    for hour in range(4):

        def clock(instant_us=start_us + hour * HOUR_US):
            return instant_us

        async with running(folder, now=clock, origin="gdpruler.io/shop/1") as log:
            await write(log, 1, clock=clock)


async def test_a_closed_log_verifies_and_is_searched_at_each_stage_of_its_retirement(tmp_path):
    folder = tmp_path / "removed/former"
    (tmp_path / "archive").mkdir()
    bucket = FolderBucket(tmp_path / "archive")
    start_us = now()
    await close_a_log(folder, start_us)
    final_checkpoint = (folder / "checkpoint").read_bytes()
    troubles = []
    hours = 3

    async with running(tmp_path / "log", retention_ms=10 * HOUR_US // 1000) as log:
        log.use_archive(lambda: bucket)
        upkeep = ClosedLogUpkeep(log, KEYRING, lambda: start_us + int(hours * HOUR_US), troubles.append)
        for hours, kept in [(3, 4), (11.5, 2), (12.5, 1)]:  # noqa: B007
            await upkeep.run_once()
            assert (len(segments(folder)), len(bucket.list(""))) == (1, kept - 1)
            assert await reads(log) == 5 * kept
            assert verify_log(folder, KEY, final_checkpoint, bucket).retired_segments == 4 - kept
        hours = 13.5
        await upkeep.run_once()
        assert not list(folder.parent.iterdir()) and await reads(log) == 0
        retirements = await found(log, operations=frozenset({"retire-segments"}))
        assert [entry.context.details["log"] for entry in retirements] == ["former"] * 3
    assert set(troubles) == {None}


async def test_a_closed_log_with_a_damaged_end_stays_as_evidence(tmp_path):
    folder = tmp_path / "removed/former"
    await close_a_log(folder, now())
    last = max(folder.glob("*.seg"))
    last.write_bytes(last.read_bytes()[:-30])
    async with running(tmp_path / "log", retention_ms=HOUR_US // 1000) as log:
        upkeep = ClosedLogUpkeep(log, KEYRING, lambda: now() + 100 * HOUR_US, lambda trouble: None)
        for _ in range(2):
            await upkeep.run_once()
    assert list(folder.glob("*.seg")) == [last]


@pytest.mark.slow
def test_a_restored_store_archives_and_retires_the_old_stores_log(tmp_path):
    place = {"path": str(tmp_path / "bucket")}
    archive = tmp_path / "archive"
    for folder in (tmp_path / "bucket", archive):
        folder.mkdir()
    with store(tmp_path / "old", backup={"to": place}, audit={"segmentSize": "4Ki"}) as old:
        client = old.client("shop-api")
        client.set("bob:a", 1)
        client.mset({f"alice:{number}": 1 for number in range(1000)})
        eventually(lambda: client.set("alice:0", 2) and len(list((old.data / "audit").glob("*.seg"))) > 1)
        ask(old, "GDPR.BACKUP", "CREATE")

    with store(tmp_path / "new", old, restoreFrom=place, audit={"archive": {"path": str(archive)}}) as new:
        (closed,) = (new.data / "removed").iterdir()
        eventually(lambda: len(list(closed.glob("*.seg"))) == 1, 10)
        entries = new.client("shop-api").execute_command("GDPR.QUERY", 'query(getLogs("bob:a"))')
        assert [json.loads(entry)["operation"] for entry in entries] == ["set"]
        key = (new.data / "keys/audit.pub").read_text().strip()
        assert verify_log(closed, key, archive=FolderBucket(archive)).segments > 1
        copies = list(archive.rglob("*.seg"))

        change_spec(new, audit={"archive": {"path": str(archive)}, "retention": "1s"})
        eventually(lambda: not list(closed.parent.iterdir()))
        assert not any(copy.exists() for copy in copies) and warnings(new) == {}
