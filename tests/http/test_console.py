"""The console in a real browser."""

import json
from urllib.parse import urlencode

import pytest

from gdpruler.audit.receipts import verify_receipt
from tests.support.browser import chromium, download, expect, needs_chromium, press, tabs
from tests.support.front import call

pytestmark = [needs_chromium, pytest.mark.slow]
MARKUP = "\"'><img src=x onerror=alert(1)><script>alert(2)</script>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def visit(browser, up):
    """Signs in with a token."""

    def visit(token):
        page = open_tab()
        page.get_by_label("Token").fill(token)
        press(page, "Sign in")
        return page

    with tabs(browser, up.http) as open_tab:
        yield visit


def test_a_regulator_sees_activity_and_no_values(up, visit):
    up.client("shop-api").mset({"alice:diary": "private words", "review:rita": "private words"})
    for entity, key in [("recommender", "alice:diary")] * 3 + [
        ("analytics", k) for k in ("alice:diary", "review:rita")
    ]:
        call(up, entity, "GET", f"/v1/keys/{key}")
    page = visit(up.token("dpa"))
    expect(page.locator("#trust")).to_contain_text("Not attested")
    expect(page.locator("#log")).to_contain_text("No faults found")
    expect(page.locator("#readers tr", has_text="recommender")).to_have_text(
        "recommender recommendations profiles 3"
    )
    expect(page.locator("#denials")).to_contain_text("analytics analytics profiles the person objects 1")
    expect(page.locator("#findings")).to_contain_text("analytics analytics reviews not shared with it 1")
    for span in ("5m", "24h", "7d"):
        press(page, span, "link")
        expect(page.locator("rect.denied")).to_have_count(1)
    press(page, "Log", "link")
    page.get_by_label("Outcome").select_option("denied")
    page.get_by_label("Record's key").fill("alice:diary")
    press(page, "Search")
    expect(page.locator("#entries tr")).to_have_count(2)
    press(page, "alice", "link")
    expect(page.locator("#records")).to_contain_text("alice:diary")
    expect(page.locator("main button")).to_have_count(0)
    assert "private words" not in page.content()
    assert page.goto("/console/erase?id=alice").status == 403


def test_a_controller_exports_and_erases_an_owner_whose_text_is_markup(up, visit):
    owner = f"m{MARKUP}"
    up.client("shop-api").mset({f"{owner}:{MARKUP}": MARKUP, "sess:hush": json.dumps({"user": owner})})
    up.client("recommender").get(f"{owner}:{MARKUP}")
    page = visit(up.token("shop-api"))

    def shows_only_text():
        assert MARKUP in page.locator("main").inner_text()
        assert page.locator("img, script").count() == 0
        assert "hush" not in page.content()

    for path in (
        "log?" + urlencode({"owner": owner}),
        "log?key=sess:hush",
        "reports/breach?entity=recommender",
    ):
        page.goto(f"/console/{path}")
        shows_only_text()
    press(page, "Requests", "link")
    page.get_by_label("The person's id").fill(owner)
    press(page, "Open")
    shows_only_text()
    expect(page.get_by_role("button", name="Grant")).to_have_count(0)
    assert len(json.loads(download(page, "Export as JSON"))["records"]) == 2
    assert "&lt;script&gt;" in download(page, "Export as a page")

    page.get_by_label("confirm").fill("m")
    press(page, "Erase now")
    expect(page.get_by_role("alert")).to_contain_text("Nothing was erased")
    assert up.client("shop-api").exists("sess:hush")
    page.get_by_label("confirm").fill(owner)
    press(page, "Erase now")
    shows_only_text()
    receipt = json.loads(download(page, "Save the signed receipt"))
    assert verify_receipt(receipt, (up.data / "keys" / "audit.pub").read_text())["erased"] == 2
    assert not up.client("shop-api").exists("sess:hush")


def test_an_owner_sees_their_data_and_changes_their_consent(up, idp, visit):
    up.client("shop-api").mset({"olga:cart": MARKUP, "pia:cart": "hers"})
    page = visit(idp.token("olga"))

    def recommender_reads():
        return call(up, "recommender", "GET", "/v1/keys/olga:cart").status == 200

    expect(page.locator("#records .value")).to_have_text(MARKUP)
    for no, yes in (
        ("Withdraw: recommendations", "Grant: recommendations"),
        ("Object: recommendations", "Lift objection: recommendations"),
        ("Stop sharing: recommender", "Share: recommender"),
        ("Restrict", "Lift restriction"),
    ):
        press(page, no, "link")
        press(page, "Confirm")
        assert not recommender_reads()
        press(page, yes)
        assert recommender_reads()
    page.get_by_label("Keep data only").fill("30 days")
    press(page, "Set a time limit…")
    press(page, "Confirm")
    expect(page.locator("#consent")).to_contain_text("Time limit30 days")
    expect(page.locator("#recipients")).to_contain_text("olga:cart 4")
    press(page, "Log", "link")
    assert "pia" not in page.locator("main").inner_text()
    for path in ("owner?id=pia", "erase?id=pia", "log?owner=pia", "reports", "reports/processing"):
        assert page.goto(f"/console/{path}").status == 403
    press(page, "Sign out")
    assert page.goto("/console/log").status == 401


def test_a_controller_sees_aliases_holds_and_the_block(up, visit):
    shop = up.client("shop-api")
    shop.mset({"uma:x": 1, "d9:x": 1, "invoice:uma:1": 1})
    shop.sadd("board:fans", "uma")
    shop.execute_command("GDPR.ALIAS", "uma", "d9")
    page = visit(up.token("shop-api"))
    page.goto("/console/erase?id=Uma")
    expect(page.locator("#similar")).to_contain_text("uma")
    expect(page.get_by_label("I mean this id")).not_to_be_checked()
    page.goto("/console/owner?id=uma")
    expect(page.locator("#aliases")).to_contain_text("d9")
    expect(page.locator("#records")).to_contain_text("outlasts an erasure: tax <law>")
    page.get_by_label("confirm").fill("uma")
    page.get_by_label("Refuse new data").select_option("30d")
    press(page, "Erase now")
    expect(page.get_by_role("status")).to_contain_text("Erased 2 records and 1 item")
    expect(page.locator("main")).to_contain_text("Kept 1 record under the policy invoices")
    page.goto("/console/owner?id=uma")
    expect(page.locator("#records")).to_contain_text("kept after erasure")
    press(page, "Accept new data")
    assert shop.set("uma:x", 1)


def test_reports_and_paging(up, visit):
    up.client("shop-api").mset({f"many:{n}": n for n in range(60)})
    up.client("analytics").get("many:1")
    page = visit(up.token("dpa"))
    page.goto("/console/log?owner=many")
    press(page, "Older entries", "link")
    expect(page.locator("#entries tr")).to_have_count(1 + 11)
    press(page, "Reports", "link")
    page.get_by_label("Application or team").fill("analytics")
    page.get_by_label("From (UTC").fill("72h")
    press(page, "Make the report")
    expect(page.locator("#owners")).to_contain_text("many")
    assert json.loads(download(page, "Save as JSON"))["entity"] == "analytics"
    page.goto("/console/reports/processing")
    assert "Record of processing activities" in download(page, "Save as a page")


def test_wrong_tokens_and_processors_stay_outside(up, visit):
    expect(visit("wrong").get_by_role("alert")).to_contain_text("not valid")
    expect(visit(up.token("analytics")).get_by_role("alert")).to_contain_text("is for data owners")
