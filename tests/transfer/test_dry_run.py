import re
import secrets
import uuid

import yaml

from gdpruler.policy.rules import check_rule
from gdpruler.resources.loading import load
from gdpruler.resources.patterns import KeyPattern
from gdpruler.transfer.dry_run import ImportPlan, draft_manifests
from gdpruler.transfer.key_patterns import Shapes
from tests.support.dropin import manifest


def patterns_of(keys):
    shapes = Shapes()
    for key in keys:
        shapes.add(key if isinstance(key, bytes) else key.encode())
    return shapes.patterns()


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


def test_every_key_matches_a_pattern_whatever_its_bytes():
    keys = [
        b"",
        b":",
        b"a*[b",
        b"\xff\0:x",
        b"{owner}:x",
        b"a:b:c:d:e:f:g:h",
        b"line\nbreak",
        b"::1:",
        b"x" * 5000,
    ]
    for key in keys:
        (pattern,) = patterns_of([key])
        assert re.fullmatch(KeyPattern(pattern).regex, key, re.DOTALL), key


def test_drafts_are_valid_manifests_even_where_patterns_tie(tmp_path):
    uncovered = {"user:*:cart": 5, "sess:*": 4, "*:cart": 3, "cart:*": 2, "*": 1}
    text = draft_manifests(ImportPlan(15, uncovered, {}), "store", ["orders"], [])
    (tmp_path / "drafts.yaml").write_text(text)
    (tmp_path / "store.yaml").write_text(yaml.safe_dump(manifest("CompliantStore", "store")))
    specs = {
        policy.spec.keys[0]: policy.spec for policy in load([tmp_path], check_rule=check_rule).bundle.policies
    }
    assert specs["user:{owner}:cart"].owner.from_ == "key"
    assert "*" in specs and "This ties with" in text
    assert specs["sess:*"].secret_keys and specs["sess:*"].owner.path == "/passport/user"
