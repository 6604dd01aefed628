"""A privacy officer and a regulator in a real browser, with ids and times as people type them."""

import csv
import io
import json
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
import yaml

from tests.support.browser import chromium, download, expect, needs_chromium, press, tabs
from tests.support.cluster import Cluster
from tests.support.front import call
from tests.support.servers import Up, eventually
from tests.support.stores import manifests

pytestmark = [needs_chromium, pytest.mark.slow]
STORE = yaml.safe_dump_all(
    manifests(
        inbox={"keys": ["inbox:{owner}"], "owner": {"from": "key", "format": "email"}},
        own={
            "keys": ["own:{owner}:*"],
            "owner": {"from": "key"},
            "dataCategories": ["addresses"],
            "legalBasis": "legal_obligation",
        },
        board={"items": {"owner": {"from": "name"}, "retention": "30d"}},
    )
)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def up(tmp_path, browser):
    with Up(tmp_path, manifests=STORE) as up, tabs(browser, up.http) as up.open_tab:
        yield up
    assert "Traceback" not in up.output, up.output


def sign_in(up, entity, page=None):
    page = page or up.open_tab()
    page.get_by_label("Token").fill(up.token(entity))
    press(page, "Sign in")
    return page


def open_person(page, id_):
    page.goto("/console/owner")
    page.get_by_label("The person's id").fill(id_)
    press(page, "Open")


def saved(page, name):
    with page.expect_download() as event:
        page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).click()
    return event.value.suggested_filename, event.value.path().read_text("utf-8-sig")


def test_finding_a_person_linking_an_id_and_confirming_what_was_previewed(up):
    app, worker = up.client("app"), up.client("worker")
    app.mset({"inbox:ann.lee@example.org": 1, "own:11:a": 1, "own:#12:a": 1})
    assert worker.get("inbox:ann.lee@example.org")
    app.execute_command("GDPR.CONSENT", "ann.lee@example.org", "RESTRICT")
    page = sign_in(up, "officer")

    open_person(page, "Ann.Lee@Example.org")
    expect(page.locator("#recipients")).to_contain_text("worker")
    expect(page.locator("main")).to_contain_text("Processing is restricted")

    open_person(page, "11 ")
    press(page, "Object: service", "link")
    press(page, "Confirm")
    expect(page.locator("#doubt")).to_contain_text("That was not done yet")
    press(page, "11", "link")

    page.get_by_text("Link another id").click()
    page.get_by_label("The other id").fill("ann.lee@example.org")
    press(page, "Link…")
    expect(page.locator("#other")).to_contain_text("1 record")
    expect(page.locator("#this")).to_contain_text("restriction of all processing")
    assert worker.get("own:11:a")
    press(page, "Link them")
    expect(page.locator("#recipients")).to_contain_text("worker")
    press(page, "Lift restriction")
    assert worker.get("own:11:a") and worker.get("inbox:ann.lee@example.org")

    page.get_by_label("Keep data only").fill("half a year")
    press(page, "Set a time limit…")
    expect(page.locator("#consent [role=alert]")).to_contain_text("such as 30 days, six months")
    expect(page.get_by_label("Keep data only")).to_have_value("half a year")
    page.get_by_label("Keep data only").fill("zero days")
    press(page, "Set a time limit…")
    expect(page.locator("#consent [role=alert]")).to_contain_text("must be longer")
    page.get_by_label("Keep data only").fill("1 year 6 months")
    press(page, "Set a time limit…")
    expect(page.locator("h1")).to_contain_text("1 year and 180 days")
    press(page, "Cancel", "link")

    app.set("own:11:late", 1)
    page.get_by_label("To confirm").fill("11")
    page.locator("#erase textarea").fill("Ann Lee")
    press(page, "Erase now")
    expect(page.get_by_role("alert")).to_contain_text("Nothing was erased")
    expect(page.locator("#preview")).to_contain_text("3 records")
    expect(page.locator("textarea")).to_have_value("Ann Lee")

    app.execute_command("GDPR.ALIAS", "11", "no-data-yet")
    press(page, "Erase now")
    expect(page.get_by_role("alert")).to_contain_text("Nothing was erased")

    up.restart()
    press(page, "Erase now")
    expect(page.get_by_role("alert")).to_contain_text("That was not done")
    sign_in(up, "officer", page)
    page.get_by_label("To confirm").fill("11")
    press(page, "Erase now")
    expect(page.locator("main")).to_contain_text("Erased 3 records")
    name, receipt = saved(page, "Save the signed receipt")
    assert name.startswith(f"receipt-store-{json.loads(receipt)['time'][:13]}")

    open_person(page, "ann.lee@example.org")
    press(page, "Receipt", "link")
    assert download(page, "Save the signed receipt") == receipt
    page.goto("/console/log?entity=app&operation=mset")
    press(page, "#12", "link")
    expect(page.locator("#stored")).to_contain_text("1 record")


def test_a_time_limit_that_would_now_delete_more_is_shown_again(up):
    page = sign_in(up, "officer")
    open_person(page, "ann")
    page.get_by_label("Keep data only").fill("one second")
    press(page, "Set a time limit…")
    up.client("app").set("own:ann:a", 1)
    time.sleep(1.1)
    press(page, "Confirm")
    expect(page.get_by_role("alert").first).to_contain_text("Nothing was changed")
    assert up.client("app").exists("own:ann:a")
    press(page, "Confirm")
    assert not up.client("app").exists("own:ann:a")


def read_the_log_and_the_reports(page, app, worker, tmp_path):
    people = [f"user{number}" for number in range(60)]
    for person in people:
        app.set(f"own:{person}:a", 1)
        assert worker.get(f"own:{person}:a")
    app.sadd("board:a", "gone", "user1")
    worker.srem("board:a", "gone")
    in_berlin = datetime.now(UTC).astimezone(ZoneInfo("Europe/Berlin"))

    press(page, "Log", "link")
    page.get_by_label("Operation").fill("GET")
    page.get_by_label("Purpose").fill("service")
    page.get_by_label("Up to and including").fill(f"{in_berlin:%d.%m.%Y %H.%M} Europe/Berlin")
    press(page, "Search")
    expect(page.locator("#window")).to_contain_text(f"{in_berlin.astimezone(UTC):%Y-%m-%d %H:%M}:59")
    newest = page.locator("#entries td code").all_inner_texts()
    press(page, "Older entries", "link")
    expect(page.locator("#entries tr")).to_have_count(11)
    press(page, "Newer entries", "link")
    assert page.locator("#entries td code").all_inner_texts() == newest and len(newest) == 100
    name, text = saved(page, "Save as JSON")
    assert name.startswith("log-to-") and len(json.loads(text)["entries"]) == 60

    page.get_by_label("Application or team").fill("wroker")
    page.get_by_label("From").fill("03/04/2026")
    press(page, "Search")
    expect(page.get_by_role("alert")).to_contain_text("3 April 2026 or 4 March 2026")
    page.get_by_label("From").fill("")
    press(page, "Search")
    expect(page.locator("main")).to_contain_text("No entity is named wroker now; did you mean worker?")

    press(page, "Reports", "link")
    page.get_by_label("Application or team").fill("worker")
    page.get_by_label("From").fill("soon")
    press(page, "Make the report")
    expect(page.get_by_label("Application or team")).to_have_value("worker")
    page.get_by_label("From").fill("two days ago")
    press(page, "Make the report")
    expect(page.locator(".tiles")).to_contain_text("61")
    expect(page.locator("#owners tr", has_text="own:user7:a")).to_contain_text("addresses")
    expect(page.locator("main")).to_contain_text("would name 1 person")
    (tmp_path / "ids.csv").write_text('id;name\r\n"gone";Gone Girl\r\n', "utf-16")
    page.get_by_label("File of ids").set_input_files(tmp_path / "ids.csv")
    page.get_by_label("Result").select_option("csv")
    name, text = saved(page, "Make the report again")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert name.startswith("breach-report-store-") and rows[0]["caveat"] and rows[0]["entity"] == "worker"
    assert {row["owner"] for row in rows if row["owner"]} == {"gone", *people}

    press(page, "Reports", "link")
    press(page, "Open the record", "link")
    expect(page.locator("#missing")).to_contain_text("contact details")
    for words in ("each item 30 days after its own last change", "a legal obligation"):
        expect(page.locator("main")).to_contain_text(words)
        assert words in saved(page, "Save as CSV")[1]


def test_the_log_and_the_reports(up, tmp_path):
    read_the_log_and_the_reports(sign_in(up, "dpa"), up.client("app"), up.client("worker"), tmp_path)


def test_the_log_and_the_reports_on_three_shards(tmp_path, browser):
    with Cluster(tmp_path, STORE) as cluster:
        up = cluster.add(3).pods[1].up
        cluster.reshard(3)
        with tabs(browser, up.http) as up.open_tab:
            page = sign_in(up, "dpa")
            read_the_log_and_the_reports(page, cluster.client("app"), cluster.client("worker"), tmp_path)
            cluster.pods[0].ask("GDPR.ALIAS", "user1", "user2", "user3", entity="app")
            entries = call(up, "officer", "GET", "/v1/audit?owner=user2&operation=get").json["entries"]
            assert {entry["owner"] for entry in entries} == {"user1", "user2", "user3"}


def test_a_crash_and_damage_show_wherever_the_log_is_read(up):
    app = up.client("app")
    app.set("own:ann:a", 1)
    receipt = json.loads(app.execute_command("GDPR.ERASE", "ann"))
    up.kill()
    page = sign_in(up.start(), "dpa")
    expect(page.locator("#log")).to_contain_text("Has 1 gap")
    page.goto("/console/log?owner=nobody")
    expect(page.locator("main")).to_contain_text("because the store stopped abruptly")
    page.goto("/console/log?operation=gap")
    expect(page.locator("#entries")).to_contain_text("fault: entries were lost")
    page.goto("/console/log?until=2020-01-01")
    assert "abruptly" not in page.content()

    up.restart()
    segment = min((up.data / "audit").glob("*.seg"))
    content = bytearray(segment.read_bytes())
    content[-40] ^= 1
    segment.write_bytes(content)
    up.restart()  # until the segment is verified again, its summary still has the receipt
    eventually(
        lambda: call(up, "dpa", "GET", f"/v1/receipts/{receipt['id']}").json.get("reason") == "integrity"
    )
    page = sign_in(up, "dpa")
    page.goto("/console/overview?range=5m")
    expect(page.locator("#log")).to_contain_text("Damaged")
    press(page, "Log", "link")
    name, text = saved(page, "Save as CSV")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert name.startswith("incomplete-log") and "incomplete" in rows[0]["details"]
    assert any(row["position"] for row in rows)
