"""Each release's frozen backup, archive and receipt.

The backup was made before `ben` objected and `cy` was erased.
"""

import pytest

from gdpruler.audit.receipts import verify_receipt
from gdpruler.audit.verification import LogFaults, verify_log
from gdpruler.backup.ledger_pieces import read_marks
from gdpruler.backup.repository import Repository
from gdpruler.backup.restore import RestoredShard
from gdpruler.backup.verifying import BackupVerdict, verify
from gdpruler.buckets.folder import FolderBucket
from gdpruler.runtime.restoring import restore_store
from tests.formats.frozen import enforcer_for, keyring_of, on_each_sample, serving, write_files
from tests.support.inprocess import ask

pytestmark = on_each_sample("backup")


async def test_the_backup_is_whole(tmp_path, sample):
    write_files(tmp_path, sample["files"])
    repository = Repository(FolderBucket(tmp_path / "backups"), keyring_of(sample))
    assert await verify(repository) == BackupVerdict({"first": None}, [], {})
    # Release 0.2.0 wrote no marks.
    has_mark = any("/marks/" in name for name in sample["files"])
    assert [mark is not None for mark in (await read_marks(repository)).values()] == [True] * has_mark


async def test_a_restore_has_the_records_the_later_ledger_and_the_archived_log(tmp_path, sample):
    write_files(tmp_path, sample["files"])
    enforcer = enforcer_for(sample, tmp_path / "new", audit={"archive": {"path": str(tmp_path / "archive")}})
    bucket = FolderBucket(tmp_path / "backups")
    # As a rehearsal, it does not write to the place that the sample's ledger names.
    await restore_store(enforcer.settings, enforcer.keyring, bucket, None, RestoredShard(), rehearsal=True)
    async with serving(enforcer):
        app = await enforcer.connect("app")
        assert await app("MGET", "own:ann", "own:ben", "own:cy", "bill:cy") == [b"Ann", b"Ben", None, b"9"]
        assert await app("LRANGE", "own:di", 0, -1) == [b"a", b"b", b"c"]
        assert await (await enforcer.connect("mailer"))("GET", "own:ben") == "NOPERM objection"
        assert await app("SET", "own:cy", 1) == "NOPERM erased"
        found = await ask(await enforcer.connect("dpa"), "GDPR.AUDIT", "ENTITY", "mailer", "OWNER", "ann")
        assert [(each["operation"], each["key"]) for each in found["entries"]] == [("get", "own:ann")]


def test_a_log_verifies_with_its_archived_segment(tmp_path, sample):
    write_files(tmp_path, sample["files"])
    (tmp_path / "audit" / "0000000001.seg").unlink()
    verified = verify_log(tmp_path / "audit", sample["publicKey"], archive=FolderBucket(tmp_path / "archive"))
    assert verified.uncovered_batches == 0
    with pytest.raises(LogFaults, match="--archive"):
        verify_log(tmp_path / "audit", sample["publicKey"])


def test_the_receipt_verifies(sample):
    stated = verify_receipt(sample["receipt"], sample["publicKey"], b"cy")
    (held,) = stated["held"]
    assert (stated["erased"], held["records"], held["reason"]) == (1, 1, "tax law")
