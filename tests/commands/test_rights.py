"""Walks the whole command table as callers who have no right to Alice's records.

Each walk is made in two worlds, in which her records differ in name, number and content, and must observe the
same in both. Two equal errors would prove nothing, so the walk sends only requests that Redis carries out,
and each must be refused for the expected reason.
"""

import hashlib
import random
from itertools import groupby

import pytest

from gdpruler.commands.table import COMMANDS, lookup
from gdpruler.resp import pubsub
from tests.support.differential import REDIS_OPTIONS, comparable
from tests.support.dropin import manifest, running_store
from tests.support.references import REFERENCE, reference_for
from tests.support.requests import KEYS, OWN_KEYS, POOLS, TEMPLATES, filling, generate
from tests.support.servers import RedisServer
from tests.support.setups import setups
from tests.support.wire import Wire, as_bytes, is_error, plain

MANIFESTS = [
    manifest("CompliantStore", "store"),
    manifest(
        "DataPolicy",
        "private",
        keys=["{owner}:*"],
        owner={"from": "key"},
        purposes=["orders"],
        share=["courier"],
    ),
    manifest(
        "DataPolicy",
        "public",
        keys=["public:*"],
        owner={"from": "writer"},
        purposes=["orders", "ads"],
        share=["courier", "advertiser"],
        writers=["courier", "advertiser"],
    ),
    manifest("DataController", "shop", purposes=["orders"], actForOwners=True),
    manifest("DataController", "marketing", purposes=["ads"]),
    manifest("DataProcessor", "courier", purposes=["orders"]),
    manifest("DataProcessor", "advertiser", purposes=["ads"]),
    manifest("DataProcessor", "cache", purposes=["ads"], onDeny="Miss"),
    manifest("DataOwner", "alice"),
    manifest("DataOwner", "bob"),
    manifest("Regulator", "dpa"),
]
CALL = "return redis.call(unpack(ARGV))"
GET = "return redis.call('get', KEYS[1])"
GET_DIGEST = hashlib.sha1(GET.encode()).hexdigest()
# These pass over what the caller may not read, as do the patterns of SORT, and so need not refuse.
FILTERING = {"dbsize", "exists", "keys", "mget", "randomkey", "scan", "touch"}
# With `onDeny: Miss`, the reads that fail on a missing key fail on hers.
ERRORS_FOR_A_MISSING_KEY = {"xinfo": b"ERR no such key", "xpending": b"NOGROUP No such key"}

# The rest are rows of the table that have no template.
READS = [
    *([name, GET, 1, "alice:string:0"] for name in ("eval", "eval_ro")),
    *([name, GET_DIGEST, 1, "alice:string:0"] for name in ("evalsha", "evalsha_ro")),
    ["memory", "usage", "alice:hash:0"],
    ["object", "encoding", "alice:string:0"],
    ["gdpr.query", "query(get(alice:string:0))"],
]
CHANGES = [
    *([name, "alice:news", "hello"] for name in ("publish", "spublish")),
    ["gdpr.query", "query(put(alice:string:0, changed))"],
    ["gdpr.query", "query(delete(alice:string:0))"],
]
# The reason for which these are refused depends on the caller's role.
PRIVILEGED = [
    ["gdpr.query", "query(get(alice:string:0)) & sessionKey(alice)"],
    ["gdpr.consent", "alice", "restrict"],
    ["gdpr.choices", "export", "0"],
    ["gdpr.notices"],
    ["gdpr.alias", "alice", "device"],
    ["gdpr.unalias", "alice"],
    ["gdpr.export", "alice"],
    ["gdpr.erase", "alice"],
    ["gdpr.search", "alice"],
    ["gdpr.transfer", "export"],
    ["gdpr.backup", "list"],
    ["gdpr.keys", "rotate"],
]
FOR_CONTROLLERS = [["gdpr.as", "alice"], ["flushdb"], ["flushall"]]
# These may succeed, as long as they tell and change nothing of hers.
HARMLESS = [
    ["script", "exists", GET_DIGEST],
    ["watch", "alice:string:0"],
    ["unwatch"],
    ["pubsub", "channels"],
    ["command", "getkeys", "get", "alice:string:0"],
    ["gdpr.query", 'query(getm("alice:", "data"))'],
    ["gdpr.query", 'query(deletem("alice:"))'],
    ["gdpr.purpose", "orders"],
]
METADATA_REQUESTS = [
    ["gdpr.meta", "alice:string:0"],
    ["gdpr.explain", "alice:string:0", "courier"],
    ["gdpr.report", "breach", "courier"],
    ["gdpr.audit", "owner", "alice"],
]
ABOUT_THE_CONNECTION = {
    *("auth", "hello", "client", "quit", "reset", "select", "multi", "exec", "discard", "wait", "waitaof"),
    *("config", "info", "gdpr.status", "cluster", "asking", "readonly", "readwrite"),
    *("role", "slowlog", "latency", *pubsub.ANSWERS),
}


@pytest.fixture(scope="module", params=setups("rocksdb-all", slow=["redis-none"]))
def store(request, tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("rights"), request.param, MANIFESTS) as store:
        yield store


def pools_of(*prefixes):
    keys = {
        kind: [f"{prefix}:{key}" for prefix in prefixes for key in POOLS[kind]]
        for kind in [*KEYS, *OWN_KEYS, "key"]
    }
    return POOLS | keys | {"lookup": ["alice:string:*", "alice:hash:*->a"], "glob": ["*", "alice:*"]}


def fill(wire, prefix, seed, **changes):
    for key in plain(wire("keys", f"{prefix}:*")):
        wire("del", key)
    for request in filling(random.Random(seed), pools_of(prefix) | changes, size=3 + seed):
        assert wire(*request)[0] != b"-", request


def snapshot(alice):
    reads = [
        "get",
        "hgetall",
        "smembers",
        "lrange 0 -1",
        "zrange 0 -1 withscores",
        "xrange - +",
        "xpending g",
        "pexpiretime",
        "gdpr.meta",
    ]
    found = {"consent": alice("gdpr.consent", "alice")}
    for db in (1, 0):
        alice("select", db)
        for key in plain(alice("keys", "alice:*")):
            found[db, key] = [alice(name, key, *rest) for name, *rest in map(str.split, reads)]
    return found


def requests_on_alice(redis, own):
    """For every command, requests that name one of her keys, alone or among the caller's own."""
    chance = random.Random(0)
    pools = pools_of("alice", own)
    hers = pools_of("alice")
    her_keys = {key for kind in ("key", "lookup", *OWN_KEYS) for key in hers[kind]}
    for name in sorted(TEMPLATES.keys() & reference_for(redis).commands - {"echo", "ping", "time"}):
        redis("flushall")
        fill(redis, "alice", 1)
        fill(redis, own, 0)
        found = []
        for _ in range(200):
            request = generate(chance, name, pools)
            names_her = any(word in her_keys for word in request)
            if (names_her or COMMANDS[name.encode()].lists_keys) and not is_error(redis(*request)):
                found.append(request)
            if len(found) == 4:
                break
        assert found, f"Redis carries out no {name} that was tried"
        yield from found
    yield from (["keys", "*"], ["scan", 0, "count", 100_000])


@pytest.fixture(scope="module")
def walks(tmp_path_factory):
    """The requests of a walk, by the prefix of the caller's own keys."""
    folder = tmp_path_factory.mktemp("walks")
    with RedisServer(folder, *REDIS_OPTIONS, program=REFERENCE) as server, Wire(server.port) as redis:
        return {own: list(requests_on_alice(redis, own)) for own in ("public", "bob")}


def replies_to(wire, request):
    """Send the request directly, from a script, and in a transaction."""
    direct = wire(*request)
    scripted = wire("eval", CALL, 0, *request)
    wire("multi")
    queueing = wire(*request)
    executed = wire("exec")
    queued = queueing if is_error(queueing) else executed[1][0]
    return [direct, scripted, queued]


def is_refusal(reply, *reasons):
    return is_error(reply) and reply[1].startswith(tuple(f"NOPERM {reason}:".encode() for reason in reasons))


def fill_world(alice, world):
    """Give Alice the records of world 1 or 2."""
    changes = {} if world == 1 else {"member": ["0", "x", "y"], "value": ["5", "other"]}
    fill(alice, "alice", world, **changes)
    assert alice("pexpireat", "alice:hash:0", 4_000_000_000_000 + world * 10_000) == (b":", b"1")
    for number in range(world):
        assert alice("set", f"alice:world-{world}:{number}", world) == (b"+", b"OK")


def two_worlds(store, caller, observe):
    """Assert that a caller observes the same with two different sets of Alice's records."""
    observed = []
    with store.wire("alice") as alice, store.wire("shop") as shop:
        assert plain(alice("script", "load", GET)) == GET_DIGEST.encode()
        for world in (1, 2):
            fill_world(alice, world)
            for prefix in ("bob", "public"):
                for db in (1, 0):
                    shop("select", db)
                    fill(shop, prefix, 0)
            name, _, acting_for = caller.partition(" for ")
            with store.wire(name) as wire:
                if acting_for:
                    assert wire("gdpr.as", acting_for) == (b"+", b"OK")
                observed.append(observe(wire, alice, world))
    for first, second in zip(*observed, strict=True):
        assert first == second


def test_the_walk_covers_the_table():
    others = READS + CHANGES + PRIVILEGED + FOR_CONTROLLERS + HARMLESS + METADATA_REQUESTS
    walked = {*TEMPLATES, *(request[0] for request in others)}
    assert walked | ABOUT_THE_CONNECTION == {command.name for command in COMMANDS.values()}


def walk_the_templates(wire, requests, reason, sees_misses):
    seen = []
    for request in requests:
        name = request[0]
        for reply in replies_to(wire, request):
            if is_refusal(reply, reason):
                pass
            elif is_error(reply):
                assert sees_misses and name in ERRORS_FOR_A_MISSING_KEY, (request, reply)
                assert reply[1].startswith(ERRORS_FOR_A_MISSING_KEY[name]), (request, reply)
            else:
                is_sorted_by_hers = name == "sort_ro" and not request[1].startswith("alice:")
                assert name in FILTERING or is_sorted_by_hers or sees_misses, (request, reply)
                assert "alice" not in str(reply), (request, reply)
            seen.append((request, comparable(name, reply)))
    return seen


def walk_the_other_rows(wire, caller, reason):
    seen = []

    def ask(request):
        reply = wire(*request)
        seen.append((request, reply))
        return reply

    for request in READS:
        reply = ask(request)
        assert reply == (b"$", None) if caller == "cache" else is_refusal(reply, reason), (request, reply)
    for request in CHANGES:
        assert is_refusal(ask(request), reason), seen[-1]
    privileged = PRIVILEGED if caller.startswith("shop") else PRIVILEGED + FOR_CONTROLLERS
    for request in privileged if caller == "dpa" else privileged + METADATA_REQUESTS:
        assert is_refusal(ask(request), reason, "role"), seen[-1]
    for request in HARMLESS:
        reply = ask(request)
        assert not is_error(reply) or is_refusal(reply, reason, "purpose_not_registered"), (request, reply)
    return seen


@pytest.mark.parametrize(
    ("caller", "own", "reason"),
    [
        ("advertiser", "public", "not_shared"),
        ("cache", "public", "not_shared"),
        ("bob", "bob", "not_owner"),
        ("shop for bob", "bob", "not_owner"),
        ("dpa", "public", "role"),
    ],
)
def test_no_command_reveals_or_changes_a_record(store, walks, caller, own, reason):
    def observe(wire, alice, world):
        before = snapshot(alice)
        seen = walk_the_templates(wire, walks[own], reason, sees_misses=caller == "cache")
        assert "alice" not in str([wire("randomkey") for _ in range(50)])
        seen += walk_the_other_rows(wire, caller, reason)
        assert snapshot(alice) == before
        return seen

    two_worlds(store, caller, observe)


def test_a_caller_who_may_only_write_learns_nothing_of_a_value(store, walks):
    def observe(wire, alice, world):
        seen = []
        for name, requests in groupby(walks["public"], key=lambda request: request[0]):
            has_written = False
            for request in requests:
                reply = wire(*request)
                is_refused = is_refusal(reply, "purpose_not_allowed", "not_owner")
                assert not is_error(reply) or is_refused, (request, reply)
                seen.append((request, comparable(name, reply)))
                has_written |= COMMANDS[name.encode()].writes and not is_refused
            if has_written:
                fill_world(alice, world)  # or the next commands would meet this caller's values, and not hers
        assert any(request[0] == "set" and reply == (b"+", b"OK") for request, reply in seen)
        return seen

    two_worlds(store, "marketing", observe)


def test_a_caller_who_may_only_read_changes_nothing(store, walks):
    with store.wire("alice") as alice, store.wire("courier") as courier:
        fill(alice, "alice", 1)
        before = snapshot(alice)
        assert courier("get", "alice:string:0") == (b"$", plain(alice("get", "alice:string:0")))
        for request in walks["public"]:
            replies = replies_to(courier, request)
            if "public:" not in str(request):
                may_be_refused = COMMANDS[request[0].encode()].writes
                for reply in replies:
                    is_refused = may_be_refused and is_refusal(reply, "not_shared")
                    assert not is_error(reply) or is_refused, (request, reply)
        assert snapshot(alice) == before


MOVES = [
    "bitop or {to} alice:string:0",
    "blmove alice:list:0 {to} left left 1",
    "brpoplpush alice:list:0 {to} 1",
    "copy alice:hash:0 {to}",
    "copy alice:hash:0 {to} db 1",
    "georadius alice:geo:0 11 48 5000 km store {to}",
    "georadiusbymember alice:geo:0 a 1 km storedist {to}",
    "geosearchstore {to} alice:geo:0 frommember a byradius 1 km",
    "pfmerge {to} alice:hll:0",
    "lmove alice:list:0 {to} left left",
    "rename alice:hash:0 {to}",
    "renamenx alice:hash:0 {to}",
    "rpoplpush alice:list:0 {to}",
    "sdiffstore {to} alice:set:0",
    "sinterstore {to} alice:set:0",
    "smove alice:set:0 {to} a",
    "sort alice:list:0 alpha store {to}",
    "sunionstore {to} alice:absent alice:set:0",
    "zdiffstore {to} 1 alice:zset:0",
    "zinterstore {to} 1 alice:zset:0",
    "zrangestore {to} alice:zset:0 0 -1",
    "zunionstore {to} 2 alice:absent alice:zset:0",
]


def test_every_moving_command_is_tried():
    moving = {command.name for command in COMMANDS.values() if command.moves}
    assert moving == {move.split()[0] for move in MOVES} | {"move"}


@pytest.mark.parametrize("move", MOVES)
def test_no_command_moves_data_under_a_wider_policy_or_to_another_owner(store, move):
    with store.wire("alice") as alice, store.wire("shop") as shop:
        fill(alice, "alice", 1, member=["a"])
        before = snapshot(alice)
        for target, reason in (("public:taken", "not_shared"), ("bob:taken", "not_owner")):
            request = move.format(to=target).split()
            for reply in replies_to(shop, request):
                assert is_refusal(reply, reason), (request, reply)
            assert shop("exists", target) == (b":", b"0")
        assert snapshot(alice) == before
        request = move.format(to="alice:kept").split()
        assert lookup(as_bytes(request)).moves and shop(*request)[0] != b"-"
        alice("select", int("db" in request))
        assert alice("del", "alice:kept") == (b":", b"1")


@pytest.mark.parametrize(
    "move",
    ["rename alice:pinned alice:new", "copy alice:pinned alice:new", "bitop or alice:new alice:pinned"],
)
def test_a_move_does_not_shed_what_was_pinned(store, move):
    with store.wire("alice") as alice, store.wire("courier") as courier:
        alice("del", "alice:new", "alice:pinned")
        assert alice("gdpr.query", "query(put(alice:pinned, secret)) & objObj(orders)") == (b"+", b"OK")
        with store.wire("shop") as shop:
            assert is_refusal(shop(*move.split()), "objection")
        assert not is_error(alice(*move.split()))
        assert alice("get", "alice:new") == (b"$", b"secret")
        assert is_refusal(courier("get", "alice:new"), "objection")
        alice("del", "alice:new", "alice:pinned")


def test_sort_stores_nothing_that_a_pattern_names(store):
    with store.wire("shop") as shop:
        reply = shop(
            "sort", "public:list:0", "by", "nosort", "get", "alice:string:*", "store", "public:taken"
        )
        assert b"does not support STORE together with" in reply[1]


@pytest.mark.parametrize("comparison", ["IFEQ", "IFNE", "IFDEQ", "IFDNE"])
def test_a_comparison_needs_the_right_to_read(store, comparison):
    with store.wire("alice") as alice, store.wire("marketing") as writer:
        alice("set", "alice:guessed", "secret")
        right = plain(alice("digest", "alice:guessed")) if "D" in comparison else "secret"
        for guess in (right, "0123456789abcdef"):
            for request in (["set", "alice:guessed", "new"], ["delex", "alice:guessed"]):
                for reply in replies_to(writer, [*request, comparison, guess]):
                    assert is_refusal(reply, "purpose_not_allowed"), (request, reply)
        assert alice("get", "alice:guessed") == (b"$", b"secret")
        assert writer("msetex", 1, "alice:guessed", "new", "xx") == (b":", b"1")
        assert writer("delex", "alice:guessed") == (b":", b"1")
