"""A log that outgrows its volume: the archive, the warning and the reserve."""

import asyncio
import json
import os
import subprocess
from dataclasses import replace

import pytest
import redis
import yaml

from gdpruler.audit import archived, archiver
from gdpruler.audit.verification import LogFaults, verify_log
from gdpruler.buckets.folder import FolderBucket
from gdpruler.errors import IntegrityError, Unavailable
from tests.support import logs
from tests.support.buckets import on_each_kind
from tests.support.inprocess import until
from tests.support.logs import KEY, found, owner, running, segments, write
from tests.support.servers import GDPRULER, SHOP, Up, eventually

VOLUME = 32 << 10
SMALL_DISK_BYTES = 512 << 10


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    monkeypatch.setattr(archiver, "RETRY_SECONDS", 0)
    (tmp_path / "archive").mkdir()
    return FolderBucket(tmp_path / "archive")


def attach(log, bucket):
    log.use_archive(lambda: bucket)
    log.configure(replace(log.settings, volume_bytes=VOLUME))


async def settled(log):
    await log.flush(checkpoint=True)
    await until(lambda: log.status()["archivedSegments"] == log.status()["segments"] - 1)
    await log.archive_all()


async def reads(log, **conditions):
    return len(await found(log, entity="recommender", **conditions))


async def test_searches_proofs_and_verification_cover_the_archive_also_after_a_restart(tmp_path, bucket):
    folder = tmp_path / "log"
    async with running(folder) as log:
        attach(log, bucket)
        await write(log, 3)
        await log.flush(checkpoint=True)
        early = log.checkpoint()
        await write(log, 97)
        await settled(log)
        assert len(segments(folder)) == 1 < log.status()["archivedSegments"]
        assert (await reads(log), await reads(log, owner=owner(2))) == (500, 100)
    async with running(folder) as log:
        assert log.faults == []
        with pytest.raises(Unavailable, match="none is named"):
            await reads(log)
        attach(log, bucket)
        assert await reads(log) == 500
    assert verify_log(folder, KEY, early, bucket).uncovered_batches == 0
    with pytest.raises(LogFaults, match="--archive"):
        verify_log(folder, KEY)


@pytest.mark.parametrize("damage", ["changed", "deleted", "unlisted"])
async def test_damage_in_the_archive_or_its_list_shows(tmp_path, bucket, damage):
    folder = tmp_path / "log"
    async with running(folder) as log:
        attach(log, bucket)
        await write(log, 60)
        await settled(log)
    copy, listed = min((tmp_path / "archive").rglob("*.seg")), folder / archived.FILE
    if damage == "changed":
        copy.write_bytes(logs.flipped(copy.read_bytes(), 1500))
    elif damage == "deleted":
        copy.unlink()
    else:
        listed.write_bytes(listed.read_bytes().replace(b"0000000001-", b"0000000009-"))
    with pytest.raises(LogFaults, match="0000000001"):
        verify_log(folder, KEY, archive=bucket)
    async with running(folder) as log:
        attach(log, bucket)
        with pytest.raises(IntegrityError):
            await reads(log)


async def test_no_segment_makes_room_unless_its_copy_reads_back(tmp_path, bucket):
    folder, put = tmp_path / "log", bucket.put
    bucket.put = lambda name, content: put(name, content[:-1] + b"?")
    async with running(folder) as log:
        attach(log, bucket)
        await write(log, 100)
        await until(lambda: "is damaged" in (log.status()["archiveTrouble"] or ""))
        assert len(segments(folder)) == log.status()["segments"] and log.status()["warning"]
        bucket.put = put
        await asyncio.sleep(0.3)
        assert log.status()["archivedSegments"] == 0, "a copy is never written over"
        next((tmp_path / "archive").rglob("*.seg")).unlink()
        await settled(log)
        assert log.status()["warning"] is log.status()["archiveTrouble"] is None


async def test_making_room_just_after_a_rotation_is_no_tampering(tmp_path, bucket):
    folder = tmp_path / "log"
    async with running(folder) as log:
        attach(log, bucket)
        while len(segments(folder)) < 2:
            await write(log, 1)
        # The new segment has had only its first write, and the one before it must go.
        log.configure(replace(log.settings, volume_bytes=1))
        await settled(log)
        assert len(segments(folder)) == 1
        await log.flush(checkpoint=True)
        assert log.faults == []
    assert verify_log(folder, KEY, archive=bucket).uncovered_batches == 0


async def test_the_retention_deletes_from_the_archive(tmp_path, bucket):
    folder, later = tmp_path / "log", [0]
    async with running(folder, retention_ms=3_600_000, now=lambda: logs.now() + later[0]) as log:
        attach(log, bucket)
        await write(log, 60)
        await settled(log)
        old = set(bucket.list(""))
        later[0] = 7200 * 10**6
        await log.flush(checkpoint=True)
        await until(lambda: not old & set(bucket.list("")) and not (folder / archived.FILE).read_bytes())
    assert verify_log(folder, KEY, archive=bucket).retired_segments >= len(old) > 1


def shop_with(folder, server=None, **audit):
    up = Up(folder, manifests=SHOP)
    store = yaml.safe_load((up.manifests / "store.yaml").read_text())
    store["spec"]["audit"] = audit
    (up.manifests / "store.yaml").write_text(yaml.safe_dump(store))
    if server:
        server.add_secret(up.manifests)
    return up


def status_of(up):
    return json.loads(up.client("dpa").execute_command("GDPR.STATUS"))


def serve(client, number):
    """A thousand logged reads, of keys that differ so that the log cannot compress them away."""
    keys = [f"bob:{number}:{at}" for at in range(500)]
    client.mset(dict.fromkeys(keys, "x"))
    client.delete(*keys)
    return 1000


def fill(up):
    """Returns how many requests the volume took, and the warnings on the way."""
    client, served, warned = up.client("shop-api"), 0, []
    with pytest.raises(redis.ResponseError, match="audit volume is full"):
        while served < 10**7:
            served += serve(client, served)
            up.client("dpa").execute_command("GDPR.AUDIT", "COUNT", 1)  # waits for the disk
            warned += [each for each in status_of(up)["warnings"] if each not in warned]
    return served, warned


@pytest.mark.slow
def test_a_full_volume_has_warned_and_still_erases_takes_consent_and_searches(tmp_path):
    with logs.small_disk(tmp_path / "data" / "audit", SMALL_DISK_BYTES), shop_with(tmp_path) as up:
        api = up.client("shop-api")
        api.mset({"alice:a": 1, "alice:b": 2})
        assert fill(up)[1][0] == "AuditVolumeFilling"
        assert "AuditVolumeFull" in status_of(up)["warnings"]
        denied = up.client("recommender").pipeline(transaction=False)
        for number in range(10_000):
            denied.set(f"alice:{number}", 1)
        denied.execute(raise_on_error=False)

        assert "orders" in str(api.execute_command("GDPR.CONSENT", "bob", "OBJECT", "orders"))
        assert len(json.loads(api.execute_command("GDPR.EXPORT", "alice"))["records"]) == 2
        assert json.loads(api.execute_command("GDPR.ERASE", "alice"))["erased"] == 2
        entries = up.client("dpa").execute_command("GDPR.QUERY", 'query(getLogs("alice:a"))')
        assert [json.loads(entry)["operation"] for entry in entries] == ["mset", "export", "erase"]
        up.restart()
        assert status_of(up)["log"]["full"] and status_of(up)["log"]["faults"] == []


@on_each_kind
@pytest.mark.slow
def test_ten_volumes_worth_go_through_a_bucket_which_goes_away_and_comes_back(tmp_path, server_of):
    with logs.small_disk(tmp_path / "data" / "audit", SMALL_DISK_BYTES), server_of(tmp_path) as server:
        with shop_with(tmp_path, server, archive=server.location("logs"), compressionLevel=0) as up:
            api, dpa = up.client("shop-api"), up.client("dpa")
            api.set("alice:oldest", 1)
            server.kill()
            served, warned = fill(up)
            assert "AuditVolumeFilling" in warned
            eventually(lambda: "ArchiveFailing" in status_of(up)["warnings"], 60)
            server.start()
            eventually(lambda: not status_of(up)["warnings"], 120)
            volumes_worth = served
            while (
                served < 10 * volumes_worth
                or sum(server.bucket("logs").list("").values()) < 10 * SMALL_DISK_BYTES
            ):
                # A burst must fit into the half of the room that is free when there is no warning.
                for _ in range(4):
                    served += serve(api, served)
                dpa.execute_command("GDPR.AUDIT", "ORDER", "newest", "COUNT", 1)  # waits for the disk
                eventually(lambda: "AuditVolumeFilling" not in status_of(up)["warnings"])
            (oldest,) = dpa.execute_command("GDPR.QUERY", 'query(getLogs("alice:oldest"))')
            assert json.loads(oldest)["operation"] == "set"
            log = status_of(up)["log"]
            assert log["entries"] > served and log["gaps"] == 0
        command = [*GDPRULER, "audit", "verify", up.data, "--archive", server.url("logs")]
        assert "verifies" in subprocess.check_output(command, env=os.environ | server.key, text=True)
