"""The same seeded requests go to redis-server and to the enforcer, in three set-ups and in both protocols."""

import random
import re
import shutil

import pytest

from gdpruler.commands.unsupported import REASONS
from tests.support.differential import REDIS_OPTIONS, Pair, comparable
from tests.support.dropin import OPEN_MANIFESTS, running_store
from tests.support.field_requests import FIELD_COMMANDS, FIELD_TICKS_PER_SECOND
from tests.support.memory_keyspace import MemoryKeyspace
from tests.support.requests import POOLS, TEMPLATES, damage, filling, generate
from tests.support.scripts import check_scripts
from tests.support.servers import RedisServer
from tests.support.setups import setups
from tests.support.wire import Wire

LARGE_POOLS = POOLS | {
    "member": [f"{'m' * 20}{number}" for number in range(1500)],
    "score": range(40),
    "bound": ["-inf", "+inf", *range(40), "(7", "(30"],
    "lex": ["-", "+", *(f"[{'m' * 20}{digit}" for digit in range(10))],
    "index": [0, 1, -1, -2, 150, 257, 700, -300, -900, 5000],
    "count": [1, 2, 200, 600],
    "id": [f"{number}-1" for number in range(110)],
}
COLLECTION_COMMANDS = [
    name
    for name, template in TEMPLATES.items()
    if {"hash", "set", "list", "zset", "stream", "geo", "words", "key"} & set(re.split(r"[ ,|]", template))
]
# The protocol changes only how a finished reply is written, so each set-up needs just one.
PROTOCOLS = {"redis-few": 3, "rocksdb-all": 2, "rocksdb-none": 2}

pytestmark = pytest.mark.command_path


@pytest.fixture(scope="module", params=setups("redis-few", slow=["rocksdb-all", "rocksdb-none"]))
def setup(request):
    return request.param


@pytest.fixture
def pair(redis_wire, open_store, setup):
    protocol = PROTOCOLS[setup]
    with open_store.wire("app", protocol) as enforcer:
        assert redis_wire("hello", protocol)[0] != b"-"
        pair = Pair(redis_wire, enforcer)
        pair.seed = f"{protocol} {setup}"
        pair.check("flushall")
        yield pair


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_every_command(pair, seed):
    pair.run(f"{pair.seed} {seed}", 5000)
    assert not pair.missed(TEMPLATES)


@pytest.mark.slow
def test_large_collections(pair):
    pair.large = True
    pair.run(pair.seed, 300, pools=LARGE_POOLS, size=1200, refill=100, names=COLLECTION_COMMANDS)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 9))])
def test_handlers_keep_to_their_table_rows(redis_wire, seed):
    """A seed costs least here, with no enforcer around the handlers."""
    protocol = 2 + seed % 2
    redis_wire("hello", protocol)
    names = [name for name in TEMPLATES if name not in FIELD_COMMANDS]  # lifetimes are the monitor's
    Pair(redis_wire, MemoryKeyspace(protocol)).run(seed, 4000, names=names)


def test_what_redis_7_has_still_agrees_with_it(tmp_path):
    """This keeps the comparison working for a machine that has no other Redis."""
    with RedisServer(tmp_path, *REDIS_OPTIONS) as server, Wire(server.port) as redis:
        Pair(redis, MemoryKeyspace()).run("old", 3000)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [2, 3])
def test_streams_positions_and_counts_agree_with_valkey(tmp_path, protocol):
    if not shutil.which("valkey-server"):
        pytest.skip("no valkey-server on PATH: .ci/tools fetches one where there is micromamba")
    names = [name for name in TEMPLATES if name.startswith(("x", "geo", "pf"))]
    with (
        RedisServer(tmp_path, *REDIS_OPTIONS, program="valkey-server") as server,
        Wire(server.port) as valkey,
        running_store(tmp_path / "store", "rocksdb", OPEN_MANIFESTS) as store,
        store.wire("app", protocol) as enforcer,
    ):
        valkey("hello", protocol)
        pair = Pair(valkey, enforcer)
        pair.check("flushall")
        pair.run(protocol, 2000, pools=POOLS | {"score": [0, 1]}, names=names, refill=60)
    assert not pair.missed(names)


def test_a_hyperloglog_counts_as_in_redis_at_every_size_and_moves_between_them(redis_wire):
    pair, added = Pair(redis_wire, MemoryKeyspace()), 0
    for size in (1, 5, 9, 300, *[8] * 150, 3000, 40_000):
        pair.check("pfadd", "hll:0", *range(added, added := added + size))
        pair.check("pfcount", "hll:0")
        if size != 8:
            ours, theirs = pair.other("get", "hll:0")[1], pair.redis("get", "hll:0")[1]
            pair.redis("set", "hll:1", ours), pair.other("set", "hll:1", theirs)
            assert pair.check("pfcount", "hll:1") == pair.check("pfcount", "hll:1", "hll:0")
    for broken in ("", "HYLL", b"HYLL\1" + bytes(10) + b"\x80\x7f"):
        pair.check("set", "broken", broken)
        pair.check("pfcount", "broken")


def test_a_search_finds_every_position_that_redis_does(redis_wire):
    pair, chance = Pair(redis_wire, MemoryKeyspace()), random.Random(0)
    for spread in (0.01, 3, 84):
        pair.check("del", "geo:0")
        east, north = chance.choice([(0, 0), (179.999, 0)] if spread > 50 else [(179.999, 70), (-0.001, -80)])

        def place(east=east, north=north, spread=spread):
            return (east + chance.uniform(-spread, spread) + 180) % 360 - 180, north + chance.uniform(
                -spread, spread
            )

        pair.check("geoadd", "geo:0", *(word for number in range(700) for word in (*place(), number)))
        for _ in range(15):
            area = chance.choice(
                [["byradius", chance.uniform(0, 40 * spread)], ["bybox", 50 * spread, 20 * spread]]
            )
            pair.check("geosearch", "geo:0", "fromlonlat", *place(), *area, "km", "ASC", "withdist")


def test_lexical_ranges_over_different_scores(redis_wire):
    pair, chance = Pair(redis_wire, MemoryKeyspace()), random.Random(0)
    for _ in range(150):
        scored = [
            word for member in chance.sample(POOLS["member"], 5) for word in (chance.randrange(3), member)
        ]
        pair.check("del", "words")
        pair.check("zadd", "words", *scored)
        for name in ("zrangebylex", "zrevrangebylex", "zlexcount", "zremrangebylex"):
            pair.check(name, "words", *chance.choices(POOLS["lex"], k=2))
    pair.check("zadd", "words", *(word for number in range(900) for word in (number + 9, f"z{number:03}")))
    pair.check("zremrangebyscore", "words", 0, 5)
    assert len(pair.check("zrange", "words", "[z100", "(z200", "bylex")[1]) == 100


def test_scripts(pair):
    check_scripts(pair)


def test_transactions_and_databases(pair):
    chance = random.Random(pair.seed)
    open_ended = {
        "spop",
        "srandmember",
        "hrandfield",
        "zrandmember",
        "randomkey",
        "time",
        "dbsize",
        "sort_ro",
    }
    open_ended |= {name for name in TEMPLATES if name.startswith(("georadius", "geosearch"))}
    open_ended |= {"ttl", "pttl", "expiretime", "pexpiretime", "scan", "sscan"}
    open_ended |= {*FIELD_TICKS_PER_SECOND, "hgetall", "hkeys", "hvals", "hscan"}  # ordered by lifetime
    names = sorted(set(TEMPLATES) - open_ended)
    for round_ in range(300):
        if round_ % 30 == 0:
            pair.check("select", chance.choice([0, 1, 15, 16, "x"]))
            for request in filling(chance):
                pair.check(*request)
        if chance.random() < 0.3:
            watched = chance.choice(POOLS["key"])
            pair.check("watch", watched)
            pair.check(
                *chance.choice([["set", watched, 1], ["del", watched], ["type", watched], ["unwatch"]])
            )
        requests = []
        for _ in range(chance.randint(0, 6)):
            request = generate(chance, chance.choice(names))
            request = damage(chance, request) if chance.random() < 0.1 else request
            if chance.random() < 0.08:
                request = chance.choice(
                    [["select", 1], ["select", 0], ["multi"], ["watch", "k"], ["nosuch", 1]]
                )
            if pair.compares(request) and not pair.reference.needs_preparation(request):
                requests.append(request)
        pair.check("multi")
        queued = []
        for request in requests:
            reply = pair.redis(*request)
            assert pair.other(*request) == reply, request
            queued += [request] * (reply[0] == b"+")
        if chance.random() < 0.1:
            pair.check("discard")
            pair.check("exec")
            continue
        expected, actual = pair.redis("exec"), pair.other("exec")
        if not isinstance(expected[1], list) or not isinstance(actual[1], list):
            assert actual == expected, queued
            continue
        for request, theirs, ours in zip(queued, expected[1], actual[1], strict=True):
            name = request[0]
            ours, theirs = (comparable(name, pair.bridged(name, reply)) for reply in (ours, theirs))
            assert ours == theirs, (request, queued)
    for db in (0, 1, 15):
        pair.check("select", db)
        pair.check_contents()


def test_waitaof_answers_as_a_redis_with_no_append_only_file(pair):
    if "waitaof" not in pair.reference.commands:
        pytest.skip("no redis-server-8 on PATH: .ci/tools fetches one where there is micromamba")
    for arguments in [
        "0 0 0",
        "0 1 1",
        "1 0 0",
        "2 0 0",
        "x 0 0",
        "0 -1 0",
        "0 x 0",
        "0 0 -1",
        "0 0 x",
        "0 0",
    ]:
        pair.check("waitaof", *arguments.split())


@pytest.mark.slow
def test_streams(pair):
    """Groups, claims and deletions meet each other far more often here than among all commands."""
    pair.run(pair.seed, 1500, names=[name for name in TEMPLATES if name.startswith("x")], refill=60)


def test_inline_commands(pair):
    for line in [
        b"PING\r\n",
        b'\r\nset a "b \\x41\\n"\n',
        b"get   a\r\n",
        b"echo 'it\\'s'\r\n",
        b"nosuch a b\r\n",
    ]:
        pair.redis.socket.sendall(line)
        pair.other.socket.sendall(line)
        assert pair.other.receive() == pair.redis.receive()


def test_an_unsupported_command_says_why_and_leaves_the_connection_usable(pair):
    for name, reason in REASONS.items():
        assert pair.other(name, "key", "value") == (
            b"-",
            b"ERR gdpruler does not support '%b': %b" % (name, reason.encode()),
        )
    pair.check("set", "key", "value")
