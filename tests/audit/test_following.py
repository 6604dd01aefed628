"""Reading logs on from a cursor, through restarts, rollbacks, restores, retention, archiving and damage."""

import random
import shutil
from dataclasses import replace

import pytest

from gdpruler.audit import archiver
from gdpruler.audit.entries import Search
from gdpruler.audit.following import cursor, reading
from gdpruler.audit.following.cursor import FollowCursor
from gdpruler.audit.following.polling import conclude, poll_enforcer
from gdpruler.buckets.folder import FolderBucket
from gdpruler.errors import IntegrityError
from tests.support import logs
from tests.support.inprocess import until
from tests.support.logs import READ, digest, found, owner, running, segments, write

HOUR_MS = 3_600_000


class Follower:
    def __init__(self, **conditions):
        self.search = Search(**conditions)
        self.cursor = FollowCursor.parse(b"start", "store", None)
        self.entries, self.ids, self.told, self.waiting = [], [], [], []

    async def poll(self, log, name="live", limit=1000):
        bookmarks = self.cursor.bookmarks
        poll = await poll_enforcer(log, name, bookmarks, self.search, limit)
        stretches, bookmarks = conclude(bookmarks, poll)
        text = FollowCursor(cursor.FORMAT, "store", None, bookmarks).text()
        self.cursor = FollowCursor.parse(text.encode(), "store", None)
        self.waiting = poll.waiting
        assert sum(len(stretch.entries) for stretch in stretches) <= limit
        for stretch in stretches:
            self.entries += stretch.entries
            self.ids += stretch.ids
            self.told += [(each.cause, each.first, each.last) for each in stretch.discontinuities]
        return any(stretch.has_more for stretch in stretches)

    async def catch_up(self, log, name="live", limit=1000):
        while await self.poll(log, name, limit):
            pass
        await self.poll(log, name, limit)  # which must add nothing

    @property
    def seen(self):
        return identities(self.entries)


def identities(entries):
    return [(entry.position, entry.time, entry.context.operation) for entry in entries]


def put_back(copy, folder):
    shutil.rmtree(folder)
    shutil.copytree(copy, folder)


@pytest.mark.parametrize("seed", range(6))
async def test_every_entry_comes_once_whatever_the_restarts_and_rollbacks(tmp_path, seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(reading, "READING_SECONDS", chance.choice([0, 2]))
    folder, copy = tmp_path / "log", tmp_path / "copy"
    follower = Follower(owner=owner(1)) if seed % 3 == 0 else Follower()
    for _ in range(8):
        async with running(folder, segment_bytes=1500) as log:
            for _ in range(chance.randrange(4)):
                await write(log, chance.randrange(8))
                if chance.random() < 0.5:
                    await follower.poll(log, limit=chance.choice([1, 7, 1000]))
                if chance.random() < 0.3:
                    shutil.rmtree(copy, ignore_errors=True)
                    await log.flush(checkpoint=True)
                    shutil.copytree(folder, copy)
        if copy.exists() and chance.random() < 0.4:
            put_back(copy, folder)
    async with running(folder) as log:
        await follower.catch_up(log, limit=chance.choice([3, 1000]))
        kept = identities(await found(log, owner=follower.search.owner))
    assert [each for each in follower.seen if each in kept] == kept
    assert len(set(follower.ids)) == len(follower.ids)
    assert {cause for cause, _, _ in follower.told} <= {"rewound"}
    assert follower.told or follower.seen == kept


async def test_an_entry_that_is_not_on_disk_is_not_given(tmp_path):
    follower = Follower()
    with logs.small_disk(tmp_path / "disk") as disk:
        async with running(disk / "log") as log:
            ballast = logs.fill(disk)
            for number in range(3000):
                log.pending.add(logs.now(), READ, digest(number), owner(number))
            await follower.catch_up(log, limit=5000)
            assert [operation for _, _, operation in follower.seen] == ["start"]
            ballast.unlink()
            await until(lambda: log.state.writable)
            await follower.catch_up(log)
            assert follower.seen == identities(await found(log))


async def test_a_rollback_is_named_with_the_first_position_that_is_used_again(tmp_path):
    folder, follower = tmp_path / "log", Follower()
    async with running(folder) as log:
        await write(log, 2)
        await log.flush(checkpoint=True)
        shutil.copytree(folder, tmp_path / "copy")
        await write(log, 2)
        await follower.catch_up(log)
    put_back(tmp_path / "copy", folder)
    async with running(folder) as log:
        await write(log, 9)
        await follower.catch_up(log)
    assert follower.told == [("rewound", 11, None)]
    assert [entry.position for entry in follower.entries] == [*range(21), *range(11, 58)]


@pytest.mark.parametrize("is_ahead", [True, False])
async def test_a_restored_log_is_known_under_its_new_name(tmp_path, is_ahead, monkeypatch):
    monkeypatch.setattr(cursor, "RECENT_SEGMENTS", 8)
    follower = Follower()
    async with running(tmp_path / "old" / "log", segment_bytes=1) as log:
        await write(log, 20)
        await follower.catch_up(log)
        await write(log, 3)
        await log.flush(checkpoint=True)
        shutil.copytree(log.folder, tmp_path / "new" / "removed" / "abc")
        if is_ahead:
            await write(log, 3)
            await follower.catch_up(log)
        old = identities(await found(log))
    assert len(follower.cursor.bookmarks["live"].landmarks) < 18
    async with running(tmp_path / "new" / "log") as log:
        await follower.catch_up(log, "restored")
        assert follower.seen == old + identities(await found(log))
    assert follower.told == [("cut", len(old), None)]
    assert follower.cursor.bookmarks.keys() == {"abc", "restored"}


async def test_a_log_that_has_gone_is_named_once_and_goes_on_if_it_returns(tmp_path):
    follower = Follower()
    async with running(tmp_path / "a" / "log") as first, running(tmp_path / "b" / "log") as second:
        await follower.catch_up(first, "a")
        await follower.catch_up(second, "b")
        assert follower.told == [("gone", 1, None)]
        await write(first, 1)
        await follower.catch_up(first, "a")
    assert [entry.position for entry in follower.entries] == [0, 0, 1, 2, 3, 4, 5]


async def test_the_retention_passes_the_cursor(tmp_path):
    later, behind, in_time = [0], Follower(), Follower()
    async with running(tmp_path / "log", retention_ms=HOUR_MS, now=lambda: logs.now() + later[0]) as log:
        await write(log, 1)
        await behind.catch_up(log)
        await write(log, 3)
        await in_time.catch_up(log)
        later[0] = 2 * HOUR_MS * 1000
        await log.flush(checkpoint=True)
        await until(lambda: log.status()["retiredSegments"])
        for follower in (behind, in_time):
            await follower.catch_up(log)
    assert (behind.told, in_time.told) == ([("retired", 6, 20)], [])
    assert [entry.position for entry in behind.entries] == [*range(6), 21]


async def test_an_archive_that_is_away_is_waited_for_even_where_damage_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(archiver, "RETRY_SECONDS", 0)
    (tmp_path / "archive").mkdir()
    bucket, follower = FolderBucket(tmp_path / "archive"), Follower(on_fault=lambda fault: None)
    async with running(tmp_path / "log") as log:
        await follower.catch_up(log)
        log.use_archive(lambda: bucket)
        log.configure(replace(log.settings, volume_bytes=32 << 10))
        await write(log, 60)
        await log.flush(checkpoint=True)
        await until(lambda: log.status()["archivedSegments"] == log.status()["segments"] - 1)
        await log.archive_all()
        log.use_archive(lambda: None)
        await follower.catch_up(log)
        assert len(follower.entries) == 1 and "archive" in follower.waiting[0]
        log.use_archive(lambda: bucket)
        await follower.catch_up(log)
        assert (follower.seen, follower.told) == (identities(await found(log)), [])


@pytest.mark.parametrize("damage", ["changed", "deleted"])
async def test_damage_stops_a_follower_or_is_named_once(tmp_path, damage):
    async with running(tmp_path / "log", segment_bytes=1500) as log:
        await write(log, 30)
        everything = identities(await found(log))
        file = segments(log.folder)[1]
        if damage == "changed":
            file.write_bytes(logs.flipped(file.read_bytes(), 1400))
        else:
            file.unlink()
        with pytest.raises(IntegrityError, match="0000000002"):
            await Follower().catch_up(log)
        follower = Follower(on_fault=lambda fault: None)
        await follower.catch_up(log, limit=4)
        readable = identities(await found(log, on_fault=lambda fault: None))
    assert follower.seen == readable != everything
    assert follower.told == [("damaged", None, None)]
