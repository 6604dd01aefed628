"""Notices through kills, damage, a failing disk, time and a failover. Their ids are kept nowhere else."""

import json
import random
import sqlite3
import subprocess
import threading
from contextlib import closing, suppress

import pytest
import redis
import yaml

from gdpruler.audit.entries import Search
from gdpruler.keyring import Keyring
from gdpruler.storage.notice_file import NoticeFile
from tests.support.cluster import Cluster
from tests.support.dropin import manifest
from tests.support.front import call
from tests.support.inprocess import ask, running
from tests.support.notices import RESOURCES, STORE, open_notices, take_notices
from tests.support.servers import GDPRULER, Up, eventually

ID = "annabel@example.org"


@pytest.fixture
def up(tmp_path):
    with Up(tmp_path, manifests=STORE) as up:
        up.client("app").set(f"own:{ID}:a", 1)
        assert up.client("mailer").get(f"own:{ID}:a")
        up.file = up.data / "ledger" / "notices.db"
        yield up
    assert "Traceback" not in up.output and "internal error" not in up.output, up.output


def erase(up):
    return json.loads(up.client("officer").execute_command("GDPR.ERASE", ID))


def warnings(up):
    return json.loads(up.client("dpa").execute_command("GDPR.STATUS"))["warnings"]


@pytest.mark.slow
def test_a_notice_outlasts_a_kill_and_its_bytes_go_when_it_is_confirmed(up):
    erase(up)
    up.kill()
    with closing(sqlite3.connect(up.file)) as database:
        sealed = [
            row[0]
            for row in database.execute("SELECT sealed FROM notices UNION SELECT sealed FROM occasions")
        ]
    assert sealed and not any(
        ID.encode() in file.read_bytes() for file in up.data.rglob("*") if file.is_file()
    )
    up.start()
    assert take_notices(up.client("mailer")) == [("erasure", ID)]
    eventually(lambda: not any(each in up.file.read_bytes() for each in sealed))
    up.kill()
    assert open_notices(up.start().client("mailer")) == []
    assert ID not in json.dumps(call(up, "dpa", "GET", "/v1/audit").json)


@pytest.mark.slow
def test_an_erasure_that_is_cut_short_still_tells_its_readers(up):
    up.client("app").mset({f"own:{ID}:{number}": 1 for number in range(20_000)})
    dpa = up.client("dpa")

    def erase_until_killed():
        with suppress(redis.RedisError):
            up.client("officer", retry=None).execute_command("GDPR.ERASE", ID)

    erasing = threading.Thread(target=erase_until_killed)
    erasing.start()
    while json.loads(dpa.execute_command("GDPR.STATUS"))["records"] > 20_000 and erasing.is_alive():
        pass
    up.kill()
    erasing.join()
    up.start()
    (request,) = eventually(lambda: call(up, "dpa", "GET", "/v1/requests").json.get("entries"), 60)
    assert request["receipt"]["caveats"] == ["interrupted"] and "mailer" in request["receipt"]["recipients"]
    assert take_notices(up.client("mailer")) == [("erasure", ID)]


@pytest.mark.slow
def test_if_the_file_fails_requests_take_effect_and_their_notices_follow(up):
    up.file.mkdir()
    objected = json.loads(up.client("officer").execute_command("GDPR.CONSENT", ID, "OBJECT", "marketing"))
    assert objected["objections"] == ["marketing"] and "not stored yet" in objected["warnings"][0]
    receipt = erase(up)
    assert (receipt["erased"], receipt["recipients"], receipt["caveats"]) == (
        1,
        ["mailer"],
        ["notices_pending"],
    )
    assert "NoticesPending" in warnings(up)
    up.file.rmdir()
    eventually(lambda: len(open_notices(up.client("mailer"))) == 2)
    assert take_notices(up.client("mailer")) == [("objection", ID), ("erasure", ID)]
    eventually(lambda: "NoticesPending" not in warnings(up))


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["file", "row"])
def test_a_damaged_notice_is_not_handed_out_and_shows_as_unconfirmed(up, damage):
    erase(up)
    up.stop()
    if damage == "file":
        up.file.write_bytes(b"no database" * 1000)
    else:
        with closing(sqlite3.connect(up.file)) as database, database:
            database.execute("UPDATE notices SET time = time + 1")
    assert open_notices(up.start().client("mailer")) == []
    eventually(lambda: "NoticesDamaged" in warnings(up))
    (request,) = call(up, "dpa", "GET", "/v1/requests").json["entries"]
    assert [each["state"] for each in request["notices"]] == ["waiting"]
    erase(up)
    assert take_notices(up.client("mailer")) == [("erasure", ID)]


async def test_a_notice_lapses_after_thirty_days(tmp_path):
    resources = {(each["kind"], each["metadata"]["name"]): dict(each["spec"]) for each in RESOURCES[1:]}
    for spec in resources.values():
        del spec["store"]
        spec.pop("credential", None)
    async with running(tmp_path, "rocksdb", resources) as enforcer:
        app, mailer = await enforcer.connect("app"), await enforcer.connect("mailer")
        await app("SET", "own:ann:a", "1")
        await mailer("GET", "own:ann:a")
        await app("GDPR.ERASE", "ann")
        enforcer.clock.advance(30 * 86_400 - 60)
        assert len((await ask(mailer, "GDPR.NOTICES"))["notices"]) == 1
        enforcer.clock.advance(120)
        assert (await ask(mailer, "GDPR.NOTICES"))["notices"] == []
        session = enforcer.monitor.sign_in.with_token("app", "token-of-app")
        (request,), _ = await enforcer.monitor.audit.handled_requests(session, Search(), 10)
        assert [each["state"] for each in request["notices"]] == ["lapsed"]
        await enforcer.monitor.mailboxes.delete_lapsed()
        assert await enforcer.enforcer.parts.notice_file.changes(0, 10) == ([], 0)


@pytest.mark.parametrize("seed", range(3))
async def test_copies_agree_in_whatever_order_rows_arrive(tmp_path, seed):
    keyring = Keyring.create("store")
    file = NoticeFile(tmp_path, keyring)
    opened = [file.seal(bytes([number]), b"p", number, "content") for number in range(12)]
    closed = [file.seal(row.id, row.processor, row.time, None) for row in opened[::2]]
    rows = (opened + closed) * 2
    random.Random(seed).shuffle(rows)
    for start in range(0, len(rows), 5):
        await file.merge(rows[start : start + 5])
    assert await file.open_notices(b"p", 0, 99) == opened[1::2]


@pytest.mark.slow
def test_notices_survive_a_failover_on_three_shards(tmp_path):
    with Cluster(tmp_path, STORE) as cluster:
        cluster.add(6).reshard(3)
        people = [f"p{number}" for number in range(6)]
        for person in people:
            cluster.client("app").set(f"own:{person}:a", 1)
            assert cluster.client("mailer").get(f"own:{person}:a")
        victim = cluster.owner("own:p0:a")
        heir = cluster.replica_of(victim)
        for person in people[:4]:
            assert victim.json("GDPR.ERASE", person, entity="officer")["recipients"] == ["mailer"]
        victim.json("GDPR.CONSENT", "p4", "OBJECT", "marketing", entity="officer")
        first, *rest = open_notices(victim.client("mailer"))
        victim.ask("GDPR.NOTICES", "DONE", first["id"], entity="mailer")
        victim.kill()

        def read_at_heir():
            with suppress(redis.RedisError):
                return heir in cluster.primaries and open_notices(heir.client("mailer"))

        assert eventually(read_at_heir, 90) == rest
        heir.ask("GDPR.NOTICES", "DONE", rest[0]["id"], entity="mailer")

        # It has missed a confirmation, and another has lost its file.
        other = next(pod for pod in cluster.running if pod is not heir)
        other.stop()
        (other.up.data / "ledger" / "notices.db").unlink()
        cluster.start([victim, other])
        cluster.reshard(3)
        for pod in (victim, other):
            assert open_notices(pod.client("mailer")) == rest[1:]
        requests = call(heir.up, "dpa", "GET", "/v1/requests").json["entries"]
        assert [each["notices"][0]["state"] for each in requests] == ["waiting"] * 3 + ["confirmed"] * 2


@pytest.mark.slow
def test_after_a_move_all_that_the_data_was_shared_with_are_told(tmp_path):
    store = yaml.safe_dump_all([manifest("CompliantStore", "store", allowFullExport=True), *RESOURCES[1:]])
    with Up(tmp_path / "old", manifests=store) as old, Up(tmp_path / "new", manifests=store) as new:
        old.client("app").set(f"own:{ID}:a", 1)
        assert old.client("mailer").get(f"own:{ID}:a")
        old.client("officer").execute_command("GDPR.CONSENT", ID, "OBJECT", "marketing")
        subprocess.run([*GDPRULER, "export", "--url", old.url("app"), "--to", new.url("app")], check=True)
        export = json.loads(new.client("officer").execute_command("GDPR.EXPORT", ID))
        assert [period["reason"] for period in export["loggingOff"]] == ["moved"]
        assert erase(new)["recipients"] == ["mailer", "worker"]
        assert take_notices(new.client("mailer")) == [("erasure", ID)]
