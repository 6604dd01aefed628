"""The example in policies/community, used as its application would use it."""

import json
from operator import itemgetter

import pytest
from redis.exceptions import NoPermissionError

from tests.support.evidence import ask, gdpruler
from tests.support.servers import ROOT, Up

COMMUNITY = ROOT / "policies" / "community"


def test_its_manifests_have_no_trap_and_its_cases_hold():
    checked = gdpruler("check", "-f", COMMUNITY)
    assert "warning" not in checked.stdout + checked.stderr
    assert "11 passed, 0 failed" in gdpruler("test", "-f", COMMUNITY, COMMUNITY / "tests/cases.yaml").stdout


@pytest.mark.slow
def test_one_request_reaches_all_of_a_person(tmp_path):
    with Up(tmp_path, "rocksdb", COMMUNITY) as up:
        web, worker, mailer, books = map(up.client, ("web", "worker", "mailer", "books"))
        jobs = [json.dumps({"class": "Welcome", "args": [user]}).encode() for user in (7, 8)]
        web.hset("user:7", "name", "Ann")
        web.set("invoice:7:1", "9.90")
        web.sadd("followers:7", 8)
        web.sadd("followers:8", 7, 9)
        web.rpush("queue:mail", *jobs)
        worker.zadd("board:week", {"007": 30, "8": 20})

        for key, item in (("board:week", "007"), ("queue:mail", jobs[0].decode())):
            ways = (["--url", up.url("dpa")], ["-f", COMMUNITY])
            live, offline = (
                json.loads(gdpruler("explain", key, "mailer", "--item", item, "--json", *way).stdout)
                for way in ways
            )
            assert live["metadata"]["owner"] == offline["metadata"]["owner"] == "7"
            for decision in (lambda each: each, itemgetter("write"), itemgetter("delete")):
                assert decision(live)["reason"] == decision(offline)["reason"]

        ask(web, "GDPR.CONSENT", 7, "OBJECT", "marketing")
        assert (mailer.zrange("board:week", 0, -1), mailer.smembers("followers:8")) == ([b"8"], {b"9"})
        assert worker.zrange("board:week", 0, -1) == [b"8", b"007"]

        export = ask(web, "GDPR.EXPORT", 7)
        assert [record["key"] for record in export["records"]] == ["followers:7", "invoice:7:1", "user:7"]
        assert [item["key"] for item in export["items"]] == ["board:week", "followers:8", "queue:mail"]
        assert export["records"][0]["value"] == [], "a follower is another person's data"

        receipt = ask(web, "GDPR.ERASE", 7)
        assert (receipt["erased"], receipt["erasedItems"], receipt["caveats"]) == (2, 3, [])
        assert [(row["policy"], row["records"]) for row in receipt["held"]] == [("invoices", 1)]
        assert (web.zrange("board:week", 0, -1), web.smembers("followers:8")) == ([b"8"], {b"9"})
        assert (worker.lpop("queue:mail", 5), books.get("invoice:7:1")) == (jobs[1:], b"9.90")
        with pytest.raises(NoPermissionError, match="erased"):
            worker.zincrby("board:week", 1, 7)
        with pytest.raises(NoPermissionError, match="held"):
            web.get("invoice:7:1")
