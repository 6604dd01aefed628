"""Crashes, a full or slow disk, and retention."""

import asyncio
import shutil
import threading
from dataclasses import replace

import pytest

from gdpruler.audit import flusher, shedding
from gdpruler.audit.catalog import Retired
from gdpruler.audit.checkpoints import open_checkpoint
from gdpruler.audit.disk import Disk
from gdpruler.audit.entries import Context
from gdpruler.audit.verification import LogFaults, verify_log
from gdpruler.audit.witness import check_successor
from gdpruler.errors import Unavailable
from tests.support import logs
from tests.support.logs import KEY, READ, digest, found, owner, run_once, running, segments, write

DAY = 86_400_000_000


def operations(entries):
    return [entry.context.operation for entry in entries if entry.context.role == "system"]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
def crashed(tmp_path):
    """A folder as kill -9 leaves it, with a last batch that no checkpoint covers."""

    async def scenario():
        async with running(tmp_path / "live") as log:
            await write(log, 2)
            await log.flush(checkpoint=True)
            checkpoint = log.checkpoint()
            await write(log, 1)
            await log.flush()
            shutil.copytree(tmp_path / "live", tmp_path / "crashed", ignore=shutil.ignore_patterns(".*"))
            (tmp_path / "crashed/checkpoint").write_bytes(checkpoint)

    asyncio.run(scenario())
    return tmp_path / "crashed"


@pytest.mark.parametrize("zero_filled", [False, True])
def test_a_torn_last_write_is_recovered_and_is_no_tampering(crashed, zero_filled):
    *whole, last = logs.frames(segments(crashed)[0])
    for kept in [0, 1, 4, 9, 13, 50, len(last) - 5]:
        copy = shutil.copytree(crashed, crashed.with_name(f"torn{kept}"))
        torn = last[:kept].ljust(len(last) if zero_filled else 0, b"\0")
        segments(copy)[0].write_bytes(b"".join(whole) + torn)
        assert verify_log(copy, KEY).torn_bytes == len(torn)
        assert run_once(copy).faults == []
        entries = logs.entries_of(copy)
        assert operations(entries) == ["start", "gap", "start", "stop", "start"]
        assert len([entry for entry in entries if entry.key]) == 10
        assert entries[11].context.details["tornBytes"] == len(torn)
        assert verify_log(copy, KEY).torn_bytes == 0


def test_whole_batches_past_the_checkpoint_are_kept(crashed):
    assert verify_log(crashed, KEY).uncovered_batches == 1
    assert len([entry for entry in logs.entries_of(crashed) if entry.key]) == 15


def test_a_crash_before_any_single_write_is_recovered_with_a_gap(tmp_path, monkeypatch):
    copies, acknowledged, clock = [], [0], [10**15]

    def copying(method):
        def step(disk, *arguments):
            copies.append((shutil.copytree(disk.folder, tmp_path / f"copy{len(copies)}"), acknowledged[0]))
            return method(disk, *arguments)

        return step

    async def scenario():
        options = {"segment_bytes": 900, "now": lambda: clock[0], "retention_ms": DAY // 1000}
        async with running(tmp_path / "live", **options) as log:
            for batch in range(12):
                clock[0] += DAY // 5
                log.pending.add(clock[0], READ, digest(batch), owner(batch))
                await log.flush(checkpoint=batch % 2 == 1)
                acknowledged[0] = batch + 1
            assert log.status()["retiredSegments"]

    with monkeypatch.context() as patch:
        for name in ["write", "write_checkpoint", "remove_before"]:
            patch.setattr(Disk, name, copying(getattr(Disk, name)))
        asyncio.run(scenario())
    # The last copy is from after the closing batch, which is a clean stop.
    for copy, count in copies[:-1]:
        had_started = bool(segments(copy))
        assert run_once(copy).faults == []
        entries = logs.entries_of(copy)
        assert ("gap" in operations(entries)) == had_started
        assert count == 0 or owner(count - 1) in {entry.owner for entry in entries}
        verify_log(copy, KEY)


def test_a_full_disk_refuses_and_then_loses_nothing(tmp_path):
    async def scenario(folder):
        async with running(folder) as log:
            await write(log, 1)
            ballast = logs.fill(folder)
            with pytest.raises(Unavailable, match="No space left"):
                await write(log, 1, size=2000)
            assert not log.status()["writable"]
            log.pending.add(logs.now(), READ, digest("while full"), owner(1))
            with pytest.raises(Unavailable):
                await found(log)
            ballast.unlink()
            await until(lambda: log.state.writable)
            entries = await found(log)
            assert (len(entries), operations(entries)) == (2007, ["start"])

    with logs.small_disk(tmp_path / "audit") as folder:
        asyncio.run(scenario(folder))
        assert verify_log(folder, KEY).uncovered_batches == 0


def test_a_start_on_a_full_disk_waits_and_counts_what_it_cannot_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(shedding, "MOST_WAITING_ENTRIES", 100)

    async def scenario(folder):
        ballast = logs.fill(folder)
        async with running(folder) as log:
            assert not log.state.writable
            denial = Context("while-full", "processor", "get", allowed=False, reason="not_shared")
            for row in range(300):
                log.pending.add(logs.now(), denial, digest(row), owner(1))
            await asyncio.sleep(0.3)
            ballast.unlink()
            await until(lambda: log.state.writable)
            entries = await found(log)
            assert entries[-1].context.operation == "gap"
            kept = [entry for entry in entries if entry.key and entry.context.entity == "while-full"]
            assert entries[-1].context.details["lost"] + len(kept) == 300

    with logs.small_disk(tmp_path / "audit") as folder:
        run_once(folder, 1)
        asyncio.run(scenario(folder))
        verify_log(folder, KEY)


def test_retention_frees_a_full_disk(tmp_path):
    clock = [10**15]

    async def scenario(folder):
        async with running(folder, segment_bytes=20_000, now=lambda: clock[0]) as log:
            await write(log, 10, size=2000, clock=lambda: clock[0])
            logs.fill(folder)
            clock[0] += 2 * DAY
            with pytest.raises(Unavailable):
                await write(log, 1, size=2000, clock=lambda: clock[0])
            log.configure(replace(log.settings, retention_ms=DAY // 1000))
            await until(lambda: log.state.writable)

    with logs.small_disk(tmp_path / "audit") as folder:
        asyncio.run(scenario(folder))
        assert verify_log(folder, KEY).retired_segments


def test_a_disk_that_hangs_first_holds_replies_and_then_refuses(tmp_path, monkeypatch):
    answers, write_now = threading.Event(), Disk.write
    monkeypatch.setattr(flusher, "STALL_SECONDS", 1.0)

    async def scenario():
        async with running(tmp_path) as log:
            monkeypatch.setattr(Disk, "write", lambda *arguments: answers.wait(30) and write_now(*arguments))
            writing = asyncio.ensure_future(write(log, 1))
            await until(lambda: log.state.lagging)
            with pytest.raises(Unavailable, match="does not answer"):
                await writing
            answers.set()
            await until(lambda: log.state.writable and not log.state.lagging)
            assert len(await found(log)) == 6

    asyncio.run(scenario())


def test_a_doubted_clock_retires_nothing(tmp_path):
    run_once(tmp_path, 1)
    options = {"now": lambda: logs.now() + 100 * DAY, "retention_ms": DAY // 1000}
    assert run_once(tmp_path, trusted_now=logs.now, **options).status()["retiredSegments"] == 0
    assert run_once(tmp_path, **options).status()["retiredSegments"] == 1


def test_retention_keeps_verification_and_proofs_whole(tmp_path):
    clock, notes = [10**15], []

    async def scenario():
        async with running(tmp_path, now=lambda: clock[0], retention_ms=3 * DAY // 1000) as log:
            for _ in range(10):
                clock[0] += DAY
                await write(log, 3, clock=lambda: clock[0])
                await log.flush(checkpoint=True)
                notes.append(log.checkpoint())
            entries = await found(log)
            assert "retire-segments" in operations(entries)
            assert len([entry for entry in entries if entry.key and entry.time >= clock[0] - 3 * DAY]) == 60
            assert entries[0].time >= clock[0] - 5 * DAY
            check_successor(notes[-3], *await log.prove(open_checkpoint(notes[-3], KEY).size), KEY)
            with pytest.raises(Retired):
                await log.prove(open_checkpoint(notes[0], KEY).size)

    asyncio.run(scenario())
    assert verify_log(tmp_path, KEY, notes[-3]).retired_segments >= 5
    assert run_once(tmp_path, witnessed=notes[-3]).faults == []
    with pytest.raises(LogFaults, match="older than the log retention"):
        verify_log(tmp_path, KEY, notes[0])
    segments(tmp_path)[0].unlink()
    with pytest.raises(LogFaults, match="the segment is missing"):
        verify_log(tmp_path, KEY)
