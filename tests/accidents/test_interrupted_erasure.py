"""An enforcer that dies half way through an erasure finishes it at its next start, and has a receipt."""

import json
import threading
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
# More than the entry that begins an erasure takes, and less than it and the erasure's own together.
BOTH_ENTRIES_BYTES = 520

pytestmark = pytest.mark.slow


def kill_while_erasing(up):
    def erase():
        with suppress(redis.RedisError):
            up.client("officer", retry=None).execute_command("GDPR.ERASE", "ann", "BLOCK", "1h")

    dpa = up.client("dpa")
    ledger = up.data / "ledger" / "ledger.bin"
    size = ledger.stat().st_size
    erasing = threading.Thread(target=erase)
    erasing.start()
    # The block shows that the erasure is entered, and the ledger's next write has it.
    while not json.loads(dpa.execute_command("GDPR.CONSENT", "ann"))["blockedUntil"]:
        pass
    while ledger.stat().st_size < size + BOTH_ENTRIES_BYTES:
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
        kill_while_erasing(up)
        check_receipt(up.start())


def test_so_it_does_with_shards(tmp_path):
    with Cluster(tmp_path, STORE) as cluster:
        cluster.add(2).reshard(2)
        cluster.client("app").mset_nonatomic(RECORDS)
        up = cluster.pods[0].up
        kill_while_erasing(up)
        check_receipt(up.start())
