"""A request's reference is logged and can be searched for, and a repeated erasure gets its first receipt."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import yaml

from gdpruler.client import Client
from tests.support.front import call
from tests.support.servers import Up, eventually
from tests.support.stores import manifests

KEYED = {"owner": {"from": "key"}}
STORE = yaml.safe_dump_all(
    manifests(
        own={"keys": ["own:{owner}:*"], **KEYED},
        invoices={
            "keys": ["invoice:{owner}:*"],
            "retention": "1y",
            "hold": {"purposes": ["service"], "reason": "tax law"},
            **KEYED,
        },
        board={"items": {"owner": {"from": "name"}}},
        chats={
            "keys": ["chat:*"],
            "owner": {"from": "value", "field": "from"},
            "coOwners": [{"from": "value", "field": "to", "onErasure": "Keep"}],
        },
    )
)


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("references"), manifests=STORE) as up:
        yield up
    assert "Traceback" not in up.output and "internal error" not in up.output, up.output


def erase(up, owner, reference="DSR-1", entity="officer", **options):
    with Client(up.url(entity)) as client:
        return client.erase(owner, reference=reference, **options)


def test_a_repeated_erasure_gets_the_first_receipt_also_after_a_kill(up):
    app = up.client("app")
    app.mset({"own:amy:a": 1, "invoice:amy:1": 1})
    app.hset("chat:1", mapping={"from": "zed", "to": "amy"})
    first = erase(up, "amy")
    assert (first["erased"], first["keptForOthers"], first["reference"]) == (1, 1, "DSR-1")
    assert app.get("invoice:amy:1") and app.hgetall("chat:1") and app.get("own:amy:a") is None
    assert erase(up, "amy", " DSR-1 ") == first
    up.kill()
    up.start()
    assert call(up, "officer", "POST", "/v1/owners/amy/erasure?reference=DSR-1").json == first
    assert len(call(up, "dpa", "GET", "/v1/requests?owner=amy").json["entries"]) == 1


@pytest.mark.parametrize(
    "commands",
    [
        ["SET own:{}:b 1"],
        ["SET invoice:{}:2 1"],
        ["SADD board:1 {}"],
        ["HSET chat:{0} from zed to {0}"],
        ["SET own:{}:b 1", "DEL own:{}:b"],
    ],
)
def test_whatever_was_stored_since_makes_it_a_new_erasure(up, commands):
    owner = f"p{abs(hash(tuple(commands)))}"
    app = up.client("app")
    app.mset({f"own:{owner}:a": 1, f"invoice:{owner}:1": 1})
    first = erase(up, owner)
    for command in commands:
        app.execute_command(*command.format(owner).split())
    second = erase(up, owner)
    assert second["id"] != first["id"]
    assert erase(up, owner) == second


def test_another_caller_reference_or_wish_makes_it_a_new_erasure(up):
    receipts = [
        erase(up, "bob"),
        erase(up, "bob", entity="app"),
        erase(up, "bob", "DSR-2"),
        erase(up, "bob", None),
        erase(up, "bob", None),
        erase(up, "bob", search=True),
        erase(up, "bob", block="1h"),
        erase(up, "bert"),
    ]
    assert len({receipt["id"] for receipt in receipts}) == len(receipts)


def test_a_longer_block_or_other_terms_make_it_a_new_erasure(up):
    up.client("app").set("own:zed:invited", "bea@example.org")
    first = erase(up, "bea", block="1h", search=True, terms=["Bea Smith"])
    assert erase(up, "bea", block="1h", search=True, terms=["Bea Smith"]) == first
    assert erase(up, "bea", block="30m", search=True) == first
    second = erase(up, "bea", block="1h", search=True, terms=["bea@example.org"])
    assert (first["search"]["found"], second["search"]["found"]) == (0, 1)
    assert erase(up, "bea", block="30d")["blockedUntil"][:10] > second["blockedUntil"][:10]
    assert "bea@" not in str(call(up, "dpa", "GET", "/v1/audit").json)


def test_retries_that_overlap_share_one_receipt(up):
    up.client("app").mset({f"own:cy:{number}": 1 for number in range(2000)})
    with ThreadPoolExecutor(4) as pool:
        receipts = list(pool.map(lambda _: erase(up, "cy"), range(4)))
    assert receipts == [receipts[0]] * 4 and receipts[0]["erased"] == 2000


def test_requests_are_found_by_their_reference(up):
    up.client("app").set("own:di:a", 1)
    with Client(up.url("officer")) as client:
        assert client.export("di", reference="Täck-7")["reference"] == "Täck-7"
        assert next(client.export_parts("di", reference="other"))["reference"] == "other"
    assert call(up, "officer", "GET", "/v1/owners/di/export?reference=other").json["reference"] == "other"
    with Client(up.url("officer")) as client:
        changed = client.consent("di", "OBJECT", "marketing", reference="Täck-7")
    assert (changed["objections"], changed["reference"]) == (["marketing"], "Täck-7")
    erase(up, "di", "Täck-7")
    for route in ("requests", "audit"):
        found = call(up, "dpa", "GET", f"/v1/{route}?reference=T%C3%84CK-7").json["entries"]
        assert sorted(entry["operation"] for entry in found) == ["consent", "erase", "export"]


def test_an_erasure_request_has_its_reference_in_its_receipt(up):
    request = {"apiVersion": "gdpruler.io/v1alpha1", "kind": "ErasureRequest", "metadata": {"name": "r1"}}
    spec = {"store": "store", "owner": "ed", "reference": "DSR-77"}
    up.edit("request.yaml", lambda _: json.dumps(request | {"spec": spec}))
    (entry,) = eventually(lambda: call(up, "dpa", "GET", "/v1/requests?reference=DSR-77").json["entries"])
    assert (entry["receipt"]["request"], entry["receipt"]["reference"]) == ("r1", "DSR-77")


@pytest.mark.parametrize("words", [[""], ["a\nb"], ["x" * 201], [b"\xff"], [], ["a", "REFERENCE", "b"]])
def test_a_faulty_reference_is_refused_and_nothing_is_erased(up, words):
    app = up.client("app")
    app.set("own:fay:a", 1)
    with pytest.raises(redis.ResponseError, match=r"(?i)reference"):
        app.execute_command("GDPR.ERASE", "fay", "REFERENCE", *words)
    assert app.get("own:fay:a")
