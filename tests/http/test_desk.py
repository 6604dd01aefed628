"""A privacy officer's day, in a real browser and through a real issuer. No token is pasted.

With SCREENSHOTS=folder, each page is saved there at the widths of a desktop and a phone.
"""

import csv
import io
import json
import os
import socket
import subprocess
from urllib.parse import parse_qs, urlsplit

import pytest

from gdpruler.audit.receipts import verify_receipt
from tests.support.browser import chromium, download, expect, needs_chromium, press, tabs
from tests.support.front import call, larger_shop, resource, shared_data
from tests.support.node import node_program
from tests.support.servers import Up, eventually, free_port

pytestmark = [needs_chromium, pytest.mark.slow]
CONTACTS = {"controller": "Shop Ltd, 1 High Street", "dataProtectionOfficer": "dpo@shop.example"}


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    program, port = node_program("issuer.js"), free_port()
    # To a browser, localhost and 127.0.0.1 are two sites, as an issuer and a console are.
    oidc = {"issuer": f"http://localhost:{port}", "audience": "console", "scopes": ["email", "groups"]}
    staff = [
        resource(kind, name, credential={"oidc": oidc | {"claim": "groups", "value": group}})
        for kind, name, group in (
            ("PrivacyOfficer", "privacy-team", "privacy"),
            ("Regulator", "authority", "inspectors"),
        )
    ]
    manifests = larger_shop(*shared_data(), *staff, oidc=oidc, contacts=CONTACTS)
    with Up(tmp_path_factory.mktemp("desk"), manifests=manifests) as up, chromium() as browser:
        issuer = subprocess.Popen(["node", program, str(port), f"{up.http}/console/sso/callback"])
        try:
            eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() or True)
            with tabs(browser, up.http, oidc["issuer"]) as up.open_tab:
                yield up
        finally:
            issuer.kill()
            issuer.wait()
    assert "Traceback" not in up.output, up.output


def sign_in(up, button, name):
    page = up.open_tab()
    page.get_by_role("button", name=button).click()
    page.get_by_label("Name").fill(name)
    page.keyboard.press("Enter")
    expect(page.locator("header.top, [role=alert]")).to_be_visible()
    return page


def fits(page, name):
    """On a phone nothing but the chart may need scrolling sideways."""
    for width in (390, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
        boxes = page.locator("html, .card:not(#requests)")
        assert (
            boxes.evaluate_all("all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.id)") == []
        )


def test_an_access_request_an_objection_and_an_erasure_with_a_hold(desk):
    fits(desk.open_tab(), "sign-in")
    page, shop = sign_in(desk, "Sign in as privacy-team", "petra"), desk.client("shop-api")
    expect(page.locator("#empty")).to_contain_text("holds no data yet")
    expect(page.locator("header")).to_contain_text("petra@shop.example (privacy officer)")
    shop.mset({"uma:cart": "a red bicycle", "d9:seen": "bells", "invoice:uma:1": "99 euros"})
    shop.sadd("board:fans", "uma", "bob")
    shop.execute_command("GDPR.ALIAS", "uma", "d9")
    assert desk.client("recommender").get("uma:cart")

    page.keyboard.type("Uma\n")
    expect(page.locator("#similar")).to_contain_text("Did you mean uma")
    press(page, "uma", "link")
    expect(page.locator("#aliases")).to_contain_text("d9")
    for row in ("1 item in the shared list board:fans", "tax <law>", "2 records"):
        expect(page.locator("#stored")).to_contain_text(row)
    assert "bicycle" not in page.content()
    fits(page, "person")

    answer = download(page, "Export as a page")
    assert all(text in answer for text in ("a red bicycle", "bells", "recommender", "dpo@shop.example"))

    press(page, "Object: recommendations", "link")
    assert desk.client("recommender").get("uma:cart")
    press(page, "Confirm")
    assert call(desk, "recommender", "GET", "/v1/keys/uma:cart").json["reason"] == "objection"

    page.get_by_label("Keep data only").fill("6m")
    press(page, "Set a time limit…")
    expect(page.locator("main")).to_contain_text("only 6 minutes?")
    fits(page, "retention")
    press(page, "Cancel", "link")

    expect(page.locator("#preview")).to_contain_text("2 records and 1 item, under this id and d9")
    expect(page.locator("#preview")).to_contain_text("1 record under the policy invoices")
    page.get_by_label("To confirm").fill("uma")
    press(page, "Erase now")
    expect(page.get_by_role("status")).to_contain_text("Erased 2 records and 1 item of uma")
    fits(page, "receipt")
    assert call(desk, "shop-api", "PUT", "/v1/keys/uma:cart", "again").json["reason"] == "erased"
    letter, receipt = download(page, "Save the confirmation"), download(page, "Save the signed receipt")
    assert "Kept 1 record" in letter and "Shop Ltd" in letter and "csrf" not in letter
    verify_receipt(json.loads(receipt), (desk.data / "keys" / "audit.pub").read_text(), b"uma")

    call(desk, "shop-api", "POST", "/v1/owners/uma/consent", {"change": "UNBLOCK"})
    shop.set("uma:new", "written since")
    page.reload()
    assert shop.exists("uma:new")

    press(page, "Requests", "link")
    for request in ("Erasure", "Objection to recommendations", "Copy of the data"):
        expect(page.locator("#handled tr", has_text=request).first).to_contain_text("petra@shop.example")
    fits(page, "requests")
    press(page, "Receipt", "link")
    assert download(page, "Save the signed receipt") == receipt

    for section in ("Overview", "Reports", "Log"):
        press(page, section, "link")
        fits(page, section.lower())
    page.get_by_label("Application or team").fill("privacy-team")
    page.get_by_label("From (UTC").fill("2020-01-01")
    rows = list(csv.DictReader(io.StringIO(download(page, "Save as CSV"))))
    assert {(row["person"], row["role"]) for row in rows} == {("petra@shop.example", "officer")}
    for report in ("processing", "breach?entity=privacy-team"):
        page.goto(f"/console/reports/{report}")
        fits(page, report.partition("?")[0])


def test_each_person_gets_their_own_role_and_no_other(desk):
    desk.client("shop-api").set("olga:cart", "hers")
    expect(sign_in(desk, "Sign in to see my own data", "olga").locator("#records")).to_contain_text("hers")
    inspector = sign_in(desk, "Sign in as authority", "ingo")
    expect(inspector.locator("header")).to_contain_text("ingo@authority.example (regulator)")
    assert inspector.goto("/console/erase?id=olga").status == 403
    refused = sign_in(desk, "Sign in as privacy-team", "ingo")
    expect(refused.get_by_role("alert")).to_contain_text("does not give this role")
    assert refused.goto("/console/log").status == 401


def test_an_answer_counts_only_for_the_sign_in_that_asked_for_it(desk):
    first, second = desk.open_tab(), desk.open_tab()
    states = []
    for page in (first, second):
        with page.expect_request(lambda request: "code_challenge_method=S256" in request.url) as asked:
            page.get_by_role("button", name="Sign in as privacy-team").click()
        states += parse_qs(urlsplit(asked.value.url).query)["state"]
        expect(page.get_by_label("Name")).to_be_visible()
    first.context.clear_cookies(domain="127.0.0.1")
    first.get_by_label("Name").fill("petra")
    first.keyboard.press("Enter")
    expect(first.get_by_role("alert")).to_contain_text("not begun here")
    cookies, code = second.context.cookies(), parse_qs(urlsplit(first.url).query)["code"][0]
    for state, cause in zip(states, ("for another sign-in", "invalid_grant"), strict=True):
        second.context.add_cookies(cookies)
        second.goto(f"/console/sso/callback?code={code}&state={state}")
        expect(second.get_by_role("alert")).to_contain_text(cause)
