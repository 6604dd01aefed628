"""`gdpruler up` as a process, with things going wrong around it."""

import shutil
import signal
import threading
import time

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.servers import RedisServer, Up, eventually

IMPATIENT = {"retry": Retry(NoBackoff(), 0), "socket_timeout": 30}


class Writers:
    """Each writes a rising number, alone and in a transaction, and notes what was acknowledged."""

    def __init__(self, up, count=4):
        self.acknowledged, self.errors, self.is_stopping = [0] * count, 0, False
        self.threads = [
            threading.Thread(target=self.write, args=(up.client("alice", **IMPATIENT), n))
            for n in range(count)
        ]

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        self.make_progress()
        return self

    def __exit__(self, *_):
        self.is_stopping = True
        for thread in self.threads:
            thread.join()

    def write(self, client, n):
        number = 0
        while not self.is_stopping:
            number += 1
            try:
                client.set(f"alice:{n}:plain", number)
                client.pipeline().set(f"alice:{n}:a", number).rpush(
                    f"alice:{n}:b", f"{number:0200}"
                ).execute()
                self.acknowledged[n] = number
            except redis.RedisError:
                self.errors += 1
                time.sleep(0.02)

    def make_progress(self):
        before = list(self.acknowledged)
        eventually(lambda: all(now > then + 30 for now, then in zip(self.acknowledged, before, strict=True)))

    def check(self, client):
        for n, number in enumerate(self.acknowledged):
            listed = [int(item) for item in client.lrange(f"alice:{n}:b", 0, -1)]
            assert (
                int(client.get(f"alice:{n}:plain")) >= int(client.get(f"alice:{n}:a")) == listed[-1] >= number
            )


def test_every_acknowledged_write_survives_kill_9(shop):
    with Writers(shop) as writers:
        shop.kill()
    writers.check(shop.start().client("alice"))


@pytest.mark.parametrize("fault", ["crash", "hang", "full"])
@pytest.mark.slow
def test_an_engine_that_is_away_gives_errors_and_is_found_again(tmp_path, fault):
    with RedisServer(tmp_path, "--appendonly", "yes") as server, Up(tmp_path, server.url) as up:
        with Writers(up) as writers:
            if fault == "crash":
                server.kill()
            elif fault == "hang":
                server.process.send_signal(signal.SIGSTOP)
            else:
                server.client().config_set("maxmemory", 1)
            # A writer whose command was on its way gets no error, but waits to hear what became of it.
            eventually(lambda: writers.errors > 8 or "the engine failed" in up.output)
            # A full Redis gives TRYAGAIN until the enforcer has next looked at its memory.
            full = (redis.exceptions.OutOfMemoryError,) * (fault == "full")
            with pytest.raises((redis.exceptions.TryAgainError, *full)):
                up.client("alice", **IMPATIENT).set("alice:other", 1)
            assert up.client("alice").ping()
            if fault == "crash":
                server.start()
            server.process.send_signal(signal.SIGCONT)
            server.client().config_set("maxmemory", 0)
            writers.make_progress()
        writers.check(up.client("alice"))
        assert "internal error" not in up.output
        writers.check(up.restart().client("alice"))


def test_an_engine_that_comes_back_empty_is_reported_and_served_again(tmp_path, redis_server):
    with Up(tmp_path, redis_server.url) as up:
        client = up.client("shop-api")
        client.set("alice:1", 1)
        redis_server.restart()
        eventually(lambda: client.get("alice:1") is None)
        assert b"restored, or lost writes" in client.execute_command("GDPR.STATUS")
        assert client.incr("alice:1") == 1


@pytest.mark.parametrize("lost", ["root.key", "keyring.json", "."])
@pytest.mark.slow
def test_a_missing_key_over_data_refuses_to_start_and_makes_none(shop, lost):
    shop.client("alice").set("alice:1", "kept")
    shop.stop()
    keys, backup = shop.data / "keys", shop.folder / "backup"
    shutil.copytree(keys, backup)
    shutil.rmtree(keys) if lost == "." else (keys / lost).unlink()
    assert "is missing, but the store has data" in shop.refusal()
    assert not (keys / ("root.key" if lost == "." else lost)).exists()
    shutil.copytree(backup, keys, dirs_exist_ok=True)
    assert shop.start().client("alice").get("alice:1") == b"kept"


@pytest.mark.slow
def test_another_store_s_keys_are_refused(shop, tmp_path):
    shop.stop()
    with Up(tmp_path / "other") as other:
        pass
    log = {file: file.read_bytes() for file in (shop.data / "audit").iterdir()}
    shutil.copy(other.data / "keys" / "root.key", shop.data / "keys")
    assert "does not open the keyring" in shop.refusal()
    shutil.copy(other.data / "keys" / "keyring.json", shop.data / "keys")
    assert "sealed under other keys" in shop.refusal()
    assert {file: file.read_bytes() for file in (shop.data / "audit").iterdir()} == log


@pytest.mark.slow
def test_a_second_enforcer_is_refused(shop, tmp_path):
    assert "another enforcer is using" in Up(tmp_path, shop.backend).refusal()
    assert shop.client("alice").set("alice:1", 1)


@pytest.mark.slow
def test_one_redis_serves_one_enforcer_with_the_right_keys(tmp_path, redis_server):
    twin, stranger = (Up(tmp_path / name, redis_server.url) for name in ("twin", "stranger"))
    with Up(tmp_path, redis_server.url) as up:
        shutil.copytree(up.data, twin.data)
        assert "another enforcer is using this Redis" in twin.refusal()
    assert "is missing, but the store has data" in stranger.refusal()


@pytest.mark.slow
def test_a_lost_ledger_refuses_to_start(shop):
    shop.client("alice").execute_command("GDPR.CONSENT", "alice", "WITHDRAW", "orders")
    shop.stop()
    shutil.rmtree(shop.data / "ledger")
    assert "restore the newest ledger" in shop.refusal()
    assert "restore the newest ledger" in shop.refusal()


def test_manifests_are_reloaded_and_a_broken_one_changes_nothing(tmp_path):
    with Up(tmp_path) as up:
        up.client("alice").set("alice:1", 1)
        reader, owners = up.client("recommender"), up.manifests / "owners.yaml"
        good = owners.read_text()
        assert reader.get("alice:1")
        up.edit("owners.yaml", lambda text: text.replace("objections: [", "objections: [recommendations, "))
        owners.write_text(good.replace("objections:", "objectoins:"))
        eventually(lambda: "keeping the last good manifests" in up.output and "owners.yaml:" in up.output)
        with pytest.raises(redis.exceptions.NoPermissionError, match="objection"):
            reader.get("alice:1")
        up.edit("owners.yaml", lambda _: good)
        assert reader.get("alice:1")


@pytest.mark.slow
def test_a_taken_port_and_a_bad_backend_are_named(tmp_path, redis_server):
    up = Up(tmp_path)
    up.port = redis_server.port
    assert f"cannot listen on ports {up.port}" in up.refusal()
    assert "the backend is rocksdb, redis://" in Up(tmp_path / "other", "memcached://x").refusal()
