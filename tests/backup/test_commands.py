"""`gdpruler backup` and `restore`, as a user runs them, with and without shards."""

import json
import shutil
import time

import pytest
import yaml

from tests.cli import in_process
from tests.support.buckets import on_each_kind
from tests.support.cluster import Cluster, Load, Pod
from tests.support.servers import SHOP, Up, eventually


def shop(folder, **spec):
    shutil.copytree(SHOP, folder)
    store = yaml.safe_load((folder / "store.yaml").read_text())
    store["spec"] |= spec
    (folder / "store.yaml").write_text(yaml.safe_dump(store))
    return folder


def run(*arguments):
    result = in_process.run(*arguments)
    return result.stdout if result.returncode == 0 else f"failed: {result.stderr}"


@pytest.mark.slow
def test_a_store_is_restored_by_the_command_and_by_its_manifest(tmp_path, redis_server):
    place = tmp_path / "backups"
    place.mkdir()
    with Up(tmp_path / "old", manifests=shop(tmp_path / "shop", backup={"to": {"path": str(place)}})) as old:
        old.client("shop-api").mset({"alice:a": 1, "bob:a": 2})
        assert "monday" in run("backup", "monday", "--url", old.url("shop-api"))
        assert f"copied to: {place}" in run("backup", "--list", "--url", old.url("shop-api"))
        old.client("shop-api").execute_command("GDPR.ERASE", "alice")

    by_command = Up(tmp_path / "new", redis_server.url)
    by_manifest = Up(tmp_path / "newer", manifests=shop(tmp_path / "again", restoreFrom={"path": str(place)}))
    restore = ("restore", "--from", place, "--data", by_command.data, "--backend", redis_server.url)
    assert "copy them to" in run(*restore) and "copy them to" in by_manifest.refusal()
    for new in (by_command, by_manifest):
        shutil.copytree(old.data / "keys", new.data / "keys", dirs_exist_ok=True)
    assert "it has monday" in run(*restore, "tuesday")
    assert "Restored monday" in run(*restore)
    for new in (by_command, by_manifest):
        with new:
            assert new.client("shop-api").mget("alice:a", "bob:a") == [None, b"2"]
            new.client("shop-api").set("bob:a", 3)
            assert new.restart().client("shop-api").get("bob:a") == b"3"


@on_each_kind
@pytest.mark.slow
def test_three_shards_are_backed_up_under_load_and_restored_as_two(tmp_path, monkeypatch, server_of):
    records = {
        f"{owner}:{number}": str(number).encode() for owner in ("alice", "bob") for number in range(200)
    }
    with server_of(tmp_path) as server:
        manifests = shop(tmp_path / "shop", backup={"to": server.location("shop")})
        server.add_secret(manifests)
        with Cluster(tmp_path / "old", manifests) as old:
            old.add(3).reshard(3)
            client = old.client()
            client.mset_nonatomic(records)
            with Load(lambda number: client.set(f"carol:{number}", number)):
                eventually(lambda: client.get("carol:20"))
                made = json.loads(run("backup", "all", "--json", "--url", old.pods[1].up.url("shop-api")))
            assert made["shards"] == 3 and made["records"] >= 420
            assert old.pods[2].json("GDPR.ERASE", "alice")["erased"] == 200
            # A piece's name begins with its time, and this change makes sure that there is a later one.
            erased_at = f"{time.time_ns() // 1000:017}"
            old.pods[2].ask("GDPR.CONSENT", "dora", "OBJECT", "marketing")
            eventually(
                lambda: any(
                    name.partition("/ledger/")[2] > erased_at for name in server.bucket("shop").list("")
                ),
                60,
            )

        server.export_key(monkeypatch)
        with Cluster(tmp_path / "new", manifests) as new:
            new.pods = [Pod(tmp_path / "new" / f"pod{number}", manifests) for number in range(2)]
            for number, pod in enumerate(new.pods):
                shutil.copytree(old.pods[0].up.data / "keys", pod.up.data / "keys")
                pod.engine.start()
                where = ("--data", pod.up.data, "--backend", pod.up.backend, "--shard", f"{number}/2")
                assert "Restored" in run("restore", "all", "--from", server.url("shop"), *where)
                pod.up.start()
            new.reshard(2)
            assert new.client().mget_nonatomic(list(records)) == [None] * 200 + list(records.values())[200:]
            assert new.pods[0].json("GDPR.STATUS")["records"] == made["records"] - 200
            entries = new.pods[1].ask("GDPR.QUERY", 'query(getLogs("bob:7"))', entity="dpa")
            assert [json.loads(entry)["operation"] for entry in entries] == ["mset", "mget"]
            assert new.pods[1].json("GDPR.BACKUP", "CREATE", "again")["shards"] == 2
            assert new.pods[0].json("GDPR.BACKUP", "VERIFY")["faults"] == []
