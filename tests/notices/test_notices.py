"""Which processor is told of what, and what it and the officer then see."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from gdpruler.client import Client
from tests.support.dropin import manifest
from tests.support.front import call
from tests.support.notices import STORE, open_notices, take_notices
from tests.support.servers import Up, eventually


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("notices"), manifests=STORE) as up:
        for name in ("app", "mailer", "worker", "outsider", "silent", "officer"):
            setattr(up, name, up.client(name))
        yield up
    assert "Traceback" not in up.output and "internal error" not in up.output, up.output


@pytest.fixture
def up(running):
    yield running
    left = [take_notices(each) for each in (running.mailer, running.worker, running.outsider)]
    assert left == [[], [], []]


def read_by(up, owner, *processors):
    up.app.set(f"own:{owner}:a", 1)
    for processor in processors:
        assert processor.get(f"own:{owner}:a")


def ask(client, *words):
    return json.loads(client.execute_command(*words))


def as_owner(up, owner, verb, items=()):
    with Client(up.url("app")) as client:
        return client.acting_for(owner).consent(owner, verb, items)


def states(up, owner):
    entries = call(up, "dpa", "GET", f"/v1/requests?owner={owner}").json["entries"]
    return [(e["operation"], [(n["processor"], n["state"]) for n in e["notices"]]) for e in entries]


def test_readers_hear_of_an_erasure_and_the_list_of_requests_shows_who_has_confirmed(up):
    read_by(up, "amy", up.mailer, up.worker, up.silent)
    receipt = ask(up.officer, "GDPR.ERASE", "amy", "REFERENCE", "DSR-1")
    assert (receipt["recipients"], receipt["caveats"]) == (["mailer", "worker"], [])
    assert ask(up.officer, "GDPR.ERASE", "amy", "REFERENCE", "DSR-1") == receipt
    (notice,) = open_notices(up.mailer)
    expected = {"kind": "erasure", "owner": "amy", "purposes": ["marketing.email"], "held": []}
    assert notice == expected | {"reference": "DSR-1", "id": notice["id"], "time": notice["time"]}

    assert ask(up.worker, "GDPR.NOTICES", "DONE", notice["id"]) == {"confirmed": 0}
    assert ask(up.mailer, "GDPR.NOTICES", "DONE", notice["id"], notice["id"]) == {"confirmed": 1}
    assert ask(up.mailer, "GDPR.NOTICES", "DONE", notice["id"]) == {"confirmed": 0}
    assert states(up, "amy") == [("erase", [("mailer", "confirmed"), ("worker", "waiting")])]
    assert take_notices(up.worker) == [("erasure", "amy")]


def test_each_change_reaches_the_readers_that_it_concerns_and_only_once(up):
    read_by(up, "bob", up.mailer, up.worker)
    for change in (
        "OBJECT marketing",
        "OBJECT marketing",
        "WITHDRAW accounting.tax",
        "UNSHARE mailer",
        "RETAIN 1y",
    ):
        assert "warnings" not in ask(up.officer, "GDPR.CONSENT", "bob", *change.split())
    for change in ("RESTRICT", "UNRESTRICT"):
        ask(up.officer, "GDPR.CONSENT", "bob", change)
    restricting = ["restriction", "restriction_lifted"]
    assert take_notices(up.mailer, "kind", "purposes") == [
        (kind, ["marketing.email"]) for kind in ("objection", "unshared", *restricting)
    ]
    assert take_notices(up.worker, "kind", "purposes") == [
        ("withdrawal", ["accounting.tax"]),
        *((kind, ["accounting", "service"]) for kind in restricting),
    ]
    assert states(up, "bob")[-1] == ("consent", [("mailer", "confirmed")])
    as_owner(up, "bob", "UNOBJECT", "marketing")
    as_owner(up, "bob", "OBJECT", "marketing")
    assert take_notices(up.mailer) == [("objection", "bob")]


def test_each_processor_gets_the_id_that_it_read_and_no_other(up):
    up.app.set("inbox:cy@example.org", 1)
    up.app.sadd("board", "device-7")
    assert up.mailer.get("inbox:cy@example.org") and up.worker.smembers("board")
    up.app.set("own:11:a", 1)
    ask(up.officer, "GDPR.ALIAS", "11", "cy@example.org", "device-7")
    ask(up.officer, "GDPR.CONSENT", "Cy@Example.org", "RESTRICT")
    ask(up.officer, "GDPR.ERASE", "11")
    # The restriction ends with the erasure, which is no leave to use the data again.
    assert take_notices(up.mailer) == [("restriction", "cy@example.org"), ("erasure", "cy@example.org")]
    assert take_notices(up.worker) == [("restriction", "device-7"), ("erasure", "device-7")]


def test_an_id_that_the_store_no_longer_has_is_owned_up_to(up):
    read_by(up, "cookie-1", up.mailer)
    up.app.set("own:di:a", 1)
    ask(up.officer, "GDPR.ALIAS", "di", "cookie-1")
    up.app.delete("own:cookie-1:a")
    assert ask(up.officer, "GDPR.ERASE", "di")["caveats"] == ["notices_unnamed"]
    assert states(up, "di")[0] == ("erase", [("mailer", "unnamed")])


def test_a_notice_says_what_a_hold_still_allows(up):
    up.app.set("invoice:ed", 1)
    assert up.worker.get("invoice:ed") and up.mailer.get("invoice:ed")
    ask(up.officer, "GDPR.ERASE", "ed")
    assert take_notices(up.worker, "held") == [(["accounting"],)]
    assert take_notices(up.mailer, "held") == [([],)]


def test_if_the_log_cannot_tell_all_that_it_was_shared_with_are_told(up):
    with Client(up.url("app")) as client:
        client.acting_for("fay").query('query(put("own:fay:a", "1")) & monitor(false)')
    assert ask(up.officer, "GDPR.ERASE", "fay")["recipients"] == ["mailer", "worker"]
    assert take_notices(up.mailer) == take_notices(up.worker) == [("erasure", "fay")]


def test_manifests_and_links_lead_to_notices_too(up):
    read_by(up, "gus", up.mailer)
    read_by(up, "gus-phone", up.mailer)
    up.edit("gus.yaml", lambda _: json.dumps(manifest("DataOwner", "gus", objections=["marketing"])))
    assert eventually(lambda: take_notices(up.mailer)) == [("objection", "gus")]
    assert states(up, "gus") == [("notify", [("mailer", "confirmed")])]
    assert "Objection, through a manifest" in up.console("/console/requests", "officer")
    ask(up.officer, "GDPR.ALIAS", "gus", "gus-phone")
    assert eventually(lambda: take_notices(up.mailer)) == [("objection", "gus-phone")]

    request = {"apiVersion": "gdpruler.io/v1alpha1", "kind": "ErasureRequest", "metadata": {"name": "r1"}}
    up.edit("request.yaml", lambda _: json.dumps(request | {"spec": {"store": "store", "owner": "gus"}}))
    eventually(lambda: states(up, "gus")[0] == ("erase", [("mailer", "waiting")] * 2))
    assert take_notices(up.mailer) == [("erasure", "gus"), ("erasure", "gus-phone")]


def test_a_processor_can_wait_for_a_notice(up):
    read_by(up, "hal", up.mailer)
    assert ask(up.mailer, "GDPR.NOTICES", "BLOCK", 50) == {"notices": [], "more": False}
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(ask, up.client("mailer", socket_timeout=60), "GDPR.NOTICES", "block", 0)
        time.sleep(0.3)
        assert not waiting.done()
        ask(up.officer, "GDPR.ERASE", "hal")
        assert [each["owner"] for each in waiting.result()["notices"]] == ["hal"]
    assert take_notices(up.mailer)


def test_an_id_that_is_not_text_comes_in_base64(up):
    up.app.set(b"own:\xff1:a", 1)
    assert up.mailer.get(b"own:\xff1:a")
    up.officer.execute_command("GDPR.ERASE", b"\xff1")
    assert take_notices(up.mailer, "owner", "ownerEncoding") == [("/zE=", "base64")]


@pytest.mark.parametrize("entity", ["app", "officer", "dpa", "silent"])
def test_only_a_processor_with_notify_gets_notices(up, entity):
    with pytest.raises(redis.exceptions.NoPermissionError, match="role"):
        up.client(entity).execute_command("GDPR.NOTICES")


@pytest.mark.parametrize(
    "words", [["DONE"], ["DONE", "x"], ["BLOCK"], ["BLOCK", -1], ["BLOCK", "soon"], ["ALL"]]
)
def test_faulty_requests_are_refused(up, words):
    with pytest.raises(redis.ResponseError, match=r"expected|not the id|not an integer"):
        up.mailer.execute_command("GDPR.NOTICES", *words)
