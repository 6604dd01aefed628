"""Random runs of the commands on hashes alone, so that a command often meets fields with lifetimes."""

import pytest

from tests.commands.test_differential import LARGE_POOLS
from tests.support.differential import REDIS_OPTIONS, Pair
from tests.support.field_requests import FIELD_COMMANDS, REDIS_8, needs_redis_8
from tests.support.requests import POOLS, TEMPLATES
from tests.support.servers import RedisServer
from tests.support.setups import setups
from tests.support.wire import Wire, plain

HASH_COMMANDS = [name for name in TEMPLATES if name.startswith("h")]
NAMES = [*HASH_COMMANDS, *FIELD_COMMANDS, "copy", "rename", "move", "expire", "del"]
ONLY_HASHES = dict.fromkeys(("set", "list", "zset", "stream", "words", "geo"), ()) | {"key": POOLS["hash"]}

pytestmark = [pytest.mark.command_path, needs_redis_8]


@pytest.fixture(scope="module", params=setups("rocksdb-few", slow=["redis-none"]))
def setup(request):
    return request.param


@pytest.fixture
def pair(tmp_path, open_store):
    with (
        RedisServer(tmp_path, *REDIS_OPTIONS, program=REDIS_8) as server,
        Wire(server.port) as redis,
        open_store.wire("app") as ours,
    ):
        pair = Pair(redis, ours)
        pair.check("flushall")
        yield pair


@pytest.mark.slow
def test_small_hashes(pair, setup):
    pair.run(setup, 3000, pools=POOLS | ONLY_HASHES, names=NAMES)
    assert pair.succeeded >= set(NAMES)
    pair.check("select", 1)
    pair.check_contents()


@pytest.mark.slow
def test_large_hashes(pair, setup):
    pair.large = True
    pair.run(setup, 400, pools=LARGE_POOLS | ONLY_HASHES, size=1200, refill=200, names=NAMES)


def test_the_bounds_of_arguments(pair):
    pair.check("hset", "h", "a", 1, "b", 2)
    for request in (
        "hpexpireat h 70368744177663 fields 1 a",
        "hpexpireat h 70368744177664 fields 1 a",
        "hexpire h 9223372036854775807 fields 1 a",
        "hexpire h 100 fields 2147483648 a",
        "hexpire h 100 nx nx fields 1 b",
        "hexpire h 100 nx nx nx",
        "hexpire h 100 nx fields 1",
        "hexpire h 100 fields 1 a fields",
        "hgetex h ex 100 fields",
        "hgetex h ex 70368744177 fields 1 a",
        "hgetex h fnx fields 1 a",
        "hgetex h fnx fnx fields 1 a",
        "hgetex h persist keepttl fields 1 a",
        "hsetex h persist ex 1 fields 1 a b",
        "hgetex h pxat 0 fields 2 a a",
        "hsetex h persist fields 1 a b",
        "hsetex h ex 100 fnx keepttl",
        "httl h fields 2147483648 a",
        "scan 0 novalues",
    ):
        pair.check(*request.split())


def test_an_expiry_raises_the_same_events(pair, open_store):
    pair.check("config", "set", "notify-keyspace-events", "KA")
    with Wire(pair.redis.socket.getpeername()[1]) as theirs, open_store.wire("app") as ours:
        for listener in (theirs, ours):
            listener("subscribe", "__keyspace@0__:h")
        pair.check("hset", "h", "a", 1, "b", 2)
        for field, events in (
            ("a", [b"hset", b"hexpire", b"hexpired"]),
            ("b", [b"hexpire", b"hexpired", b"del"]),
        ):
            pair.check("hpexpire", "h", 20, "fields", 1, field)
            for listener in (theirs, ours):
                assert [plain(listener.receive())[2] for _ in events] == events
    pair.check("config", "set", "notify-keyspace-events", "")
