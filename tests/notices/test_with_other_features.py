"""Notices where they meet consent files, collectors, co-owners, changed manifests, summaries and backups."""

import json
import subprocess

import pytest
import yaml

from gdpruler.backup.restore import RestoredShard
from gdpruler.buckets.folder import FolderBucket
from gdpruler.runtime.restoring import restore_store
from tests.support.cluster import Cluster
from tests.support.dropin import manifest
from tests.support.front import call
from tests.support.inprocess import ManualClock, Running, ask, bundle_of, running
from tests.support.notices import RESOURCES, open_notices, take_notices
from tests.support.servers import GDPRULER, Up, eventually

SHARED = {"purposes": ["service", "marketing", "accounting"], "share": ["worker", "mailer"]}
FURTHER = [
    manifest("DataProcessor", "banner", collectsConsent=["marketing"]),
    manifest(
        "DataPolicy",
        "chats",
        keys=["chat:*"],
        owner={"from": "value", "field": "from"},
        coOwners=[{"from": "value", "field": "to", "onErasure": "Keep"}],
        **SHARED,
    ),
    manifest(
        "DataPolicy",
        "books",
        keys=["book:{owner}"],
        owner={"from": "key"},
        purposes=["service", "accounting"],
        retention="1y",
        hold={"purposes": ["accounting"], "reason": "tax law"},
    ),
]
STORE = yaml.safe_dump_all(RESOURCES + FURTHER)


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("notices"), manifests=STORE) as up:
        yield up
    assert "Traceback" not in up.output and "internal error" not in up.output, up.output


def send(up, entity, command):
    return json.loads(up.client(entity).execute_command(*command.split()))


def read_by(up, processor, key):
    up.client("app").set(key, 1)
    assert up.client(processor).get(key)


def import_objections(url, file, owners):
    file.write_text(
        "owner,change,purpose,time\n" + "".join(f"{o},object,marketing,2025-03-14\n" for o in owners)
    )
    subprocess.run([*GDPRULER, "consent", "import", file, "--url", url], check=True, timeout=100)


def test_a_file_of_choices_tells_each_persons_own_readers_once(up, tmp_path):
    for key in ("own:u7:a", "own:u2100:a", "inbox:u@example.org"):
        read_by(up, "mailer", key)
    read_by(up, "worker", "own:u8:a")
    owners = ["U@Example.org", *(f"u{number}" for number in range(2200))]
    for expected in (["u2100", "u7", "u@example.org"], []):
        import_objections(up.url("app"), tmp_path / "choices.csv", owners)
        assert sorted(owner for _, owner in take_notices(up.client("mailer"))) == expected
    assert open_notices(up.client("worker")) == []


def test_a_collector_learns_nothing_of_links_or_readers(up):
    for person, entity in (("amy", "banner"), ("ben", "officer")):
        read_by(up, "mailer", f"own:cookie-{person}:a")
        up.client("app").set(f"own:{person}:a", 1)
        send(up, "officer", f"GDPR.ALIAS {person} cookie-{person}")
        up.client("app").delete(f"own:cookie-{person}:a")
        reply = send(up, entity, f"GDPR.CONSENT {person} OBJECT marketing")
        assert ("warnings" in reply) == (entity == "officer")
        request = call(up, "dpa", "GET", f"/v1/requests?owner={person}").json["entries"][0]
        assert [each["state"] for each in request["notices"]] == ["unnamed"]


def test_confirmations_show_when_one_link_gives_notices_for_both_ids(up):
    read_by(up, "mailer", "own:hal:a")
    read_by(up, "worker", "own:hal-phone:a")
    send(up, "officer", "GDPR.CONSENT hal OBJECT accounting")
    send(up, "officer", "GDPR.CONSENT hal-phone OBJECT marketing")
    send(up, "officer", "GDPR.ALIAS hal hal-phone")
    assert eventually(lambda: take_notices(up.client("mailer"))) == [("objection", "hal")]
    assert eventually(lambda: take_notices(up.client("worker"))) == [("objection", "hal-phone")]
    for owner, processor in (("hal", "mailer"), ("hal-phone", "worker")):
        requests = call(up, "dpa", "GET", f"/v1/requests?owner={owner}").json["entries"]
        notices = [each for request in requests for each in request["notices"]]
        assert [(each["processor"], each["state"]) for each in notices] == [(processor, "confirmed")]


def test_a_co_owners_readers_are_told_of_that_co_owner_alone(up):
    up.client("app").hset("chat:1", mapping={"from": "cy", "to": "di"})
    assert up.client("worker").hgetall("chat:1")
    send(up, "officer", "GDPR.CONSENT di WITHDRAW accounting")
    send(up, "officer", "GDPR.ERASE di")
    assert take_notices(up.client("worker")) == [("withdrawal", "di"), ("erasure", "di")]


def test_a_hold_on_data_that_a_processor_never_had_allows_it_nothing(up):
    read_by(up, "worker", "own:ed:a")
    up.client("app").set("book:ed", 1)
    assert send(up, "officer", "GDPR.ERASE ed")["held"]
    assert take_notices(up.client("worker"), "held") == [([],)]


def test_reads_from_before_a_manifest_named_the_owner_count(up):
    def notes(owner):
        return lambda _: json.dumps(manifest("DataPolicy", "notes", keys=["note:*"], owner=owner, **SHARED))

    up.edit("notes.yaml", notes({"from": "value", "field": "author"}))
    up.client("app").hset("note:1", mapping={"author": "fay", "about": "gus"})
    assert up.client("mailer").hgetall("note:1")
    up.edit("notes.yaml", notes({"from": "value", "field": "about"}))
    eventually(lambda: send(up, "officer", "GDPR.EXPORT gus")["records"])
    send(up, "officer", "GDPR.CONSENT gus OBJECT marketing")
    send(up, "officer", "GDPR.ERASE gus")
    assert take_notices(up.client("mailer")) == [("objection", "gus"), ("erasure", "gus")]


@pytest.mark.slow
def test_summaries_keep_readers_confirmations_and_first_receipts(tmp_path):
    with Up(tmp_path, manifests=STORE) as up:
        for person in ("amy", "ben"):
            read_by(up, "mailer", f"own:{person}:a")
        first = send(up, "officer", "GDPR.ERASE amy REFERENCE T-1")
        assert take_notices(up.client("mailer")) == [("erasure", "amy")]
        up.restart()
        eventually(lambda: any(up.data.glob("summaries/log-*.sum")))
        assert send(up, "officer", "GDPR.ERASE amy REFERENCE T-1") == first
        (request,) = call(up, "dpa", "GET", "/v1/requests?reference=T-1").json["entries"]
        assert [each["state"] for each in request["notices"]] == ["confirmed"]
        assert send(up, "officer", "GDPR.ERASE ben")["recipients"] == ["mailer"]

        # The crash may have lost a read, and the application deletes before it asks for the erasure.
        up.client("app").set("own:cy:a", 1)
        up.kill()
        up.start().client("app").delete("own:cy:a")
        assert send(up, "officer", "GDPR.ERASE cy")["recipients"] == ["mailer", "worker"]
        assert send(up, "officer", "GDPR.ERASE nobody")["recipients"] == []


async def test_a_restore_owns_up_to_the_reads_that_it_has_lost(tmp_path):
    resources = {(each["kind"], each["metadata"]["name"]): dict(each["spec"]) for each in RESOURCES[1:]}
    for spec in resources.values():
        del spec["store"]
        spec.pop("credential", None)
    bucket = tmp_path / "bucket"
    bucket.mkdir()
    async with running(tmp_path / "old", "rocksdb", resources, backup={"to": {"path": str(bucket)}}) as old:
        app = await old.connect("app")
        await app("SET", "own:ann:a", "1")
        await app("GDPR.BACKUP", "CREATE", "first")
        assert await (await old.connect("mailer"))("GET", "own:ann:a") == b"1"
    new = Running(tmp_path / "new", "rocksdb", bundle_of(resources))
    new.keyring = old.keyring
    new.clock = ManualClock(old.clock.trusted + 1000)
    await restore_store(
        new.settings, new.keyring, FolderBucket(bucket), None, RestoredShard(), rehearsal=False
    )
    await new.start()
    try:
        for _ in range(2):
            app = await new.connect("app")
            export = await ask(app, "GDPR.EXPORT", "ann")
            assert [period["reason"] for period in export["loggingOff"]] == ["restored"]
            await new.restart()
        app = await new.connect("app")
        assert "restored from a backup" in (await ask(app, "GDPR.AUDIT"))["caveats"][0]
        assert (await ask(app, "GDPR.ERASE", "ann"))["recipients"] == ["mailer", "worker"]
    finally:
        await new.stop()


@pytest.mark.slow
def test_on_shards_any_enforcer_knows_a_repeat_and_the_readers_of_a_file(tmp_path):
    with Cluster(tmp_path, STORE) as cluster:
        cluster.add(3).reshard(2)
        one, other = cluster.primaries
        people = [f"p{number}" for number in range(6)]
        for person in people:
            read_by(cluster, "mailer", f"own:{person}:a")
        import_objections(one.up.url("app"), tmp_path / "choices.csv", [*people, *map(str, range(500))])
        assert sorted(take_notices(other.client("mailer"))) == [("objection", each) for each in people]

        for person in people[:4]:
            command = f"GDPR.ERASE {person} BLOCK 0 REFERENCE T-1"
            first = send(one, "officer", command)
            assert send(other, "officer", command) == first
            cluster.client("app").set(f"own:{person}:b", 1)
            cluster.client("app").delete(f"own:{person}:b")
            second = send(other, "officer", command)
            assert second["id"] != first["id"] and send(one, "officer", command) == second
            assert take_notices(one.client("mailer")) == [("erasure", person)] * 2

        # A replica's log cannot be searched for the first receipt while it is down.
        (replica,) = (pod for pod in cluster.running if pod not in (one, other))
        replica.kill()
        assert send(one, "officer", "GDPR.ERASE p5 REFERENCE T-2")["erased"] == 1
