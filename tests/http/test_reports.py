import contextlib
import datetime
import time

import pytest
import redis

from gdpruler.client.results import LogEntryResult
from gdpruler.http.pages.spreadsheets import LOG_COLUMNS
from tests.support.front import call, larger_shop
from tests.support.servers import Up


def now():
    """Return an instant well between two requests, since the enforcer's clock may be a little off ours."""
    time.sleep(0.05)
    instant = datetime.datetime.now(datetime.UTC)
    time.sleep(0.05)
    return instant.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def test_the_record_of_processing_follows_the_live_policy(up):
    up.client("shop-api").mset({"review:a": 1, "review:b": 2})
    up.edit("all.yaml", lambda text: text.replace("retention: 365d", "retention: 30d"))
    reply = call(up, "dpa", "GET", "/v1/reports/processing")
    activities = {activity["name"]: activity for activity in reply.json["activities"]}
    assert (activities["profiles"]["retention"], activities["profiles"]["legalBasis"]) == ("30d", "contract")
    assert (activities["reviews"]["records"], activities["reviews"]["mode"]) == (2, "Audit")
    boards = activities["boards"]
    assert (boards["ownerFrom"], boards["hold"], activities["accounts"]["ownerFormat"]) == (
        "none",
        None,
        "int",
    )
    assert boards["items"] == {"ownerFrom": "name", "ownerFormat": None, "retention": "30d"}
    assert activities["invoices"]["hold"] == {"purposes": ["orders"], "reason": "tax <law>"}
    assert reply.json["security"]["tee"] is None
    assert "alice" not in reply.text and "Sha256" not in reply.text


def test_the_breach_report_lists_exactly_what_was_read_in_the_window(up):
    up.client("shop-api").mset(
        dict.fromkeys(["early:1", "ann:1", "ann:2", "ben:1", "alice:1", "late:1"], "v")
    )
    analytics = up.client("analytics")
    analytics.get("early:1")
    since = now()
    for key in ("ann:1", "ann:1", "alice:1", "nobody:1"):
        with contextlib.suppress(redis.exceptions.NoPermissionError):
            analytics.get(key)
    analytics.mget("ann:2", "ben:1")
    up.client("recommender").get("late:1")
    until = now()
    analytics.get("late:1")
    report = call(up, "dpa", "GET", f"/v1/reports/breach?entity=analytics&since={since}&until={until}").json
    assert [(row["owner"], row["records"], row["reads"]) for row in report["owners"]] == [
        ("ann", 2, 3),
        ("ben", 1, 1),
    ]
    assert (report["reads"], report["denied"]) == (4, 1)


def test_a_stolen_owner_token_is_reported_too(up):
    up.client("bob").set("bob:1", "v")
    up.client("bob").get("bob:1")
    up.client("alice").get("alice:1")
    report = call(up, "dpa", "GET", "/v1/reports/breach?entity=bob").json
    assert [(row["owner"], row["reads"]) for row in report["owners"]] == [("bob", 1)]


@pytest.mark.slow
def test_reports_and_exports_say_what_they_cannot_know(tmp_path):
    with Up(tmp_path, manifests=larger_shop()) as up:
        up.kill()
        up.start()
        caveats = call(up, "dpa", "GET", "/v1/reports/breach?entity=gone").json["caveats"]
        (gap,) = call(up, "web", "GET", "/v1/owners/ann/export").json["loggingOff"]
        assert "stopped abruptly" in call(up, "web", "GET", "/v1/owners/ann/export?format=html").text
    assert (gap["reason"], f"{gap['from']} and {gap['until']}" in caveats[-1]) == ("crash", True)
    assert len(caveats) == 3
    for caveat, words in zip(
        caveats, ("no entity is named gone", "reviews, sessions", "has a gap"), strict=True
    ):
        assert words in caveat


@pytest.mark.parametrize(
    "path", ["reports/processing?", "reports/breach?entity=web&", "status?", "checkpoint/proof?"]
)
def test_views_of_the_whole_store_are_for_controllers_and_regulators(up, path):
    statuses = {
        name: call(up, name, "GET", f"/v1/{path}").status for name in ("web", "dpa", "alice", "analytics")
    }
    assert statuses == {"web": 200, "dpa": 200, "alice": 403, "analytics": 403}
    assert call(up, "web", "GET", f"/v1/{path}as=alice").status == 403


@pytest.mark.parametrize(
    "words", ["PROCESSING x", "BREACH", "BREACH web SINCE", "BREACH web FROM 1h", "OTHER"]
)
def test_the_command_states_its_form(up, words):
    with pytest.raises(redis.ResponseError, match=r"expected GDPR\.REPORT"):
        up.client("dpa").execute_command("GDPR.REPORT", *words.split())


def test_a_log_s_spreadsheet_has_every_field_of_an_entry():
    assert list(LogEntryResult.__annotations__) == LOG_COLUMNS
