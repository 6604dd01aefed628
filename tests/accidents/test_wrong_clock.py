"""The wall clock is ahead at a start, and is corrected later."""

import json
import os
import time

import pytest

from tests.support.servers import Up, eventually

pytestmark = pytest.mark.slow

HOUR = 3600
YEAR = 365 * 24 * HOUR
MANIFESTS = """
apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata: {name: test}
spec: {erasure: {purgeWithin: 8s}}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata: {name: all}
spec: {store: test, keys: ["{owner}:*"], owner: {from: key}, purposes: [a]}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata: {name: brief}
spec: {store: test, keys: ["brief/{owner}"], owner: {from: key}, purposes: [a], retention: 3s}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataController
metadata: {name: c}
spec: {store: test, purposes: [a], credential: {secretRef: {name: c, key: token}}}
"""
# Python runs this at its start. It puts the wall clock ahead by the seconds that a file names.
SITECUSTOMIZE = """
import pathlib, time
ahead, real = pathlib.Path(__file__).with_name("ahead"), time.time_ns
time.time_ns = lambda: real() + int(ahead.read_text()) * 10**9
time.time = lambda: time.time_ns() / 10**9
"""


class Host:
    def __init__(self, folder):
        self.site = folder / "site"
        self.site.mkdir()
        (self.site / "sitecustomize.py").write_text(SITECUSTOMIZE)
        self.set_ahead(0)
        path = os.pathsep.join(filter(None, [str(self.site), os.environ.get("PYTHONPATH")]))
        self.up = Up(folder, "rocksdb", MANIFESTS, env=os.environ | {"PYTHONPATH": path})

    def set_ahead(self, seconds):
        (self.site / "next").write_text(str(seconds))
        (self.site / "next").replace(self.site / "ahead")

    def restart_ahead(self, seconds):
        self.up.stop()
        self.set_ahead(seconds)
        self.up.start()


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    with host.up:
        yield host
    assert "internal error" not in host.up.output


def status(client):
    return json.loads(client.execute_command("GDPR.STATUS"))


def test_one_start_nine_hours_ahead_is_taken_back_at_the_next(host):
    client = host.up.client("c")
    host.restart_ahead(9 * HOUR)
    client.set("al:session", 1, ex=HOUR)
    client.mset({"bo:1": "erased first", "cy:1": "erased later"})
    client.execute_command("GDPR.ERASE", "bo")
    host.restart_ahead(0)

    client.set("al:dated", 1, exat=int(time.time()) + HOUR)
    assert HOUR - 60 < client.ttl("al:dated") <= HOUR
    eventually(lambda: HOUR - 60 < client.ttl("al:session") < HOUR + 60)
    eventually(lambda: "ClockCorrected" in status(client)["warnings"])
    # Versions have not gone back with the time.
    client.set("bo:2", "after the erasure")
    assert json.loads(client.execute_command("GDPR.ERASE", "cy"))["erased"] == 1
    host.restart_ahead(0)
    assert client.mget("bo:1", "bo:2", "cy:1") == [None, b"after the erasure", None]
    assert abs(status(client)["clockSkewSeconds"]) < 1


def test_a_start_a_year_ahead_is_corrected_and_deletes_nothing_early(host):
    client = host.up.client("c")
    in_two_years = int(time.time()) + 2 * YEAR
    client.set("al:before", 1, ex=HOUR)
    client.set("al:kept", 1, exat=in_two_years)
    client.set("bo:1", 1)
    host.restart_ahead(YEAR)
    eventually(lambda: "ClockDoubted" in status(client)["warnings"])
    client.set("al:meanwhile", 1, ex=HOUR)
    client.set("al:dated", 1, exat=in_two_years)
    client.incr("al:kept")
    client.set("brief/al", 1)
    client.execute_command("GDPR.ERASE", "bo")
    time.sleep(0.5)  # in which the purge is planned
    host.set_ahead(0)

    eventually(lambda: "ClockCorrected" in status(client)["warnings"])
    eventually(lambda: client.incr("al:meanwhile") and HOUR - 60 < client.ttl("al:meanwhile") <= HOUR)
    assert HOUR - 60 < client.ttl("al:before") <= HOUR
    assert [client.expiretime("al:kept"), client.expiretime("al:dated")] == [in_two_years] * 2
    eventually(lambda: not client.exists("brief/al") and not status(client)["purgePending"])
    assert not status(client)["clockDoubted"]
    assert list(status(client)["warnings"]) == ["ClockCorrected"]
