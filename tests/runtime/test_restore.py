"""Erasure against backups. The backup commands are taken from docs/how-to/copy-files.md, as they stand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from redis.exceptions import NoPermissionError
from rocksdict import Options, Rdict

from tests.support.evidence import ask, gdpruler, log_of, manifests, operations, status
from tests.support.servers import ROOT, RedisServer, Up, eventually

STEPS = dict(
    re.findall(r"```sh\n# (.+)\n([^`]+)```", (ROOT / "docs" / "how-to" / "copy-files.md").read_text())
)
REDIS_OPTIONS = {"redis-aof": ["--appendonly", "yes"], "redis-rdb": ["--save", "3600 1"]}


class Site:
    def __init__(self, up, server, engine):
        self.up, self.server, self.engine = up, server, engine
        self.files = server.folder if server else up.data / "db"
        self.backup = up.folder / "backup"

    def run(self, step):
        env = {"DIR": self.up.data, "BACKUP": self.backup, "KEYS_BACKUP": self.up.folder / "vault"}
        env |= {"REDIS_URL": self.up.backend, "REDIS_DIR": self.files}
        env["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        subprocess.run(["sh", "-ec", STEPS[step]], env=os.environ | env, check=True)

    def back_up(self):
        self.backup.mkdir()
        if not self.server:
            self.up.stop()
        self.run("back up redis" if self.server else "back up rocksdb")
        if not self.server:
            self.up.start()
        self.run("back up evidence")

    def restore_records(self):
        if self.server:
            self.server.stop()
        self.run(f"restore {self.engine}")
        if self.server:
            self.server.start()

    def blobs(self):
        """What the engine holds, which ends with each record's own authentication tag."""
        if self.server:
            client = self.server.client()
            return set(client.mget(client.keys()))
        self.up.stop()
        with Rdict(str(self.files), Options(raw_mode=True)) as db:
            blobs = set(db.values())
        self.up.start()
        return blobs

    def holds_any(self, blobs):
        stored = b"".join(path.read_bytes() for path in self.files.rglob("*") if path.is_file())
        return any(blob[-16:] in stored for blob in blobs)


@pytest.fixture(params=["rocksdb", "redis-aof"])
def site(request, tmp_path):
    options = REDIS_OPTIONS.get(request.param)
    server = options and RedisServer(tmp_path, "--repl-diskless-sync-delay", "0", *options).start()
    try:
        with Up(
            tmp_path, server.url if server else "rocksdb", manifests(erasure={"purgeWithin": "1s"})
        ) as up:
            yield Site(up, server, request.param)
        assert "internal error" not in up.output and "Traceback" not in up.output, up.output
    finally:
        if server:
            server.stop()


def store_every_type(up, owner):
    shop = up.client("shop-api")
    shop.set(f"{owner}:name", "a name")
    shop.hset(f"{owner}:address", mapping={"city": "Berlin"})
    shop.rpush(f"{owner}:orders", *(os.urandom(200) for _ in range(2000)))
    shop.sadd(f"{owner}:tags", "a", "b")
    shop.zadd(f"{owner}:scores", {"a": 1})
    up.client("shop-api", db=9).set(f"{owner}:elsewhere", "x")
    return 6


def records_of(up, owner):
    return ask(up.client("shop-api"), "GDPR.EXPORT", owner)["records"]


@pytest.mark.parametrize("ending", [pytest.param("stop", marks=pytest.mark.slow), "kill"])
@pytest.mark.slow
def test_a_restore_brings_back_no_erased_person_and_no_withdrawn_consent(site, ending):
    up, shop = site.up, site.up.client("shop-api")
    count = store_every_type(up, "erika")
    shop.mset({"bob:cart": "books", "carol:cart": "old", "dave:cart": "tea", "frank:cart": "jam"})
    assert up.client("recommender").get("bob:cart") == b"books"
    site.back_up()
    assert status(up)["restored"] is None

    assert ask(shop, "GDPR.ERASE", "erika")["erased"] == count
    ask(shop, "GDPR.CONSENT", "bob", "WITHDRAW", "recommendations")
    assert shop.execute_command("GDPR.QUERY", 'query(deletem("dave:"))') == 1
    assert shop.execute_command("GDPR.QUERY", 'query(putm("frank:")) & objObj(recommendations)') == 1
    shop.set("carol:cart", "new")
    getattr(up, ending)()
    site.restore_records()
    up.start()

    assert status(up)["restored"]
    for _ in range(2):
        assert up.client("recommender").get("carol:cart") == b"old"
        assert records_of(up, "erika") == records_of(up, "dave") == []
        assert shop.get("bob:cart") == b"books"
        for key in ("bob:cart", "frank:cart"):
            with pytest.raises(NoPermissionError):
                up.client("recommender").get(key)
        up.restart()
    assert [entry["details"]["removedAgain"] for entry in log_of(up) if entry["operation"] == "restore"] == [
        7
    ]


@pytest.mark.slow
@pytest.mark.parametrize("site", ["rocksdb", *REDIS_OPTIONS], indirect=True)
def test_erased_bytes_leave_the_engines_files_also_after_a_restore(site):
    up = site.up
    up.client("shop-api").set("bob:cart", "books")
    others = site.blobs()
    store_every_type(up, "erika")
    erikas = {blob for blob in site.blobs() - others if not blob.startswith(b'{"format"')}
    assert len(erikas) > 6
    site.back_up()
    if site.server:
        site.server.client().save()
    assert site.holds_any(erikas)

    ask(up.client("shop-api"), "GDPR.ERASE", "erika")
    eventually(lambda: "purge" in operations(up))
    assert eventually(lambda: not site.holds_any(erikas), 5)

    up.stop()
    site.restore_records()
    assert site.holds_any(erikas)
    up.start()
    eventually(lambda: operations(up).count("purge") == 2)
    assert eventually(lambda: not site.holds_any(erikas), 5)
    assert not status(up)["purgePending"]
    assert up.client("shop-api").get("bob:cart") == b"books"


@pytest.mark.slow
def test_the_same_person_can_come_back(site):
    up, shop = site.up, site.up.client("shop-api")
    shop.mset({"erika:name": "first life", "erika:old": "first life"})
    receipt = ask(shop, "GDPR.ERASE", "erika")
    shop.set("erika:name", "second life")
    site.back_up()
    shop.set("erika:name", "unsaved")
    up.stop()
    site.restore_records()
    up.start()
    assert up.client("recommender").mget("erika:name", "erika:old") == [b"second life", None]
    assert status(up)["restored"]
    second = ask(shop, "GDPR.ERASE", "erika")
    assert (receipt["erased"], second["erased"]) == (2, 1)
    assert [entry["operation"] for entry in log_of(up, "KEY", "erika:old") if entry["allowed"]] == [
        "mset",
        "erase",
    ]


@pytest.mark.slow
def test_everything_is_lost_and_restored(site):
    up, shop = site.up, site.up.client("shop-api")
    count = store_every_type(up, "bob")
    shop.set("erika:name", "a name")
    ask(shop, "GDPR.ERASE", "erika")
    ask(shop, "GDPR.CONSENT", "bob", "WITHDRAW", "recommendations")
    before = records_of(up, "bob")
    shutil.copytree(up.data / "keys", up.folder / "vault")
    site.back_up()
    up.kill()
    shutil.rmtree(up.data)

    site.run("restore evidence")
    site.restore_records()
    up.start()
    assert records_of(up, "bob") == before and len(before) == count
    assert records_of(up, "erika") == []
    assert {"erase", "gap"} <= set(operations(up))
    up.stop()
    gdpruler("audit", "verify", up.data)


@pytest.mark.slow
def test_an_old_or_missing_ledger_refuses_every_start(site):
    up, ledger = site.up, site.up.data / "ledger" / "ledger.bin"
    up.client("shop-api").set("erika:name", "a name")
    site.back_up()
    ask(up.client("shop-api"), "GDPR.ERASE", "erika")
    up.kill()
    newest = ledger.read_bytes()
    site.restore_records()
    shutil.copy(site.backup / "ledger" / "ledger.bin", ledger)
    for _ in range(2):
        assert "restore the newest ledger" in up.refusal()
    ledger.unlink()
    assert "restore the newest ledger" in up.refusal()
    ledger.write_bytes(newest)
    assert up.start().client("shop-api").get("erika:name") is None


@pytest.mark.slow
@pytest.mark.parametrize("site", REDIS_OPTIONS, indirect=True)
def test_redis_is_restored_behind_a_running_enforcer(site):
    up, shop = site.up, site.up.client("shop-api")
    shop.mset({"erika:name": "a name", "bob:cart": "old"})
    site.back_up()
    shop.set("bob:cart", "new")
    ask(shop, "GDPR.ERASE", "erika")
    for _ in range(3):  # more than the enforcer keeps, or it would make all these writes again
        shop.set("bob:large", bytes(6 << 20))
    site.restore_records()
    assert eventually(lambda: shop.mget("erika:name", "bob:cart")) == [None, b"old"]
    assert status(up)["restored"] and "restore" in operations(up)
