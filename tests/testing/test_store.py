"""The store that applications start in their own tests, and its pytest fixture."""

import os
import subprocess
import sys
import tomllib
import urllib.request

import pytest
import redis

from gdpruler.client import Denied, GdprulerError
from gdpruler.testing import TemporaryStore
from tests.support.servers import ROOT, SHOP, eventually, free_port

PLUGIN = "gdpruler.pytest_plugin"
HEAD = "apiVersion: gdpruler.io/v1alpha1\nkind: {}\nmetadata: {{name: {}}}\nspec: {{{}}}\n---\n"
POLICY = "store: s, purposes: [service, tax], "


def production(place):
    """Manifests as a cluster has them: no credential can be used here, and no bucket may be touched."""
    issuer = f"issuer: 'https://127.0.0.1:{free_port()}', audience: a"
    store = (
        f"shards: 3, backup: {{to: {{path: {place}}}}}, restoreFrom: {{path: {place}}}, oidc: {{{issuer}}}, "
        f"audit: {{archive: {{path: {place}}}}}, keys: {{generation: 4, retireBelow: 3}}"
    )
    staff = f"store: s, credential: {{oidc: {{{issuer}, claim: groups, value: privacy}}}}"
    application = "store: s, purposes: [service], "
    hold = "retention: 9y, hold: {purposes: [tax], reason: law}"
    resources = [
        ("CompliantStore", "s", store),
        ("Backup", "nightly", "store: s"),
        ("DataController", "app", application + "credential: {serviceAccount: {namespace: a, name: b}}"),
        ("DataProcessor", "mailer", application + "connectionSecret: mailer"),
        ("Regulator", "dpa", f"store: s, credential: {{tokenSha256: {'ab' * 32}}}"),
        ("PrivacyOfficer", "privacy", staff),
        ("DataOwner", "ann", "store: s"),
        ("DataPolicy", "users", POLICY + "keys: ['user:{owner}'], owner: {from: key}, identifiers: [email]"),
        ("DataPolicy", "bills", POLICY + "keys: ['bill:{owner}'], owner: {from: key}, " + hold),
        ("DataPolicy", "cache", POLICY + "keys: ['cache:*'], owner: {from: none}"),
        (
            "DataPolicy",
            "mail",
            POLICY + "keys: ['mail:*'], owner: {from: value, field: a}, "
            "coOwners: [{from: value, field: b, onErasure: Keep}]",
        ),
    ]
    return "".join(HEAD.format(*each) for each in resources)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder, place = tmp_path_factory.mktemp("manifests"), tmp_path_factory.mktemp("bucket")
    (folder / "all.yaml").write_text(production(place))
    with TemporaryStore(folder) as store:
        yield store
    assert not list(place.iterdir())


@pytest.fixture
def app(store):
    return store.client("app").redis


def test_every_entity_gets_a_url_and_keeps_its_rights(store):
    for entity in ("app", "app+service", "mailer", "dpa", "privacy", "ann"):
        assert redis.Redis.from_url(store.url(entity)).ping()
    store.client("app").put("user:ann", "v")
    assert store.client("ann").get("user:ann") == b"v"
    with pytest.raises(Denied, match="not_shared"):
        store.client("mailer").get("user:ann")
    with pytest.raises(GdprulerError, match="They have: ann, app, dpa, mailer, privacy"):
        store.url("ap")
    with urllib.request.urlopen(f"{store.http_url}/readyz") as reply:
        assert reply.status == 200


def test_an_erasure_passes_only_if_it_leaves_no_copy(store, app):
    for number in (1, 2):
        app.hset(f"user:{number}", "email", f"person{number}@example.org")
    app.set("cache:recent", '["person2@example.org"]')
    assert store.assert_erasable("1")["erased"] == 1
    with pytest.raises(AssertionError, match=r"'cache:recent' mentions 'person2@example\.org'"):
        store.assert_erasable("2")
    with pytest.raises(AssertionError, match="cache:recent"):
        store.assert_no_mention("2", terms="person2@example.org")
    app.delete("cache:recent")
    store.assert_no_mention("2", terms=["person2@example.org"])


def test_data_that_the_application_did_not_erase_is_named(store, app):
    app.set("user:claudia", "v")
    with pytest.raises(AssertionError, match="'user:claudia' still has their data"):
        store.assert_no_mention("claudia")
    with pytest.raises(AssertionError, match="nothing was stored"):
        store.assert_erasable("claudia-typo")
    with pytest.raises(ValueError, match="not hold"):
        store.assert_erasable("claudia", accept=["hold"])
    assert app.get("user:claudia") == b"v"


@pytest.mark.parametrize(
    ("doubt", "person", "write"),
    [
        ("weak_terms", "7{}", ("SET", "user:{}", "v")),
        ("held", "dorothy{}", ("SET", "bill:{}", "v")),
        ("kept_for_others", "eleanor{}", ("HSET", "mail:1", "a", "someone", "b", "{}")),
        (
            "not_all_readable",
            "frances{}",
            ("MSET", "user:{}", "v", "cache:image", b"\x89PNG\x00\xff\xfe\x01"),
        ),
    ],
)
def test_what_leaves_a_doubt_fails_unless_it_is_accepted(store, app, doubt, person, write):
    def stored(number):
        owner = person.format(number)
        app.execute_command(*(word.format(owner) if isinstance(word, str) else word for word in write))
        return owner

    with pytest.raises(AssertionError, match=doubt):
        store.assert_erasable(stored(1))
    with pytest.raises(AssertionError):
        store.assert_no_mention(person.format(1))
    store.assert_erasable(stored(2), accept=[doubt])
    store.assert_no_mention(person.format(2), accept=[doubt])
    app.delete("cache:image")


def test_the_enforcer_and_its_folder_end_with_a_test_run_that_is_killed(tmp_path):
    program = (
        "import os, sys; from gdpruler.testing import TemporaryStore; store = TemporaryStore(sys.argv[1]); "
        "store.start(); print(store.url('dpa'), flush=True); os.kill(os.getpid(), 9)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    url = subprocess.run(
        [sys.executable, "-c", program, SHOP], capture_output=True, text=True, env=environment
    )
    assert url.stdout.startswith("redis://dpa:")
    eventually(lambda: not list(tmp_path.iterdir()))


PROJECT_TESTS = """
import sys
import pytest

def test_costs_nothing_until_it_is_used():
    assert {name for name in sys.modules if name.startswith("gdpruler.")} == {"gdpruler.pytest_plugin"}

@pytest.mark.parametrize("run", [1, 2])
def test_starts_empty(gdpruler_store, run):
    assert gdpruler_store.client("shop-api").redis.incr("alice:visits") == 1

@pytest.mark.gdpruler("faulty.yaml")
def test_faulty_manifests(gdpruler_store):
    pass
"""


@pytest.mark.slow
def test_the_fixture_in_another_project(tmp_path):
    (tmp_path / "pytest.ini").write_text(f"[pytest]\ngdpruler_manifests = {SHOP}\n")
    (tmp_path / "faulty.yaml").write_text(HEAD.format("CompliantStore", "s", "shard: 2"))
    (tmp_path / "test_project.py").write_text(PROJECT_TESTS)
    command = [sys.executable, "-m", "pytest", "-q", "--strict-markers", "-p", PLUGIN]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200).stdout
    assert "3 passed, 1 error" in output and "faulty.yaml:4: " in output, output


def test_the_package_registers_the_plugin_and_does_not_depend_on_pytest():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["entry-points"]["pytest11"] == {PLUGIN: PLUGIN}
    assert not [each for each in project["dependencies"] if "pytest" in each]
