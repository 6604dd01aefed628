"""A sharded store is backed up, loses its namespace, and comes back from the bucket and the saved keys."""

import json

from tests.support import kube
from tests.support.kube import eventually, resource
from tests.support.s3 import KEY

KEYS = [f"{owner}:{number}" for owner in ("alice", "dave") for number in range(30)]


def test_a_new_store_has_every_record_of_the_backup_but_the_erased_owners(new_shop, agent, s3):
    audit = {"archive": {"s3": s3 | {"prefix": "logs"}}, "segmentSize": "4Ki", "size": "64Ki"}
    old = new_shop("backup", shards=3, audit=audit)
    old.secret("bucket", **KEY)
    old.open().options = {"cluster": True}
    assert all(old.ask("shop-api", "SET", key, key) is True for key in KEYS)
    agent.start_load(old.name, old.target("shop-api"), "bob")
    eventually(lambda: agent.acknowledged(old.name) > 1000, 120)
    before = agent.acknowledged(old.name)
    old.apply(resource("Backup", "first", store="shop", to={"s3": s3}))
    old.ready("backups.gdpruler.io/first")
    assert agent.finish_load(old.name) == []
    made = old.get("backups.gdpruler.io/first")["status"]
    assert made["shards"] == 3 and made["records"] >= len(KEYS) + before

    old.options = {}
    old.kubectl("delete", "backups.gdpruler.io/first")
    old.replace_pod()
    old.serving()
    assert json.loads(old.ask("shop-api", "GDPR.ERASE", "dave"))["erased"] == 30
    assert old.status()["log"]["archivedSegments"] > 0 and old.status()["warnings"] == {}
    keys = old.get("secret/shop-keys")["data"]
    kube.run("kubectl", "delete", "namespace", old.name, "--timeout=3m")

    new = new_shop(
        "restored",
        shards=3,
        audit=audit,
        restoreFrom={"s3": s3},
        backup={"to": {"s3": s3}, "schedule": "@daily"},
    )
    new.secret("bucket", **KEY)
    new.edit("compliantstore/shop", restoreFrom={"s3": s3 | {"prefix": "mistyped"}})
    assert "shop-keys" in new.reaches("compliantstore/shop", "Stalled", "KeysMissing")
    new.apply({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "shop-keys"}, "data": keys})
    assert "mistyped" in new.reaches("compliantstore/shop", "Stalled", "EnforcerFailed", seconds=180)
    assert new.open().status()["records"] == made["records"] - 30
    eventually(lambda: new.get("compliantstore/shop")["status"].get("restoredFrom"))
    entries = map(json.loads, new.ask("dpa", "GDPR.QUERY", 'query(getLogs("alice:0"))'))
    assert [entry["operation"] for entry in entries] == ["set"]
    new.options = {"cluster": True}
    assert agent.read_all(new.target("shop-api"), KEYS) == [*KEYS[:30], *[None] * 30]
    loaded = agent.read_all(new.target("shop-api"), [f"bob:{old.name}:{number}" for number in range(before)])
    assert loaded == [str(number) for number in range(before)]

    assert eventually(lambda: new.get("compliantstore/shop")["status"]["lastBackup"])["shards"] == 3
    eventually(lambda: "restoring" not in new.get("configmap/shop-witness")["data"])
    assert kube.condition(new.get("compliantstore/shop"), "LogConsistent")["status"] == "True"
