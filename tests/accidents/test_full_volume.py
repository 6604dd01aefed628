"""RocksDB's volume fills."""

import json
import os

import pytest
import redis

from tests.support.logs import fill, small_disk
from tests.support.servers import Up, eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def up(tmp_path):
    up = Up(tmp_path)
    up.data.mkdir(mode=0o700)
    with small_disk(up.data / "db", "16m"), up:
        yield up


def warnings(client):
    return json.loads(client.execute_command("GDPR.STATUS"))["warnings"]


def reads_deletes_and_erases(up, key, owner):
    client = up.client("shop-api")
    assert eventually(lambda: client.get("carol:kept")) == b"kept"
    with pytest.raises(redis.exceptions.OutOfMemoryError, match="data volume"):
        client.set("carol:large", bytes(8 << 20))
    assert client.delete(key) == 1
    assert json.loads(client.execute_command("GDPR.ERASE", owner))["erased"] == 1


def test_its_own_data_is_warned_of_and_refused_before_the_reserve(up):
    client = up.client("shop-api")
    client.mset({"carol:kept": "kept", "carol:1": 1, "carol:2": 2, "dave:1": 1, "erin:1": 1})
    written = 0

    def write():
        nonlocal written
        client.set(f"alice:{written}", os.urandom(20_000))
        written += 1

    while written < 520:
        eventually(lambda: write() is None)  # a compaction may have the reserve for a moment
    eventually(lambda: "DataVolumeFilling" in warnings(client))

    def is_full_for_good():
        with pytest.raises(redis.exceptions.OutOfMemoryError, match="data volume"):
            for _ in range(1000):
                write()
        return "DataVolumeFull" in warnings(client)

    eventually(is_full_for_good)
    reads_deletes_and_erases(up, "carol:1", "dave")
    up.kill()
    reads_deletes_and_erases(up.start(), "carol:2", "erin")

    assert json.loads(client.execute_command("GDPR.ERASE", "alice"))["erased"] == written
    eventually(lambda: client.set("carol:large", bytes(1 << 20)))
    assert "RocksDB failed" not in up.output


@pytest.mark.parametrize("is_running", [True, False])
def test_something_else_fills_the_volume(up, is_running):
    up.client("shop-api").mset({"carol:kept": "kept", "carol:1": 1, "dave:1": 1})
    if not is_running:
        up.kill()
    (up.data / "db" / "other").mkdir()
    fill(up.data / "db" / "other")
    if not is_running:
        up.start()
    eventually(lambda: "DataVolumeFull" in warnings(up.client("shop-api")))
    reads_deletes_and_erases(up, "carol:1", "dave")
