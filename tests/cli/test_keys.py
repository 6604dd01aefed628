import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from redis.exceptions import ResponseError

from tests.cli.in_process import gdpruler
from tests.support.evidence import ask, manifests, operations, status
from tests.support.servers import Up, eventually

RECORDS = 12_000


@pytest.fixture
def up(tmp_path, backend):
    with Up(tmp_path, backend, manifests()) as up:
        yield up
    assert "internal error" not in up.output and "Traceback" not in up.output, up.output


def keys(up, *arguments, entity="shop-api", code=0):
    return gdpruler("keys", *arguments, "--url", up.url(entity), code=code)


@pytest.mark.slow
def test_rotation_is_online_survives_a_kill_and_changes_no_record(up):
    shop = up.client("shop-api")
    values = {f"u{number % 50}:{number}": b"%d" % number for number in range(RECORDS)}
    shop.mset(values)
    shop.rpush("alice:orders", *(b"%0200d" % number for number in range(2000)))
    shop.set("alice:token", "t", ex=3600)
    up.client("alice").execute_command(
        "GDPR.QUERY", 'query(put("alice:open", "v")) & encryption(false) & objExp(9d)'
    )
    before, expiry = ask(shop, "GDPR.EXPORT", "alice")["records"], shop.pexpiretime("alice:token")

    ask(shop, "GDPR.KEYS", "ROTATE")
    with pytest.raises(ResponseError, match="generation 1 still seals"):
        shop.execute_command("GDPR.KEYS", "RETIRE", 1)
    up.kill()
    up.start()
    done = threading.Event()

    def count():
        total = 0
        while not done.is_set():
            total += 1
            assert shop.incr("u0:0") == total
        return total

    with ThreadPoolExecutor(1) as pool:
        counting = pool.submit(count)
        try:
            state = json.loads(keys(up, "status", "--wait", "--json").stdout)
            assert state == {"current": 2, "generations": {"1": 0, "2": RECORDS + 3}}
            assert "destroyed" in keys(up, "retire", 1).stderr
        finally:
            done.set()
        values["u0:0"] = b"%d" % counting.result()

    up.kill()
    up.start()
    assert list(json.loads((up.data / "keys" / "keyring.json").read_text())["generations"]) == ["2"]
    assert shop.mget(list(values)) == list(values.values())
    assert (ask(shop, "GDPR.EXPORT", "alice")["records"], shop.pexpiretime("alice:token")) == (before, expiry)
    assert status(up)["damaged"] == 0
    assert {"rotate", "retire"} <= set(operations(up))


@pytest.mark.parametrize("backend", ["rocksdb"], indirect=True)
@pytest.mark.slow
def test_retiring_makes_an_old_backup_unreadable(up):
    up.client("shop-api").set("bob:cart", "books")
    up.stop()
    backup = shutil.copytree(up.data / "db", up.folder / "backup")
    up.start()
    assert "can be retired" in keys(up, "rotate", "--wait").stdout
    keys(up, "retire", 1)
    up.stop()
    shutil.rmtree(up.data / "db")
    shutil.copytree(backup, up.data / "db")
    with pytest.raises(ResponseError, match="INTEGRITY"):
        up.start().client("shop-api").get("bob:cart")
    assert status(up)["damaged"] == 1


@pytest.mark.parametrize("backend", ["redis"], indirect=True)
@pytest.mark.slow
def test_a_damaged_record_holds_its_generation_until_it_is_deleted(up, redis_server):
    shop, engine = up.client("shop-api"), redis_server.client()
    shop.set("bob:cart", "books")
    (address,) = set(engine.keys()) - {b"gdpruler:store", b"{gdpruler}lease"}
    engine.append(address, "x")
    up.edit("all.yaml", lambda _: manifests(limits={"cacheBytes": 0}))  # so that it is read again
    ask(shop, "GDPR.KEYS", "ROTATE")
    eventually(lambda: "reseal" in operations(up))
    assert "still seals 1 record" in keys(up, "retire", 1, code=1).stderr
    shop.delete("bob:cart")
    keys(up, "retire", 1)


@pytest.mark.parametrize("backend", ["rocksdb"], indirect=True)
def test_what_is_refused(up):
    assert "current one" in keys(up, "retire", 1, code=1).stderr
    assert "no key generation 7" in keys(up, "retire", 7, code=1).stderr
    assert "NOPERM role" in keys(up, "rotate", entity="recommender", code=1).stderr
    assert status(up)["generations"] == {"1": 0}
