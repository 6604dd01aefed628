"""`export --to`, to a plain Redis and as a move to another store."""

import json
import random
import time

import pytest
import redis
import yaml

from gdpruler.storage.records.addresses import ADDRESS_BYTES, PART_ADDRESS_BYTES
from gdpruler.transfer.departure import export_all
from gdpruler.transfer.endpoints import redis_at
from gdpruler.transfer_pages import PeoplePage, RecordPage, decode, encode
from tests.support.cluster import Cluster
from tests.support.dropin import OPEN_MANIFESTS, manifest, running_store
from tests.support.front import command
from tests.support.moves import (
    BY_KEY,
    PEOPLE,
    POLICIES,
    READERS,
    ask,
    choose,
    declared,
    export,
    fill,
    left,
    log,
    outcome,
    refusal,
    view,
)
from tests.support.servers import RedisServer, eventually

pytestmark = pytest.mark.slow


def test_what_stays_behind_is_named_and_everything_takes_it(start, redis_server):
    store = start("old", declared(allows=False))
    fill(store)
    app, plain = store.client("app"), redis_server.client()
    choose(store, "ann", "RESTRICT")
    choose(store, "ben", "OBJECT", "service")
    ask(store, "GDPR.ERASE", "cy")
    app.set("user:dee:gone", "v", px=1)

    report = export(store, redis_server.url)
    assert left(report) == {
        **{("restricted", name): (1, 0) for name in ("user", "invoice", "letter", "note")},
        **{("restricted", name): (0, 1) for name in ("board", "payers", "clicks")},
        **{("objection", name): (1, 0) for name in ("user", "letter", "note")},
        **{("objection", name): (0, 1) for name in ("board", "clicks")},
        ("restricted", "message"): (2, 0),
    }
    assert report["copied"] == plain.dbsize() and not plain.exists("user:ann:name")
    printed = command("export", "--to", redis_server.url, "--url", store.url("app"))
    assert "left behind: 1 item under the DataPolicy board: restricted: the owner has" in printed.stderr
    assert "allowFullExport" in refusal(store, redis_server.url, "--everything")
    assert not plain.exists("user:ann:name")

    store.edit("all.yaml", lambda text: text.replace("allowFullExport: false", "allowFullExport: true"))
    assert export(store, redis_server.url, "--everything")["complete"]
    assert plain.get("user:ann:name") == b"ann" and plain.zscore("board:1", "ann") == 0
    assert not plain.exists("user:cy:name", "user:dee:gone") and plain.zscore("board:1", "cy") is None
    assert 29 * 86_400 < plain.ttl("invoice:cy") <= 30 * 86_400 and plain.ttl("invoice:ben") == -1
    reads = {(entry["key"], entry["owner"]) for entry in log(store, "full_export")}
    assert {("user:ann:name", "ann"), ("board:1", "ann"), ("message:ben", "ann")} <= reads
    with pytest.raises(redis.exceptions.NoPermissionError, match="restricted"):
        app.get("user:ann:name")


def test_large_collections_arrive_whole_around_hidden_items(start, redis_server):
    store = start("old")
    app = store.client("app")
    names = [name for number in range(1300) for name in ("ann", f"p{number}")]
    app.rpush("board:list", *["ann"] * 1500, *names)
    app.rpush("board:hidden", *["ann"] * 1500)
    choose(store, "ann", "RESTRICT")
    report = export(store, redis_server.url)
    assert left(report) == {("restricted", "board"): (0, 4300)} and report["copied"] == 1
    assert redis_server.client().lrange("board:list", 0, -1) == [name.encode() for name in names[1::2]]


def contents(client):
    def stream(key):
        pending = client.xpending_range(key, "g", "-", "+", 5000)
        deliveries = [(each["message_id"], each["consumer"], each["times_delivered"]) for each in pending]
        last_id = client.xinfo_stream(key)["last-generated-id"]
        return client.xrange(key), client.xinfo_groups(key), deliveries, last_id

    read = {
        b"string": client.get,
        b"hash": client.hgetall,
        b"set": client.smembers,
        b"list": lambda key: client.lrange(key, 0, -1),
        b"zset": lambda key: client.zrange(key, 0, -1, withscores=True),
        b"stream": stream,
    }
    return {key: (read[client.type(key)](key), client.pexpiretime(key)) for key in client.scan_iter()}


def test_every_type_survives_a_move_and_the_way_out(start, tmp_path):
    old, new = start("old", setup="rocksdb-few"), start("new", setup="redis-none")
    with RedisServer(tmp_path / "a") as expected, RedisServer(tmp_path / "b") as found:
        for client in (old.client("app", db=3), expected.client(db=3), old.client("app"), expected.client()):
            pipeline = client.pipeline(transaction=False)
            for prefix, count in (("plain", 3), ("plain", 2500), ("board", 3), ("board", 2500)):
                names = [f"name {number}" for number in range(count)]
                key = f"{prefix}:{count}"
                pipeline.hset(f"{key}:hash", mapping=dict.fromkeys(names, b"\xff" * 40))
                pipeline.sadd(f"{key}:set", *names)
                pipeline.rpush(f"{key}:list", *names, *names[:2])
                pipeline.zadd(f"{key}:zset", {name: at / 7 for at, name in enumerate(names)} | {"top": "inf"})
                pipeline.pexpireat(f"{key}:zset", 4_000_000_000_000)
            for key, count in (("plain:stream", 1200), ("clicks:1", 1200), ("plain:emptied", 2)):
                for number in range(1, count + 1):
                    pipeline.xadd(key, {"u": f"p{number % 5}"}, id=f"{number}-0")
                pipeline.xgroup_create(key, "g", 0)
                pipeline.xreadgroup("g", "c", {key: ">"}, count=count - 2 or None)
                pipeline.xack(key, "g", "1-0", "2-0")
                pipeline.xdel(key, f"{count}-0", f"{count - 1}-0")
            pipeline.mset({"plain:empty": "", "plain:large": bytes(3 << 20)})
            pipeline.execute()
        assert export(old, new.url("app"))["complete"]
        new.restart()
        assert export(new, found.url)["copied"] == 42
        for db in (0, 3):
            assert contents(found.client(db=db)) == contents(expected.client(db=db))


def test_a_move_carries_people_who_have_no_data_and_so_does_the_next(start):
    old = start("old")
    reads = fill(old)
    choose(old, "nodata", "OBJECT", "marketing")
    choose(old, "007", "UNSHARE", "worker")
    choose(old, "ann@example.org", "WITHDRAW", "marketing")
    choose(old, "ben", "RESTRICT")
    ask(old, "GDPR.ALIAS", "ann", "ann@example.org")
    ask(old, "GDPR.ALIAS", "gone", "gone-too")
    ask(old, "GDPR.ERASE", "gone", "BLOCK", "1d")
    receipt = json.loads(ask(old, "GDPR.ERASE", "cy", "BLOCK", "1d"))
    assert receipt["held"] and receipt["keptForOthers"]
    ids = ("nodata", "7", "ann@example.org", "gone", "gone-too")
    expected = view(old, reads, ids)

    middle, new = start("middle"), start("new")
    assert export(old, middle.url("app"), "--everything")["complete"]
    assert view(middle, reads, ids) == expected
    middle.kill()
    assert export(middle.start(), new.url("app"), "--everything")["complete"]
    assert view(new.restart(), reads, ids) == expected
    assert [entry["allowed"] for entry in log(old, "hand_over")] == [True, True]

    new.stop()
    verified = command("audit", "verify", new.data, "--summaries")
    assert verified.exit_code == 0, (verified.output, verified.exception)

    app = new.start().client("app")
    app.set("user:nodata:name", "v")
    assert outcome(new.client("mailer"), ("GET", "user:nodata:name")) == "objection"
    assert [outcome(app, ("SET", key, 1)) for key in ("user:gone-too:x", "invoice:cy")] == ["erased"] * 2
    ask(new, "GDPR.CONSENT", "gone", "UNBLOCK")
    ask(new, "GDPR.CONSENT", "cy", "UNBLOCK")
    assert app.set("user:gone-too:x", 1) and outcome(app, ("SET", "invoice:cy", 1)) == "held"
    assert json.loads(ask(new, "GDPR.ERASE", "cy"))["held"] == receipt["held"]
    erased = json.loads(ask(new, "GDPR.ERASE", "ann@example.org"))
    assert (erased["erased"], erased["erasedItems"]) == (4, 2)
    assert "the move is over" in refusal(middle, new.url("app"), "--everything")


def choose_at_random(store, generator):
    for _ in range(25):
        name, other = generator.sample(PEOPLE, 2)
        purpose = generator.choice(["service", "marketing"])
        verb = generator.choice(["GRANT", "GRANT", "WITHDRAW", "OBJECT", "UNOBJECT"])
        pin = generator.choice([f"objObj({purpose})", "objShare(worker)", f"objPur({purpose})", "objExp(3d)"])
        owner, *request = generator.choice(
            [
                (name, "GDPR.CONSENT", name, verb, purpose),
                (name, "GDPR.CONSENT", name, verb, purpose),
                (name, "GDPR.CONSENT", name, "UNSHARE", generator.choice(["worker", "mailer"])),
                (name, "GDPR.CONSENT", name, "RETAIN", generator.choice(["2d", "50d"])),
                (generator.choice([name, None]), "GDPR.CONSENT", name, "RESTRICT"),
                (name, "GDPR.QUERY", f'query(putm("user:{name}:")) & {pin}'),
                (None, "GDPR.ALIAS", name, other),
                (None, "GDPR.ERASE", name, *generator.choice([(), ("BLOCK", "1h")])),
                (None, "MSET", f"user:{name}:name", "again", f"invoice:{name}", 2),
                (None, "SADD", "payers:1", name),
            ]
        )
        with store.client("app") as app:
            app.execute_command("GDPR.AS", *[owner] if owner else [])
            outcome(app, request)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_at_no_moment_does_the_new_store_allow_more_and_in_the_end_it_is_the_same(start, seed):
    old, new = start("old"), start("new")
    reads = fill(old)
    old.client("app").mset({f"plain:{number}": 1 for number in range(300)})  # for a second page
    choose_at_random(old, random.Random(seed))
    expected = view(old, reads)
    moments = []

    def look(departure):
        moments.append(departure.seen)
        for entity in READERS:
            with new.client(entity) as client:
                for request in reads:
                    found = outcome(client, request)
                    assert not found or isinstance(found, str) or found == expected[entity, *request]

    assert export_all(
        redis_at(old.url("app")), redis_at(new.url("app")), everything=True, observe=look
    ).is_complete
    assert len(set(moments)) > 2
    assert view(new, reads) == expected
    assert view(new.restart(), reads) == expected


def test_an_import_from_a_store_is_a_move_that_can_be_completed(start):
    old, new = start("old"), start("new")
    reads = fill(old)
    choose(old, "ann", "RESTRICT")
    choose(old, "ben", "UNSHARE", "worker")
    result = command("import", "--from", old.url("app"), "--url", new.url("app"))
    assert result.exit_code == 1 and "under the DataPolicy user: restricted" in result.stderr
    assert outcome(new.client("worker"), ("GET", "user:ben:name")) == "not_shared"
    choose(old, "dee", "OBJECT", "marketing")
    assert export(old, new.url("app"), "--everything")["complete"]
    assert view(new, reads) == view(old, reads)

    ask(old, "DEL", "user:dee:name")
    assert "1 key that this run did not copy" in export(old, new.url("app"), "--everything")["faults"][0]
    ask(old, "GDPR.ERASE", "dee")
    assert "has erased data since" in refusal(old, new.url("app"), "--everything")


@pytest.mark.parametrize(
    ("request_", "fault"), [(("CONSENT", "ann", "RESTRICT"), "run it again"), (("ERASE", "ann"), "erased")]
)
def test_a_choice_during_the_move_fails_it(start, request_, fault):
    old, new = start("old"), start("new")
    fill(old)

    def interfere(departure):
        if departure.seen:
            ask(old, f"GDPR.{request_[0]}", *request_[1:])

    departure = export_all(
        redis_at(old.url("app")), redis_at(new.url("app")), everything=True, observe=interfere
    )
    assert not departure.is_complete and fault in departure.faults[0]
    if "RESTRICT" in request_:
        assert outcome(new.client("worker"), ("GET", "user:ann:name")) == "restricted"


def test_a_write_meanwhile_fails_a_move_and_only_warns_on_the_way_out(start, redis_server):
    old, new = start("old"), start("new")
    fill(old)

    def interfere(departure):
        if departure.seen:
            ask(old, "SET", "user:ann:name", "newer")

    move, way_out = (
        export_all(redis_at(old.url("app")), redis_at(url), observe=interfere)
        for url in (new.url("app"), redis_server.url)
    )
    assert not move.is_complete and "clients wrote meanwhile" in move.faults[0]
    assert way_out.is_complete and "clients wrote meanwhile" in way_out.warnings[0]
    assert export(old, new.url("app"))["complete"] and ask(new, "GET", "user:ann:name") == b"newer"
    assert export(old, redis_server.url)["warnings"] == []


def test_a_flush_meanwhile_counts_as_a_write(start, redis_server):
    store = start("old", OPEN_MANIFESTS)
    ask(store, "SET", "a", 1)

    def interfere(departure):
        if departure.seen:
            ask(store, "FLUSHALL")

    assert export_all(redis_at(store.url("app")), redis_at(redis_server.url), observe=interfere).warnings


def test_every_step_is_for_a_controller_that_acts_for_nobody(start):
    store = start("old")
    steps = [("EXPORT",), ("EXPORT", "EVERYTHING"), ("MOVE",), ("END",), ("READ", 0, ""), ("PEOPLE", 0)]
    steps += [("READ", 0, "", "EVERYTHING"), ("HANDOVER", "k" * 32), ("SUCCEED", ""), ("ADMIT", "")]
    for step in (*steps, ("WRITE", 0, "")):
        for entity, owner in (("worker", None), ("officer", None), ("ann", None), ("app", "ann")):
            with pytest.raises(redis.exceptions.NoPermissionError, match="role"):
                ask(store, "GDPR.TRANSFER", *step, entity=entity, owner=owner)


def test_a_grant_keeps_its_age(start):
    listing = manifest("DataOwner", "dee", purposes=["service", "marketing"])
    old, new = start("old", declared(listing)), start("new", declared(listing))
    fill(old)
    instants = {"ann": time.time_ns() // 1000 - 31 * 86_400 * 10**6, "ben": time.time_ns() // 1000 - 10**9}
    rows = [[name, "", "GRANT", "marketing", at, at, "form 7"] for name, at in instants.items()]
    ask(old, "GDPR.CHOICES", "IMPORT", json.dumps(rows))
    assert export(old, new.url("app"), "--everything")["complete"]
    letters = [outcome(new.client("mailer"), ("GET", f"letter:{name}")) for name in ("ann", "ben", "dee")]
    assert letters == ["consent_missing", b"2", b"2"]
    for name in ("ben", "dee"):
        assert choose(new, name)["expires"] == choose(old, name)["expires"]


def test_a_move_that_could_not_carry_choices_copies_nothing(start):
    old, new = start("old", declared(allows=False)), start("new")
    ask(old, "SET", "user:ann:name", "Ann")
    choose(old, "ann", "OBJECT", "marketing")
    assert "allowFullExport" in refusal(old, new.url("app"), "--everything")
    assert "the same store" in refusal(old, old.url("app").replace("127.0.0.1", "localhost"))
    with pytest.raises(redis.ResponseError, match="no move into this store has begun"):
        ask(new, "GDPR.TRANSFER", "WRITE", 0, encode([]))
    ask(new, "SET", "user:ben:name", "Ben")
    assert "has records" in refusal(old, new.url("app"))
    ask(new, "DEL", "user:ben:name")
    ask(new, "GDPR.ALIAS", "ben", "benny")
    assert "aliases or erasures of its own" in refusal(old, new.url("app"))
    assert ask(new, "DBSIZE") == 0


def test_other_manifests_take_no_refusal_away_and_no_key_changes_its_people(start):
    objector = manifest("DataOwner", "dee", objections=["marketing"])
    request = manifest("ErasureRequest", "ticket", owner="hal")
    del request["spec"]["credential"]
    old = start("old", declared(objector, request))
    eventually(lambda: log(old, "erase"))
    fill(old)
    changed = {
        "plain": {"keys": ["other:*"]},
        "note": {"keys": ["note:x{owner}"], **BY_KEY},
        "message": {"owner": {"from": "value", "path": "/from"}},
        "clicks": {"items": {"owner": {"from": "field", "field": "v"}}},
        "board": {"items": {"owner": {"from": "name", "pattern": "a{owner}"}}},
    }
    new = start("new", declared(manifest("DataOwner", "eve", objections=["marketing"]), **changed))
    assert left(export(old, new.url("app"), "--everything")) == {
        ("no_policy", "note"): (8, 0),
        ("not_owner", "message"): (8, 0),
        ("not_owner", "board"): (1, 0),
    }
    mailer = new.client("mailer")
    assert [outcome(mailer, ("GET", f"user:{name}:name")) for name in ("dee", "eve")] == ["objection"] * 2
    # The request has been answered, and so leaves alone what its owner has stored since.
    new.edit("request.yaml", lambda _: yaml.safe_dump(request))
    assert new.restart().client("app").get("user:hal:name") == b"hal" and not log(new, "erase")


def test_what_a_hold_has_spared_ends_when_the_receipt_says(start):
    brief = {name: POLICIES[name] | {"retention": "6s"} for name in ("invoice", "payers")}
    old, new = start("old", declared(**brief)), start("new")
    written = time.monotonic()
    ask(old, "SET", "invoice:ann", 1)
    ask(old, "SADD", "payers:1", "ann")
    ask(old, "GDPR.ERASE", "ann")
    time.sleep(2)
    assert export(old, new.url("app"), "--everything")["copied"] == 2
    worker = new.client("worker")
    assert (worker.get("invoice:ann"), worker.smembers("payers:1")) == (b"1", {b"ann"})
    choose(new, "ann", "RESTRICT")
    time.sleep(max(0, written + 6.5 - time.monotonic()))
    document = json.loads(ask(new, "GDPR.EXPORT", "ann"))
    assert document["records"] == document["items"] == []


@pytest.mark.parametrize("restarts", [False, True])
def test_damaged_records_are_counted_and_no_half_collection_arrives(tmp_path, restarts):
    with RedisServer(tmp_path / "engine") as engine, RedisServer(tmp_path / "target") as target:
        with running_store(tmp_path / "old", "redis-none", declared(), engine.url) as store:
            raw = engine.client()
            ask(store, "SET", "user:ann:name", "Ann")
            record = next(key for key in raw.scan_iter() if len(key) == ADDRESS_BYTES)
            ask(store, "RPUSH", "plain:list", *[b"x" * 50] * 5000)
            before = set(raw.keys())
            ask(store, "RPUSH", "plain:list", *[b"y" * 50] * 1000)
            late_parts = [key for key in set(raw.keys()) - before if len(key) == PART_ADDRESS_BYTES]
            ask(store, "SET", "user:ben:name", "Ben")
            for key in (record, max(late_parts, key=raw.strlen)):
                raw.append(key, "!")
            report = export(store.restart() if restarts else store, target.url, "--everything")
        assert {reason for reason, _ in left(report)} == {"damaged"} and report["withheld"] == 2
        assert target.client().keys() == [b"user:ben:name"]


def test_bad_messages_are_refused_and_the_store_starts_again(start):
    old, new = start("old"), start("new")
    fill(old)
    assert export(old, new.url("app"), "--everything")["complete"]
    page = decode(ask(old, "GDPR.TRANSFER", "READ", 0, "", "EVERYTHING"), RecordPage)
    people = ask(old, "GDPR.TRANSFER", "PEOPLE", 0)
    messages = [(("WRITE", 0), encode(page.pieces)), (("ADMIT",), decode(people, PeoplePage).people)]
    generator = random.Random(1)
    app = new.client("app")
    for _ in range(80):
        step, message = generator.choice(messages)
        broken = bytearray(message)
        broken[generator.randrange(len(broken))] = generator.randrange(256)
        outcome(app, ("GDPR.TRANSFER", *step, bytes(broken)))
    for step in (
        ("READ", 0, "made up"),
        ("READ", 99, ""),
        ("HANDOVER", "short"),
        ("SUCCEED", "x"),
        ("what",),
    ):
        with pytest.raises(redis.ResponseError):
            ask(new, "GDPR.TRANSFER", *step)
    assert "internal error" not in new.output
    assert ask(new.restart(), "DBSIZE")


def test_a_move_onto_shards_and_off_them_again(start, tmp_path):
    old, new = start("old"), start("new")
    reads = fill(old)
    choose(old, "nodata", "OBJECT", "marketing")
    choose_at_random(old, random.Random(5))
    with Cluster(tmp_path / "shards", yaml.safe_dump_all(declared())) as cluster:
        cluster.add(2).reshard(2)
        first, second = (pod.up for pod in cluster.pods)
        assert export(old, first.url("app"), "--everything")["complete"]
        assert all(count > 5 for count in cluster.sealed_keys())
        with cluster.client("app") as app, cluster.client("mailer") as mailer:
            for number in range(8):
                app.set(f"user:nodata:{number}", "v")
                assert outcome(mailer, ("GET", f"user:nodata:{number}")) == "objection"
                app.delete(f"user:nodata:{number}")
        second.restart()
        eventually(lambda: ask(second, "GDPR.TRANSFER", "END"))
        assert export(second, new.url("app"), "--everything")["complete"]
    assert view(new, reads, ["nodata"]) == view(old, reads, ["nodata"])
