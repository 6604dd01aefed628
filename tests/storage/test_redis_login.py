"""Passwords that change, and the URLs that say where a Redis is."""

import pytest

from gdpruler.errors import StartError
from gdpruler.resources.workload import External
from gdpruler.runtime.pod.external import external_url
from gdpruler.storage.engines import redis as engine_module
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.redis_url import RedisUrl
from tests.support.inprocess import running, until
from tests.support.provider import RESOURCES, CountingLoad, ProviderProxy
from tests.support.servers import RedisServer

SECRET = {"name": "cache", "key": "password"}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(engine_module, "_PASSWORD_SECONDS", 0.05)
    file = tmp_path / "password"
    file.write_text("secret-0\n")
    return file


async def test_a_load_outlives_its_tokens_with_no_outage(tmp_path, redis_server, file, caplog):
    caplog.set_level("INFO")
    with ProviderProxy(redis_server, tokens={"secret-0"}) as proxy:
        url = f"{proxy.url}?password_file={file}"
        async with running(tmp_path, url, RESOURCES) as store, CountingLoad(store) as load:
            for number in (1, 2, 3):
                proxy.tokens.add(f"secret-{number}")
                file.write_text(f"secret-{number}")
                await until(lambda: caplog.text.count("with the new password") == number)  # noqa: B023
                await load.goes_on()
                proxy.tokens.remove(f"secret-{number - 1}")
                await load.goes_on()
            await store.store.engine.purge()
            assert (load.refusals, store.store.commit_failures) == (0, 0)
    assert "secret-" not in caplog.text


async def test_a_token_that_expires_first_is_an_outage_that_loses_nothing(tmp_path, redis_server, file):
    with ProviderProxy(redis_server, tokens={"secret-0"}) as proxy:
        url = f"{proxy.url}?password_file={file}"
        async with running(tmp_path, url, RESOURCES) as store, CountingLoad(store) as load:
            proxy.tokens = {"secret-1"}
            await until(lambda: not store.enforcer.health.is_serving)
            file.write_text("secret-1")
            await load.goes_on()


async def test_the_last_password_stays_while_the_file_is_of_no_use(tmp_path, redis_server, file, caplog):
    caplog.set_level("INFO")
    admin = redis_server.client()
    admin.execute_command("ACL", "SETUSER", "user", "on", ">secret-0", "~*", "+@all")
    url = f"redis://user@127.0.0.1:{redis_server.port}?password_file={file}"
    async with running(tmp_path, url, RESOURCES) as store, CountingLoad(store) as load:
        file.unlink()
        await until(lambda: "cannot read the password file" in caplog.text)
        file.write_text("secret-1")
        await until(lambda: "Redis refuses the one in the password file" in caplog.text)
        assert not store.store.commit_failures
        admin.client_kill_filter(user="user")
        await load.goes_on()
        admin.execute_command("ACL", "SETUSER", "user", "resetpass", ">secret-1")
        await until(lambda: "with the new password" in caplog.text)
    assert "secret-" not in caplog.text


async def test_a_refusal_does_not_quote_the_password(tmp_path, file):
    with RedisServer(tmp_path, "--rename-command", "AUTH", "") as server:
        with pytest.raises(StartError, match="refused AUTH") as refusal:
            await RedisEngine(f"{server.url}?password_file={file}").open()
        assert "secret-" not in str(refusal.value)


@pytest.mark.parametrize("content", [b"a b ", b"a b \n", b"a b \r\n", b"\xef\xbb\xbfa b \r\n\r\n"])
def test_line_ends_and_a_byte_order_mark_are_no_part_of_a_password(file, content):
    file.write_bytes(content)
    assert RedisUrl.parse(f"redis://user@host?password_file={file}").target.credentials == ("user", "a b ")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"\n", "is empty"), ("a".encode("utf-16"), "not in UTF-8"), (b"a" * 70_000, "longer than 64 KiB")],
    ids=["empty", "utf-16", "long"],
)
def test_a_password_file_of_no_use_stops_a_start(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(StartError, match=cause):
        RedisUrl.parse(f"redis://host?password_file={file}")


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://a:1",
        "redis+sentinel://a:1/",
        "redis+sentinel:///name",
        "redis+sentinel://a:1,/name",
        "redis+sentinel://a:x/name",
        "redis+sentinel://a:70000/name",
        "redis+sentinel://a/name/x",
        "redis://:one@host?password_file=another",
    ],
)
def test_a_malformed_url_is_refused(url):
    with pytest.raises(StartError, match="the backend"):
        RedisUrl.parse(url)


def test_a_pod_reads_the_mounted_passwords_or_else_the_one_in_its_environment(tmp_path):
    plain = External.model_validate({"host": "::1", "tls": False, "passwordSecretRef": SECRET})
    target = RedisUrl.parse(external_url(plain, tmp_path, "fixed/@")).target
    assert (target.host, target.port, target.credentials) == ("::1", 6379, ("fixed/@",))

    (tmp_path / "password").write_text("for Redis")
    (tmp_path / "sentinel-password").write_text("for sentinels")
    sentinel = {
        "masterName": "a/b?",
        "addresses": ["one", "[::1]:5"],
        "username": "watch er",
        "passwordSecretRef": SECRET,
    }
    watched = External.model_validate({"sentinel": sentinel, "username": "u@", "passwordSecretRef": SECRET})
    url = RedisUrl.parse(external_url(watched, tmp_path, "fixed"))
    assert (url.master_name, url.target.credentials) == ("a/b?", ("u@", "for Redis"))
    assert [(each.host, each.port) for each in url.sentinels] == [("one", 26379), ("::1", 5)]
    assert all(each.tls and each.credentials == ("watch er", "for sentinels") for each in url.sentinels)


@pytest.mark.parametrize(
    ("external", "cause"),
    [
        ({}, "either host or sentinel"),
        ({"host": "a", "sentinel": {"masterName": "m", "addresses": ["a"]}}, "either host or sentinel"),
        ({"port": 26379, "sentinel": {"masterName": "m", "addresses": ["a"]}}, "port goes only with host"),
        ({"sentinel": {"masterName": "m", "addresses": []}}, "at least 1"),
        ({"sentinel": {"masterName": "m", "addresses": ["a,b"]}}, "must be a DNS name"),
        ({"sentinel": {"masterName": "m", "addresses": ["a:70000"]}}, "port above"),
    ],
)
def test_a_manifest_names_a_host_or_sentinels(external, cause):
    with pytest.raises(ValueError, match=cause):
        External.model_validate(external)
