"""Unmodified session libraries on the manifests in policies/sessions."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import flask
import flask_session
import pytest
import redis

from tests.support.dropin import running_store
from tests.support.java import classpath
from tests.support.node import node_program

HERE = Path(__file__).parent
SESSIONS = HERE.parents[1] / "policies" / "sessions"
claim = runpy.run_path(HERE / "claim.py")["claim"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("sessions"), "rocksdb", SESSIONS) as store:
        yield store


@pytest.fixture
def client(store):
    with redis.Redis.from_url(store.url("web-app")) as client:
        client.flushall()
        yield client


def gdpr(client, command, *arguments):
    return json.loads(client.execute_command(f"GDPR.{command}", *arguments))


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.stdout == "passed\n", result.stderr


def test_django(store, client):
    run(sys.executable, HERE / "django_site.py", store.url("web-app"), HERE / "claim.py")


@pytest.mark.slow
def test_express_session_ends_with_erasure(store, client):
    run("node", node_program("site.js"), store.url("web-app"))


@pytest.mark.parametrize("serialisation", ["msgpack", "json"])
def test_flask_session_needs_only_the_url(client, serialisation):
    app = flask.Flask(__name__)
    app.config.update(SESSION_TYPE="redis", SESSION_REDIS=client, SESSION_SERIALIZATION_FORMAT=serialisation)
    flask_session.Session(app)

    @app.get("/login/<int:user>")
    def log_in(user):
        flask.session["user_id"] = user
        return "welcome"

    @app.get("/")
    def who():
        return [flask.session.get("user_id")]

    fay, gus = app.test_client(), app.test_client()
    assert [fay.get("/login/7").text, gus.get("/login/8").text] == ["welcome"] * 2
    receipt = gdpr(client, "ERASE", "7")
    assert (receipt["erased"], receipt["caveats"]) == (1, [])
    assert [fay.get("/").json, gus.get("/").json] == [[None], [8]]


def signed_in_after_an_erasure(store, client, *program):
    """Have a program sign in 7 and 8, erase 7, and return whom it then finds signed in."""

    def output(*arguments):
        environment = os.environ | {"REDIS_URL": store.url("web-app")}
        result = subprocess.run(
            [*program, *arguments], capture_output=True, text=True, env=environment, timeout=120
        )
        assert result.returncode == 0, result.stdout + result.stderr[-3000:]
        return result.stdout.split()

    sessions = output("login", "7", "8")
    assert output("who", *sessions) == ["7", "8"]
    export = client.execute_command("GDPR.EXPORT", "7").decode()
    assert "Köln" in export and "SECRET" not in export and sessions[0] not in export
    receipt = gdpr(client, "ERASE", "7")
    assert (receipt["erased"], receipt["caveats"]) == (1, [])
    return output("who", *sessions)


@pytest.mark.slow
def test_rails_needs_only_the_url(store, client):
    if not shutil.which("ruby") or subprocess.run(["ruby", "-raction_dispatch", "-e", ""]).returncode:
        pytest.skip("Debian's ruby-actionpack is not installed")
    assert signed_in_after_an_erasure(store, client, "ruby", HERE / "rails_sessions.rb") == ["nobody", "8"]


@pytest.mark.slow
def test_laravel_needs_only_the_url(store, client):
    if not Path("/usr/share/php/Illuminate/autoload.php").exists():
        pytest.skip("Debian's php-laravel-framework is not installed")
    assert signed_in_after_an_erasure(store, client, "php", HERE / "laravel_sessions.php") == ["nobody", "8"]


@pytest.mark.slow
def test_spring_session_needs_only_the_url(store, client, tmp_path):
    program = ["java", "-cp", classpath(HERE / "spring", tmp_path), HERE / "spring" / "Sessions.java"]
    assert signed_in_after_an_erasure(store, client, *program) == ["nobody", "8"]


def test_flask_session_with_an_owner_that_the_application_names(client):
    app = flask.Flask(__name__)
    app.config.update(SESSION_TYPE="redis", SESSION_REDIS=client)
    flask_session.Session(app)

    @app.get("/")
    def visit():
        flask.session["visits"] = flask.session.get("visits", 0) + 1
        return [flask.session.get("user"), flask.session["visits"]]

    @app.get("/login/<user>")
    def log_in(user):
        flask.session["user"] = user
        app.session_interface.regenerate(flask.session)
        claim(client, f"session:{flask.session.sid}", user)
        return visit()

    browser = app.test_client()
    assert [browser.get("/").json for _ in range(2)] == [[None, 1], [None, 2]]
    assert gdpr(client, "STATUS")["unattributed"] == 1
    assert [browser.get(page).json for page in ("/login/fay", "/")] == [["fay", 3], ["fay", 4]]
    assert gdpr(client, "STATUS")["unattributed"] == 0
    assert gdpr(client, "ERASE", "fay")["erased"] == 1
    assert browser.get("/").json == [None, 1]


def test_the_commands_of_spring_session(client):
    old, new = "spring:session:sessions:before-login", "spring:session:sessions:after-login"
    client.execute_command("HMSET", old, "creationTime", b"\xac\xed\0\5", "maxInactiveInterval", 1800)
    client.pexpireat(old, 4_000_000_000_000)
    client.rename(old, new)
    client.execute_command("HMSET", new, "sessionAttr:userId", "sam")
    assert gdpr(client, "META", new)["owner"] == "sam"
    with pytest.raises(redis.exceptions.NoPermissionError):
        client.execute_command("HMSET", new, "sessionAttr:userId", "eve")
    client.rename(new, old)
    assert client.hgetall(old)[b"sessionAttr:userId"] == b"sam" and client.ttl(old) > 0
    assert gdpr(client, "ERASE", "sam")["erased"] == 1 and not client.exists(old, new)


@pytest.mark.parametrize("key", ["_session_id:2::0a1b", "shop:_session_id:2::0a1b"])
def test_the_commands_of_rails(client, key):
    client.set(key, b"\x04\x08{\0", px=100_000)
    claim(client, key, "rae")
    assert client.get(key) == b"\x04\x08{\0" and client.ttl(key) > 60
    client.set(key, b"\x04\x08{\x06", px=100_000)
    assert gdpr(client, "ERASE", "rae")["erased"] == 1 and client.unlink(key) == 0


def test_a_whole_value_may_name_a_new_owner_and_a_partial_write_may_not(client):
    for value, owner in [
        ('{"passport":{"user":42}}', "42"),
        ("not json", "42"),
        ('{"passport":{"user":"43"}}', "43"),
    ]:
        client.set("sess:id", value)
        assert gdpr(client, "META", "sess:id")["owner"] == owner
    with pytest.raises(redis.exceptions.NoPermissionError):
        client.setrange("sess:id", 21, "99")


def test_the_log_never_shows_a_session_id(client):
    client.set("sess:very-secret-id", '{"passport":{"user":"lee"}}')
    client.get("sess:very-secret-id")
    entries = client.execute_command("GDPR.QUERY", "query(getLogs())")
    assert any(json.loads(entry)["owner"] == "lee" for entry in entries)
    assert b"very-secret-id" not in b"".join(entries)
