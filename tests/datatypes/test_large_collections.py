import random

import pytest

from gdpruler.datatypes.contents import contents
from gdpruler.datatypes.hashes import field_of
from tests.support.memory_keyspace import MemoryKeyspace
from tests.support.wire import plain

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


def test_contents_and_single_fields(keyspace):
    record = {key: keyspace.records[0, key] for key in (b"hash", b"set", b"list", b"zset")}
    assert contents(record[b"hash"]).items() >= {member: member[::-1] for member in MEMBERS[10:]}.items()
    assert set(contents(record[b"set"])) >= set(MEMBERS)
    assert contents(record[b"list"])[5:7] in (MEMBERS[5:7], MEMBERS[6:8])
    assert (b"member:500", 500.0) in contents(record[b"zset"])
    assert field_of(record[b"hash"], b"member:123") == b"321:rebmem"
    assert field_of(record[b"hash"], b"member:") is None
    assert field_of(record[b"set"], b"member:123") is None


@pytest.mark.parametrize(
    ("request_", "trips"),
    [
        ("hset hash new value", 2),
        ("hset hash member:7 value", 2),
        ("hget hash member:70000", 2),
        ("sadd set new", 2),
        ("rpush list new", 2),
        ("lpop list", 2),
        ("zadd zset 5.5 new", 4),
        ("zadd zset 90000.5 member:3", 6),
        ("zrank zset member:60000", 4),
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
