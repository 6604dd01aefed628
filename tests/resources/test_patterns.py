import itertools
import random
import re

import pytest
import redis

from gdpruler.resources.patterns import KeyPattern, compile_glob, overlap
from tests.support.servers import RedisServer


def match(pattern, key):
    return re.fullmatch(pattern.regex, key, re.DOTALL)


@pytest.mark.parametrize(
    ("pattern", "key", "owner"),
    [
        ("{owner}:*", b"alice:a:b", b"alice"),
        ("{owner}:*", b"\xff\n*:", b"\xff\n*"),
        ("{owner}:*", b":x", None),
        ("{owner}:*", b"{alice}:x", None),
        ("{owner}:cart", b"a:b:cart", None),
        ("{{owner}}:*", b"{a:b}:x", b"a:b"),
        ("user:{owner}", b"user:a:b", b"a:b"),
        ("*/u/{owner}/*", b"x/u/1/u/2/y", b"1"),
    ],
)
def test_the_owner_is_read_from_the_key(pattern, key, owner):
    found = match(KeyPattern(pattern), key)
    assert (found and found[1]) == owner


def test_literals_and_prefix():
    pattern = KeyPattern(r"a\*{owner}:[xy]?z*")
    assert (pattern.literals, pattern.prefix) == (4, b"a*")


def test_globs_agree_with_redis(tmp_path):
    rng = random.Random(1)
    alphabet = b"abc*?[]^-\\\n"

    def word(longest):
        return bytes(rng.choices(alphabet, k=rng.randint(0, longest)))

    keys = {word(3) for _ in range(800)} | {b"", b"\xff", b"a\x80"}
    with RedisServer(tmp_path) as server, redis.Redis(port=server.port) as client:
        client.mset(dict.fromkeys(keys, 1))
        for pattern in [b"*", b"**", *(word(7) for _ in range(3000))]:
            assert set(filter(compile_glob(pattern).fullmatch, keys)) == set(client.keys(pattern)), pattern


def test_many_stars_do_not_backtrack():
    assert not compile_glob(b"*a" * 200 + b"*b").fullmatch(b"a" * 4096)


def test_overlap_agrees_with_trying_every_key():
    rng = random.Random(2)
    keys = [bytes(key) for size in range(7) for key in itertools.product(b"a:{z", repeat=size)]
    parts = ["a", ":", "*", "?", "[^a]", "{"]
    texts = ["".join(rng.choices(parts, k=rng.randint(1, 3))) for _ in range(40)]
    patterns = [KeyPattern(text) for text in [*texts, "{owner}:*", "*:{owner}", "{owner}", "*{owner}:a"]]
    matched = {pattern: {key for key in keys if match(pattern, key)} for pattern in patterns}
    for a, b in itertools.combinations(patterns, 2):
        assert overlap(a, b) == bool(matched[a] & matched[b]), (a, b)
