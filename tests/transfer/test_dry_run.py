import random
import re
import secrets
import uuid

import pytest

from gdpruler.documents.vocabulary import Vocabulary
from gdpruler.resources.patterns import KeyPattern
from gdpruler.transfer import key_patterns, people
from gdpruler.transfer.key_patterns import SampledKey, Shapes


def shapes_of(keys, *words):
    shapes = Shapes(Vocabulary(words))
    for key in keys:
        shapes.add(SampledKey(key if isinstance(key, bytes) else key.encode()), "string", None, {})
    return shapes


def patterns_of(keys, *words):
    return {each.glob: each.group.counts["keys"] for each in shapes_of(keys, *words).patterns()}


def numbered(*templates, count=30):
    return [template.replace("#", str(number)) for template in templates for number in range(count)]


def test_ids_and_names_become_wildcards():
    names = [first + second for first in ("an", "bo", "cy", "di", "ed") for second in ("na", "ris", "ward")]
    keys = [
        *(f"user:{number}:cart" for number in range(100)),
        *(f"order:{uuid.UUID(int=number)}" for number in range(50)),
        *(f"{name}:preferences" for name in names),
        *(f"{name}@example.org:inbox" for name in names),
        *(f"job_{number}" for number in range(30)),
        *(f":1:django.contrib.sessions.cache{secrets.token_hex(16)}" for _ in range(3)),
        "sess:lettersonly",
    ]
    assert patterns_of(keys) == {
        "user:*:cart": 100,
        "order:*": 50,
        "job_*": 30,
        "*:preferences": 15,
        "*:inbox": 15,
        "*:django.contrib.sessions.cache*": 3,
        "sess:*": 1,
    }


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["cart:ann"], ["cart:*"]),
        (["ann"], ["*"]),
        (["ann.price:cart"], ["*:cart"]),
        (["cart-ann", "cart-zoë"], ["cart-*"]),
        (["rate:10.0.0.7", "rate:2026-12-24"], ["rate:*"]),
        (["inbox.Ann.Roy@example.org/1"], ["inbox.*/*"]),
        (["{user:7}:cart", "user:{ann}:feed"], ["user:{*}:feed", "{user:*}:cart"]),
        (["user:admin:cart", "user:ann:cart"], ["user:*:cart"]),
        (numbered("user:ann:order:#"), ["user:*:order:*"]),
        (numbered("ann:order:#", "ben:order:#"), ["*:order:*"]),
        (numbered("ann_order_#", "ben_order_#"), ["*_order_*"]),
        (numbered("ann:#", "ben:#", "cy:#"), ["*:*"]),
        (numbered("vote:#:ann", "vote:#:ben"), ["vote:*:*"]),
        ([*numbered("vote:#:ann"), "user:ann"], ["user:*", "vote:*:*"]),
        (numbered("acme:user:#:zettel"), ["acme:user:*:zettel"]),
        (numbered("user/#/order/#", "user#:name"), ["user*:name", "user/*/order/*"]),
    ],
)
def test_a_pattern_keeps_structure_and_names_nobody(keys, expected):
    assert sorted(patterns_of(keys)) == expected


def test_a_word_that_the_user_vouches_for_is_kept():
    assert patterns_of(["acme:zettel:7"], "acme") == {"acme:*:*": 1}


def test_every_key_matches_a_pattern_whatever_its_bytes():
    keys = [
        b"",
        b":",
        b"a*[b",
        b"\xff\0:x",
        b"{owner}:x",
        b"a:b:c:d:e:f:g:h:i:j",
        b"a\nb",
        b"::1:",
        b"x" * 5000,
    ]
    pieces = [*(bytes([byte]) for byte in b":::{}-_./|#=@*?[\\\1\xff 7"), b"user", b"cart", b"owner", b"ann"]
    chance = random.Random(0)
    keys += [b"".join(chance.choices(pieces, k=chance.randint(1, 8))) for _ in range(3000)]
    for key in keys:
        (pattern,) = patterns_of([key])
        assert re.fullmatch(KeyPattern(pattern).regex, key, re.DOTALL), key
        assert "ann" not in pattern and not KeyPattern(pattern).has_owner, key


def test_memory_is_bounded_and_counts_stay_exact(monkeypatch):
    monkeypatch.setattr(key_patterns, "_MERGE_EVERY", 200)
    monkeypatch.setattr(people, "MOST_PEOPLE", 200)
    chance = random.Random(0)
    names = ["".join(chance.choices("qxzjvk", k=12)) for _ in range(3000)]
    shapes = shapes_of(f"{name}:cart" for name in names)
    assert len(shapes._groups) <= 201 and len(shapes.people._hashes) <= 200
    assert [(each.glob, each.group.counts["keys"]) for each in shapes.patterns()] == [("*:cart", 3000)]
    assert shapes.people.share_of([name.encode() for name in names]) == 1
    assert shapes.people.share_of([name.upper().encode() for name in names]) == 0
