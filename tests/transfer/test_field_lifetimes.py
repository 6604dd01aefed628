"""The lifetimes of hash fields come in with an import, and leave with an export or a move."""

import pytest

from gdpruler.transfer.fingerprints import deadline_of, fingerprint, has_only_aged
from gdpruler.transfer.values import Value
from tests.support.dropin import OPEN_MANIFESTS
from tests.support.field_requests import REDIS_8, needs_redis_8
from tests.support.moves import ask, choose, declared, export
from tests.support.servers import RedisServer, eventually
from tests.transfer.test_import import gdpruler, state_folder  # noqa: F401
from tests.transfer.test_import_follow import following, user_of

LATER = 4_000_000_000_000
LETTERS = {
    "owner": {"from": "value", "field": "from"},
    "coOwners": [{"from": "value", "field": "to"}],
}


@pytest.fixture
def redis_8(tmp_path):
    with RedisServer(tmp_path / "eight", program=REDIS_8) as server:
        yield server


def hashes(client):
    """Each hash's TTL, and each field's value and lifetime."""
    found = {}
    for key in client.scan_iter(count=999):
        values = client.hgetall(key)
        ends = client.hpexpiretime(key, *values)
        found[key] = (
            client.pexpiretime(key),
            dict(zip(values, zip(values.values(), ends, strict=True), strict=True)),
        )
    return found


def fill(client):
    client.hset("plain:none", mapping={"a": 1})
    client.execute_command("HSETEX", "plain:all", "PXAT", LATER, "FIELDS", 2, "a", 1, "b", 2)
    client.hset("plain:some", mapping={"a": 1, "b": 2, "c": 3})
    client.hpexpireat("plain:some", LATER, "a")
    client.hpexpireat("plain:some", LATER + 1, "b")
    client.pexpireat("plain:some", LATER + 2)
    client.hset("board:large", mapping={f"p{number}": number for number in range(2500)})
    for start in range(3):
        client.hpexpireat("board:large", LATER + start, *[f"p{number}" for number in range(start, 2500, 4)])


def imported(source_url, store):
    result = gdpruler("import", "--from", source_url, "--url", store.url("app"), "--json")
    return result.returncode, result.stdout + result.stderr


@needs_redis_8
def test_an_import_carries_them_and_passes_over_erased_people(start, redis_8):
    store = start("store")
    source = redis_8.client()
    fill(source)
    ask(store, "GDPR.ERASE", "p1")
    status, said = imported(redis_8.url, store)
    assert status == 0, said
    source.hdel("board:large", "p1")
    assert hashes(store.client("app")) == hashes(source)


@needs_redis_8
@pytest.mark.slow
def test_a_hash_whose_lifetimes_cannot_be_read_or_written_is_not_copied(start, redis_8):
    store = start("store", declared(plain={"rules": ["delete :- !eq(role(K), controller)"]}))
    fill(redis_8.client())
    status, said = imported(user_of(redis_8, "~* +@read +select +info -hpexpiretime"), store)
    assert status == 1 and "hpexpiretime" in said and store.client("app").keys() == []
    status, said = imported(redis_8.url, store)
    assert status == 1 and "rule" in said
    assert sorted(store.client("app").keys()) == [b"board:large", b"plain:none"]


@needs_redis_8
@pytest.mark.slow
def test_a_followed_import_carries_changes_and_takes_an_expiry_for_none(start, redis_8):
    store = start("store", OPEN_MANIFESTS)
    source, app = redis_8.client(), store.client("app")
    fill(source)
    with following(redis_8.url, store, "--json") as follower:
        source.hpersist("plain:some", "a")
        source.hpexpireat("plain:none", LATER, "a")
        eventually(lambda: app.hpexpiretime("plain:none", "a") == [LATER])
        app.hpersist("plain:all", "a")  # the import must undo this
        eventually(lambda: hashes(app) == hashes(source))

        # Fields go on expiring through the finish, which must not take that for writes.
        with source.pipeline() as writes:
            writes.hset("steady", mapping=dict.fromkeys(range(600), 1))
            for number in range(600):
                writes.hpexpire("steady", 1000 + 100 * number, number)
            writes.execute()
        eventually(lambda: 0 < app.hlen("steady") < 595)
        report = follower.finish()
    assert (report["equal"], report["replaced"]) == (5, 1), report


def test_a_fingerprint_tells_an_expiry_from_a_change():
    def of(words, **lifetimes):
        timed = {name.encode(): end for name, end in lifetimes.items()}
        return fingerprint(Value(b"k", b"hash", 0, words.encode().split(), lifetimes=timed))

    before = of("a 1 b 2 c 3", a=100, b=200)
    assert has_only_aged(before, of("b 2 c 3", b=200), 100) and has_only_aged(before, of("c 3"), 200)
    for changed in (of("c 3"), of("b 9 c 3", b=200), of("b 2 c 3", b=201), of("a 1 b 2 c 3", b=200), None):
        assert not has_only_aged(before, changed, 100)
    assert (deadline_of(before), deadline_of(of("a 1 b 2", a=100, b=200))) == (0, 200)


@needs_redis_8
def test_an_export_carries_them_but_not_to_where_they_would_be_lost(start, redis_8, redis_server):
    store = start("old")
    app = store.client("app")
    fill(app)
    assert export(store, redis_8.url)["complete"]
    assert hashes(redis_8.client()) == hashes(app)

    report = export(store, redis_server.url)
    assert "no lifetimes for hash fields" in str(report) and "plain:" not in str(report)
    assert redis_server.client().keys() == [b"plain:none"]

    choose(store, "p0", "RESTRICT")
    export(store, redis_8.url, "--everything")
    assert redis_8.client().hpexpiretime("board:large", "p0", "p4") == [-1, LATER]


@pytest.mark.slow
def test_a_move_carries_them_with_what_they_have_left_behind(start):
    old, new = (start(name, declared(letter=LETTERS)) for name in ("old", "new"))
    app = old.client("app")
    fill(app)
    app.hset("letter:1", mapping={"from": "ann", "to": "ben", "text": "picnic"})
    app.hpexpire("letter:1", 1, "from", "to")
    app.hset("user:cy:login", mapping={"code": 1, "town": "Ulm"})
    app.hpexpire("user:cy:login", 1500, "code")
    choose(old, "cy", "RESTRICT")
    eventually(lambda: ask(old, "HTTL", "user:cy:login", "FIELDS", 1, "code", entity="cy") == [0])

    assert export(old, new.url("app"), "--everything")["complete"]
    assert hashes(new.client("app")) == hashes(app)
    new.client("app").hset("letter:1", "text", "tea")
    assert [new.client(name).hget("letter:1", "text") for name in ("ann", "ben")] == [b"tea", b"tea"]
    assert new.client("cy").hget("user:cy:login", "code") == b"1"
    choose(new, "cy", "UNRESTRICT")
    assert new.client("cy").hkeys("user:cy:login") == [b"town"]
