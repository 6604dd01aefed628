"""The same seeded requests go to redis-server and to the enforcer, in every set-up and in both protocols."""

import random

import pytest

from gdpruler.commands.unsupported import REASONS
from tests.support.differential import Pair, comparable
from tests.support.memory_keyspace import MemoryKeyspace
from tests.support.requests import POOLS, TEMPLATES, damage, filling, generate
from tests.support.scripts import check_scripts

LARGE_POOLS = POOLS | {
    "member": [f"{'m' * 20}{number}" for number in range(1500)],
    "score": range(40),
    "bound": ["-inf", "+inf", *range(40), "(7", "(30"],
    "lex": ["-", "+", *(f"[{'m' * 20}{digit}" for digit in range(10))],
    "index": [0, 1, -1, -2, 150, 257, 700, -300, -900, 5000],
    "count": [1, 2, 200, 600],
}
COLLECTION_COMMANDS = [
    name
    for name, template in TEMPLATES.items()
    if {"hash", "set", "list", "zset", "words", "key"} & set(template.split())
]


@pytest.fixture(params=[pytest.param(2, marks=pytest.mark.slow), 3], ids=["resp2", "resp3"])
def pair(request, redis_wire, open_store):
    with open_store.wire("app", request.param) as enforcer:
        assert redis_wire("hello", request.param)[0] != b"-"
        pair = Pair(redis_wire, enforcer)
        pair.seed = f"{request.param} {open_store.engine}"
        pair.check("flushall")
        yield pair


def test_every_command(pair):
    pair.run(pair.seed, 6000)
    assert pair.succeeded >= set(TEMPLATES)


def test_large_collections(pair):
    pair.large = True
    pair.run(pair.seed, 300, pools=LARGE_POOLS, size=1200, refill=100, names=COLLECTION_COMMANDS)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_handlers_keep_to_their_table_rows(redis_wire, seed):
    redis_wire("flushall")
    Pair(redis_wire, MemoryKeyspace()).run(seed, 4000)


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
    open_ended |= {"ttl", "pttl", "expiretime", "pexpiretime", "scan", "sscan"}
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
        pair.check("multi")
        queued = []
        for _ in range(chance.randint(0, 6)):
            request = generate(chance, chance.choice(names))
            request = damage(chance, request) if chance.random() < 0.1 else request
            if chance.random() < 0.08:
                request = chance.choice(
                    [["select", 1], ["select", 0], ["multi"], ["watch", "k"], ["nosuch", 1]]
                )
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
            assert comparable(request[0], ours) == comparable(request[0], theirs), (request, queued)
    for db in (0, 1, 15):
        pair.check("select", db)
        pair.check_contents()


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
