"""An enforcer meets the files of a later release."""

import json

import pytest

from gdpruler import __version__
from gdpruler.cluster.settings import MEMBERSHIP_FILE, Membership
from gdpruler.errors import StartError
from gdpruler.storage.ledger.file import FILE_NAME
from tests.support.inprocess import running


@pytest.mark.parametrize("news", [{"zone": "a"}, {"format": 2}, {"format": 2, "zone": "a"}])
def test_a_later_releases_membership_is_not_called_damaged(tmp_path, news):
    (tmp_path / MEMBERSHIP_FILE).write_text(json.dumps({"format": 1, "log_id": "ab"} | news))
    with pytest.raises(StartError, match="is from a later release") as raised:
        Membership.load(tmp_path)
    assert "delete" not in str(raised.value)


@pytest.mark.parametrize("content", [b'{"format": 1, "log', b"[]", b"\xff"])
def test_a_damaged_membership_still_is(tmp_path, content):
    (tmp_path / MEMBERSHIP_FILE).write_bytes(content)
    with pytest.raises(StartError, match="is damaged"):
        Membership.load(tmp_path)


async def test_a_start_that_fails_names_the_later_release_that_has_run(tmp_path):
    async with running(tmp_path, "rocksdb", {}) as store:
        note = store.settings.ledger / "release"
        assert note.read_text().strip() == __version__
        await store.stop()
        note.write_text("10.0.0\n")
        # Files that it can read it still opens, and the note stays.
        await store.start()
        await store.stop()

        note.with_name(FILE_NAME).write_bytes(b"a ledger of another format" * 10)
        with pytest.raises(StartError, match=r"Release 10\.0\.0 has written .* delete nothing"):
            await store.start()
