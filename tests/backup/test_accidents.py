"""Accidents and likely mistakes around backups, with `gdpruler up`."""

import json
import shutil

import pytest
import yaml

from tests.backup.test_backup import as_an_earlier_release_left_it, flip_a_bit
from tests.backup.test_commands import run, shop
from tests.support.buckets import on_each_kind
from tests.support.cluster import Cluster
from tests.support.servers import Up, eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def place(tmp_path):
    (tmp_path / "bucket/prod").mkdir(parents=True)
    return tmp_path / "bucket/prod"


def store(folder, keys_of=None, server=None, **spec):
    up = Up(folder, manifests=shop(folder / "given", **spec))
    if server:
        server.add_secret(up.manifests)
    if keys_of:
        shutil.copytree(keys_of.data / "keys", up.data / "keys")
    return up


def ask(up, *command):
    with up.client("shop-api") as client:
        return json.loads(client.execute_command(*command))


def warnings(up):
    return ask(up, "GDPR.STATUS")["warnings"]


def last_scheduled(up):
    return ask(up, "GDPR.STATUS")["backups"]["lastScheduled"]


def change_spec(up, **spec):
    def change(text):
        head, *others = yaml.safe_load_all(text)
        head["spec"] |= spec
        return yaml.safe_dump_all([head, *others])

    up.edit("store.yaml", change)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_flipped_bit_in_the_ledger_is_found_passed_over_and_healed(tmp_path, place):
    with store(tmp_path / "old", backup={"to": {"path": str(place)}}) as old:
        url = ("--url", old.url("shop-api"))
        old.client("shop-api").mset({"alice:a": 1, "bob:a": 2})
        ask(old, "GDPR.BACKUP", "CREATE", "monday")
        before = set(place.rglob("ledger/*"))
        ask(old, "GDPR.ERASE", "alice")
        with_erasure = min(eventually(lambda: set(place.rglob("ledger/[!.]*")) - before))
        flip_a_bit(with_erasure)

        with store(tmp_path / "new", old, restoreFrom={"path": str(place), "rehearsal": True}) as new:
            assert new.client("shop-api").mget("alice:a", "bob:a") == [None, b"2"]
            assert ask(new, "GDPR.STATUS")["backups"]["restoredFrom"] == "monday"

        assert "the backups are damaged" in run("backup", "--verify", *url)
        assert with_erasure.name in warnings(old)["BackupDamaged"]
        ask(old, "GDPR.BACKUP", "CREATE", "tuesday")
        assert warnings(old) == {}
        assert run("backup", "--verify", *url).count("yes") == 2

        flip_a_bit(next(place.rglob("monday/*/*-records-*")))
        assert "the backups are damaged" in run("backup", "--verify", *url)
        assert "yes" in run("backup", "--verify", "tuesday", *url)
        assert "monday cannot be restored" in warnings(old)["BackupDamaged"]


def test_an_empty_store_with_the_old_keys_leaves_the_backups_alone(tmp_path, place):
    plan = {"to": {"path": str(place)}, "keep": 1}
    with store(tmp_path / "old", backup=plan) as old:
        old.client("shop-api").set("bob:a", 2)
        change_spec(old, backup=plan | {"schedule": "0 0 1 1 *"})
        real = eventually(lambda: last_scheduled(old))["name"]
    as_an_earlier_release_left_it(place)
    before = contents(place)

    plan["schedule"] = "* * * * *"
    with store(tmp_path / "empty", old, backup=plan) as empty:
        advice = eventually(lambda: warnings(empty)["ForeignBackups"], 10)
        assert "restoreFrom" in advice and "start afresh" in advice
        assert "not restored from them" in run("backup", "--url", empty.url("shop-api"))
        assert "backups_behind" in ask(empty, "GDPR.ERASE", "bob")["caveats"]

        (tmp_path / "bucket/afresh").mkdir()
        change_spec(empty, backup=plan | {"to": {"path": str(tmp_path / "bucket/afresh")}})
        eventually(lambda: last_scheduled(empty) and warnings(empty) == {})
    assert contents(place) == before

    with store(tmp_path / "new", old, backup=plan, restoreFrom={"path": str(place)}) as new:
        assert new.client("shop-api").get("bob:a") == b"2"
        eventually(lambda: last_scheduled(new) and not list(place.rglob(real)))
        assert warnings(new) == {}


def test_a_prune_that_was_cut_short_is_finished(tmp_path, place):
    plan = {"to": {"path": str(place)}, "keep": 1}
    with store(tmp_path / "old", backup=plan | {"schedule": "0 0 1 1 *"}) as old:
        first = eventually(lambda: last_scheduled(old))["name"]
        (manifest,) = place.rglob(f"manifests/{first}")
        manifest.unlink()
        data = manifest.parent.parent / "data"
        # Other enforcers may be making these just now.
        unfinished = {"by-hand", "scheduled-29990101t0000z"}
        for name in unfinished:
            shutil.copytree(data / first, data / name)
        change_spec(old, backup=plan | {"schedule": "* * * * *"})
        eventually(lambda: not (data / first).exists(), 10)
        assert {folder.name for folder in data.iterdir()} > unfinished


def test_a_wrong_prefix_is_reported_with_what_is_there(tmp_path, place):
    with store(tmp_path / "old", backup={"to": {"path": str(place)}}) as old:
        ask(old, "GDPR.BACKUP", "CREATE")
    (tmp_path / "bucket/production").mkdir()
    new = store(tmp_path / "new", old, restoreFrom={"path": str(tmp_path / "bucket/production")})
    found = f"the prefix is wrong, and the backups of these keys are in {place}"
    assert found in new.refusal()
    assert found in run("restore", "--data", new.data, "--from", tmp_path / "bucket")
    (tmp_path / "far/away/photos").mkdir(parents=True)
    assert "it has only the folders photos" in run(
        "restore", "--data", new.data, "--from", tmp_path / "far/away"
    )


def test_a_receipt_on_any_shard_says_when_the_backups_are_behind(tmp_path, place):
    away = tmp_path / "away"
    with Cluster(tmp_path / "old", shop(tmp_path / "shop", backup={"to": {"path": str(place)}})) as old:
        old.add(3).reshard(3)
        old.pods[0].json("GDPR.BACKUP", "CREATE")

        def are_behind():
            return ["backups_behind" in pod.json("GDPR.ERASE", "alice")["caveats"] for pod in old.pods]

        assert are_behind() == [False] * 3
        place.rename(away)
        assert are_behind() == [True] * 3
        away.rename(place)
        eventually(lambda: are_behind() == [False] * 3)
        eventually(lambda: all(warnings(pod.up) == {} for pod in old.pods))


@on_each_kind
def test_a_mistyped_secret_gives_the_caveat_and_a_mistyped_prefix_is_named(tmp_path, monkeypatch, server_of):
    with (
        server_of(tmp_path) as server,
        store(tmp_path / "old", server=server, backup={"to": server.location("prod")}) as old,
    ):
        old.client("shop-api").mset({"alice:a": 1, "bob:a": 2})
        ask(old, "GDPR.BACKUP", "CREATE")
        assert ask(old, "GDPR.ERASE", "bob")["caveats"] == []
        mistyped = server.location("prod")
        mistyped[server.kind]["secretRef"] = {"name": "buckit"}
        change_spec(old, backup={"to": mistyped})
        assert ask(old, "GDPR.ERASE", "alice")["caveats"] == ["backups_behind"]
        assert "no Secret buckit" in warnings(old)["LedgerNotCopied"]

        new = store(tmp_path / "new", old)
        server.export_key(monkeypatch)
        refusal = run("restore", "--data", new.data, "--from", server.url("production"))
        assert f"the backups of these keys are in {server.endpoint}/kept/prod" in refusal
