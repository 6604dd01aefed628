import random

import pytest

from tests.support.memory_keyspace import MemoryKeyspace
from tests.support.wire import plain

pytestmark = [pytest.mark.slow, pytest.mark.command_path]

SIZE = 100_000
MEMBERS = [b"member:%d" % number for number in range(SIZE)]


@pytest.fixture(scope="module")
def keyspace():
    keyspace = MemoryKeyspace()
    keyspace("hset", "hash", *(half for member in MEMBERS for half in (member, member[::-1])))
    keyspace("sadd", "set", *MEMBERS)
    keyspace("rpush", "list", *MEMBERS)
    keyspace("zadd", "zset", *(half for pair in enumerate(MEMBERS) for half in pair))
    return keyspace


def test_a_whole_collection_is_loaded_with_one_trip_for_each_level(keyspace):
    for request in ("hkeys hash", "smembers set", "lrange list 0 -1", "zrange zset 0 -1"):
        keyspace.trips = 0
        assert set(plain(keyspace(*request.split()))) >= set(MEMBERS[10:])
        assert keyspace.trips <= 3


@pytest.mark.parametrize(
    ("request_", "trips"),
    [
        ("hset hash new value", 3),
        ("hset hash member:7 value", 3),
        ("hget hash member:70000", 3),
        ("sadd set new", 3),
        ("rpush list new", 3),
        ("lpop list", 3),
        ("zadd zset 5.5 new", 6),
        ("zadd zset 90000.5 member:3", 9),
        ("zrank zset member:60000", 6),
    ],
)
def test_one_element_touches_only_its_path(keyspace, request_, trips):
    keyspace.trips = keyspace.bytes_moved = 0
    assert keyspace(*request_.split())[0] != b"-"
    assert keyspace.trips <= trips
    assert keyspace.bytes_moved < 40_000


def test_a_scan_returns_every_member_that_stays_while_others_come_and_go():
    keyspace, chance = MemoryKeyspace(), random.Random(1)
    staying, going = MEMBERS[:2000], MEMBERS[2000:4000]
    keyspace("sadd", "set", *staying, *going)
    seen, cursor = [], 0
    while cursor != b"0":
        cursor, found = plain(keyspace("sscan", "set", cursor, "count", 37))
        seen += found
        keyspace("srem", "set", *chance.sample(going, 30))
        keyspace("sadd", "set", *chance.sample(MEMBERS[4000:], 30))
    assert len(seen) == len(set(seen)) and set(seen) >= set(staying)
