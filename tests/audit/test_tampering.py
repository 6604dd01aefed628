"""Each attack on the folder must be found offline, by a search, and again after a restart."""

import asyncio
import shutil

import pytest

from gdpruler.audit.closed import ClosedLog
from gdpruler.audit.verification import LogFaults, verify_log
from gdpruler.audit.witness import Fork, Rollback, check_successor
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from tests.support import logs
from tests.support.logs import KEY, KEYRING, flipped, found, frames, mended, run_once, running, segments


@pytest.fixture
def folder(tmp_path):
    for _ in range(3):
        run_once(tmp_path / "audit", 5)
    return tmp_path / "audit"


def renumbered(batches):
    return [mended(frame, number) for number, frame in enumerate(batches)]


# What is done to a segment's frames, and the batch that must be named.
ATTACKS = {
    "changed byte": (lambda f: [*f[:3], flipped(f[3], 20), *f[4:]], 3),
    "changed length": (lambda f: [*f[:3], flipped(f[3], 1), *f[4:]], 3),
    "changed header": (lambda f: [mended(flipped(f[0], 60)), *f[1:]], 0),
    "dropped batch": (lambda f: f[:3] + f[4:], 3),
    "repeated batch": (lambda f: f[:4] + f[3:], 4),
    "repeated last batch": (lambda f: f + f[-1:], 9),
    "reordered batches": (lambda f: [*f[:2], f[3], f[2], *f[4:]], 2),
    "cut at a batch": (lambda f: f[:5], 5),
    "cut inside a batch": (lambda f: [*f[:5], f[5][:30]], 5),
    "emptied": (lambda f: [], 0),
    "appended byte": (lambda f: [*f, b"\0"], 9),
    "changed byte, CRC mended": (lambda f: [*f[:3], mended(flipped(f[3], 20)), *f[4:]], r"\d"),
    "dropped batch, renumbered": (lambda f: renumbered(f[:3] + f[4:]), r"\d"),
    "reordered, renumbered": (lambda f: renumbered([*f[:2], f[3], f[2], *f[4:]]), r"\d"),
}


@pytest.mark.parametrize("segment", [0, 1, 2])
@pytest.mark.parametrize("attack", ATTACKS)
def test_an_attack_on_a_segment_is_named_and_outlives_a_restart(folder, attack, segment):
    change, batch = ATTACKS[attack]
    path = segments(folder)[segment]
    evidence = b"".join(change(frames(path)))
    path.write_bytes(evidence)
    place = rf"{path.name}, batch {batch}:"
    for _ in range(2):
        with pytest.raises(LogFaults, match=place):
            verify_log(folder, KEY)
        with pytest.raises(IntegrityError, match=place):
            asyncio.run(found(ClosedLog(folder, KEYRING)))
        with pytest.raises(IntegrityError, match=place):
            logs.entries_of(folder)
    assert path.read_bytes() == evidence


@pytest.mark.slow
def test_every_byte_of_the_folder_is_covered(tmp_path):
    for _ in range(2):
        run_once(tmp_path, 1)
    for path in tmp_path.iterdir():
        original = path.read_bytes()
        for offset in range(len(original)):
            path.write_bytes(flipped(original, offset))
            with pytest.raises(LogFaults, match=path.name):
                verify_log(tmp_path, KEY)
        path.write_bytes(original)
    assert verify_log(tmp_path, KEY).uncovered_batches == 0


@pytest.mark.parametrize("segment", [0, 1, 2])
def test_a_removed_segment(folder, segment):
    path = segments(folder)[segment]
    path.unlink()
    for _ in range(2):
        with pytest.raises(LogFaults, match=f"{path.name}, batch 0: the segment is missing"):
            verify_log(folder, KEY)
        assert any(path.name in fault for fault in run_once(folder).faults)
        with pytest.raises(IntegrityError, match=path.name):
            logs.entries_of(folder)


def test_swapped_segments(folder):
    first, second, _ = segments(folder)
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    with pytest.raises(LogFaults, match=f"{first.name}, batch 0: segment {second.name} stands in its place"):
        verify_log(folder, KEY)


def test_a_missing_checkpoint_is_not_mended_by_a_restart(folder):
    held = (folder / "checkpoint").read_bytes()
    (folder / "checkpoint").unlink()
    assert verify_log(folder, KEY, held).segments == 3
    for _ in range(2):
        with pytest.raises(LogFaults, match="checkpoint: it is missing"):
            verify_log(folder, KEY)
        assert run_once(folder).faults == ["checkpoint: it is missing"]


def test_serving_goes_on_after_tampering_and_says_so(folder):
    checkpoint = (folder / "checkpoint").read_bytes()
    path = segments(folder)[-1]
    path.write_bytes(b"".join(frames(path)[:4]))

    async def scenario():
        async with running(folder) as log:
            since = logs.now()
            await logs.write(log, 1)
            assert len(await found(log, since=since)) == 5
            reported = []
            entries = await found(log, on_fault=reported.append)
            assert len(reported) == 1
            told = [
                entry.context.details["fault"] for entry in entries if entry.context.operation == "tampering"
            ]
            assert told == log.status()["faults"] != []
            assert len([entry for entry in entries if entry.key]) == 25 + 25 + 10 + 5

    asyncio.run(scenario())
    assert [path.read_bytes() for path in folder.glob("checkpoint.before-*")] == [checkpoint]


@pytest.mark.parametrize(
    "attack", ["changed byte", "dropped batch", "cut at a batch", "reordered, renumbered"]
)
def test_tampering_behind_a_running_writer(tmp_path, attack):
    async def scenario():
        async with running(tmp_path) as log:
            await logs.write(log, 6)
            (path,) = segments(tmp_path)
            path.write_bytes(b"".join(ATTACKS[attack][0](frames(path))))
            with pytest.raises(IntegrityError, match=path.name):
                await found(log)

    asyncio.run(scenario())


def test_removing_the_open_segment_does_not_swallow_later_entries(tmp_path):
    async def scenario():
        async with running(tmp_path) as log:
            await logs.write(log, 1)
            segments(tmp_path)[0].unlink()
            await log.flush(checkpoint=True)
            assert "removed or replaced" in log.faults[0]
            await logs.write(log, 1)
            assert len([entry for entry in await found(log, on_fault=lambda _: None) if entry.key]) == 5

    asyncio.run(scenario())


async def test_removing_a_segment_that_has_just_been_opened_is_noticed_too(tmp_path):
    async with running(tmp_path, segment_bytes=4096) as log:
        while len(segments(tmp_path)) < 2:
            await logs.write(log, 1)
        removed = segments(tmp_path)[-1]
        removed.unlink()
        await log.flush(checkpoint=True)
        (fault,) = log.faults
        assert removed.name in fault and "removed or replaced" in fault


@pytest.fixture
def old_copy(folder):
    """A copy of the volume, after which the original went on and was witnessed."""
    copy = shutil.copytree(folder, folder.with_name("copy"))
    return copy, run_once(folder, 5).checkpoint()


def test_an_older_copy_of_the_volume(old_copy):
    copy, witnessed = old_copy
    assert verify_log(copy, KEY).segments == 3
    with pytest.raises(LogFaults, match=r"0000000004.seg, batch 0: the segment is missing"):
        verify_log(copy, KEY, witnessed)
    log = run_once(copy, witnessed=witnessed)
    assert "rollback" in log.faults[0]
    with pytest.raises(Rollback):
        check_successor(witnessed, log.checkpoint(), [], KEY)
    with pytest.raises(LogFaults, match=r"rollback.*recorded by the enforcer"):
        verify_log(copy, KEY)


def test_an_emptied_volume(tmp_path, old_copy):
    assert "rollback" in run_once(tmp_path / "empty", witnessed=old_copy[1]).faults[0]


def test_a_fork(folder, old_copy):
    fork, witnessed = old_copy
    log = run_once(fork, 20)
    assert verify_log(fork, KEY).segments == 4
    with pytest.raises(LogFaults, match=r"0000000004.seg, batch 8: .* forked"):
        verify_log(fork, KEY, witnessed)
    with pytest.raises(Fork):
        check_successor(witnessed, log.checkpoint(), log.consistency_proof(36), KEY)
    assert "fork" in run_once(fork, witnessed=witnessed).faults[0]
    assert run_once(folder, witnessed=witnessed).faults == []


def test_a_segment_spliced_in_from_a_fork(folder, old_copy):
    fork, _ = old_copy
    run_once(fork, 5)
    run_once(folder, 5)
    shutil.copy(segments(fork)[3], folder)
    with pytest.raises(LogFaults, match="fork"):
        verify_log(folder, KEY)
    with pytest.raises(IntegrityError, match="fork"):
        logs.entries_of(folder)


def test_another_shards_volume_and_another_stores_key(folder):
    with pytest.raises(LogFaults, match="not signed by this key"):
        verify_log(folder, logs.verifier_key(Keyring.create("shop")))
    assert "is of the log gdpruler.io/shop/0" in run_once(folder, origin="gdpruler.io/shop/1").faults[0]
