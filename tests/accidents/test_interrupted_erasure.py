"""An enforcer that dies half way through an erasure finishes it at its next start, and has a receipt."""

import json
import threading
import time
from contextlib import suppress

import pytest
import redis
import yaml

from gdpruler.audit.notes import NoteVerifier
from gdpruler.audit.receipts import verify_receipt
from tests.support.cluster import Cluster
from tests.support.front import call
from tests.support.servers import Up, eventually
from tests.support.stores import manifests

STORE = yaml.safe_dump_all(manifests(own={"keys": ["own:{owner}:*"], "owner": {"from": "key"}}))
RECORDS = {f"own:ann:{number}": 1 for number in range(20_000)}

pytestmark = pytest.mark.slow


def kill_while_erasing(up, count_records):
    def erase():
        with suppress(redis.RedisError):
            up.client("officer", retry=None).execute_command("GDPR.ERASE", "ann", "BLOCK", "1h")

    before = count_records()
    erasing = threading.Thread(target=erase)
    erasing.start()
    while count_records() >= before and erasing.is_alive():
        pass
    up.kill()
    erasing.join()


def check_receipt(up):
    def erasures():
        return [
            each
            for each in call(up, "dpa", "GET", "/v1/requests").json.get("entries", [])
            if each["operation"] == "erase"
        ]

    (request,) = eventually(erasures, 60)
    receipt = call(up, "dpa", "GET", f"/v1/receipts/{request['details']['receipt']}").json
    verify_receipt(receipt, NoteVerifier.parse((up.data / "keys" / "audit.pub").read_bytes()), b"ann")
    assert (request["entity"], receipt["erased"], receipt["caveats"]) == (
        "officer",
        len(RECORDS),
        ["interrupted"],
    )
    assert json.loads(up.client("dpa").execute_command("GDPR.STATUS"))["records"] == 0
    up.restart()
    assert len(eventually(erasures, 60)) == 1


def test_the_next_start_finishes_it_and_logs_a_receipt(tmp_path, backend):
    with Up(tmp_path, backend, STORE) as up:
        up.client("app").mset(RECORDS)
        dpa = up.client("dpa")
        kill_while_erasing(up, lambda: json.loads(dpa.execute_command("GDPR.STATUS"))["records"])
        check_receipt(up.start())


def test_so_it_does_with_shards(tmp_path):
    with Cluster(tmp_path, STORE) as cluster:
        cluster.add(2).reshard(2)
        cluster.client("app").mset_nonatomic(RECORDS)
        up = cluster.pods[0].up
        kill_while_erasing(up, lambda: cluster.pods[0].on_engine("DBSIZE"))
        check_receipt(up.start())

        # Every enforcer has the entry that begins an erasure, but only the one that made it may finish it.
        cluster.client("app").mset_nonatomic(dict.fromkeys([key.replace("ann", "ben") for key in RECORDS], 1))
        receipt = cluster.pods[0].json("GDPR.ERASE", "ben", entity="officer")
        time.sleep(2)
        (listed,) = call(up, "dpa", "GET", "/v1/requests?owner=ben").json["entries"]
        assert listed["receipt"] == receipt and receipt["caveats"] == []
