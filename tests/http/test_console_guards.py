import re
from types import SimpleNamespace

import pytest

from gdpruler.http import pages
from gdpruler.http.console import visits
from gdpruler.monitor.reporting.reports import Reports
from gdpruler.resources.store import StoreSpec
from tests.support.front import call, larger_shop
from tests.support.servers import Up


def sign_in(up, entity):
    cookie = call(up, None, "POST", "/console/sign-in", f"token={up.token(entity)}").headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and up.token(entity) not in cookie
    headers = {"Cookie": cookie.partition(";")[0]}
    return headers, re.search(r'name="csrf" value="(.+?)"', call(up, None, "GET", "/", headers=headers).text)[
        1
    ]


@pytest.mark.parametrize(
    ("path", "form"),
    [
        ("erase?id=quin", "confirm=quin"),
        ("consent?id=quin", "change=RESTRICT"),
        ("export?id=quin", ""),
        ("aliases?id=quin", "link=q2"),
        ("sign-out", ""),
    ],
)
def test_a_form_needs_its_own_visits_token_and_origin(up, path, form):
    (visit, csrf), (_, foreign) = sign_in(up, "shop-api"), sign_in(up, "shop-api")

    def status(token, origin=up.http):
        return call(
            up, None, "POST", f"/console/{path}", f"{form}&csrf={token}", visit | {"Origin": origin}
        ).status

    assert [status(""), status(foreign), status(csrf, "http://127.0.0.1:1")] == [403] * 3
    assert status(csrf) in (200, 303)


def test_hidden_buttons_are_not_the_only_guard(up):
    visit, csrf = sign_in(up, "dpa")
    for path, form in (("erase", "confirm=alice"), ("consent", "change=RESTRICT"), ("export", "")):
        assert call(up, None, "POST", f"/console/{path}?id=alice", f"{form}&csrf={csrf}", visit).status == 403


def test_the_cookie_opens_only_the_console_and_only_until_sign_out(up):
    visit, csrf = sign_in(up, "alice")
    assert call(up, None, "GET", "/v1/owners/alice/export", headers=visit).status == 401
    headers = call(up, None, "GET", "/", headers=visit).headers
    assert headers["Cache-Control"] == "no-store"
    assert re.match(r"default-src 'none'.*frame-ancestors 'none'", headers["Content-Security-Policy"])
    call(up, None, "POST", "/console/sign-out", f"csrf={csrf}", visit)
    assert call(up, None, "GET", "/console/log", headers=visit).status == 401


def test_a_revoked_token_ends_the_visit(up):
    visit, _ = sign_in(up, "bob")
    up.edit(
        "all.yaml",
        lambda text: text.replace("secretRef: {name: bob, key: token}", f"tokenSha256: {'a' * 64}"),
    )
    assert "was revoked" in call(up, None, "GET", "/", headers=visit).text


def test_a_damaged_log_is_shown_and_blocks_no_page(tmp_path):
    with Up(tmp_path, manifests=larger_shop()) as up:
        up.client("alice").set("alice:x", "v")
        up.stop()
        segment = min((up.data / "audit").glob("*.seg"))
        content = bytearray(segment.read_bytes())
        content[-40] ^= 1
        segment.write_bytes(content)
        visit, _ = sign_in(up.start(), "dpa")
        for path in ("/", "/console/log", "/console/owner?id=alice", "/console/reports/breach?entity=web"):
            reply = call(up, None, "GET", path, headers=visit)
            assert (reply.status, "log is damaged" in reply.text) == (200, True), path
        assert call(up, "dpa", "GET", "/v1/audit").json["reason"] == "integrity"


@pytest.mark.parametrize(
    ("confidential", "attested", "shown"),
    [
        ({"tee": "sev-snp"}, False, "Not attested"),
        ({"tee": "simulated"}, True, "Simulated"),
        ({"tee": "sev-snp"}, True, "Confidential node"),
        ({"tee": "sev-snp", "hostData": ["ab" * 32]}, True, "Confidential pod"),
    ],
)
def test_the_protection_shown_is_the_one_in_force(up, confidential, attested, shown):
    reports = Reports(SimpleNamespace(spec=StoreSpec(confidential=confidential)), *[None] * 4)
    reports.use_attestation(lambda: attested)
    in_force = reports.protection()
    state = call(up, "dpa", "GET", "/v1/status").json
    page = pages.render("overview", store="shop", state=state, protection=in_force, problem="no log")
    assert f">{shown}</strong>" in page


def test_visits_expire_and_are_bounded():
    clock = SimpleNamespace(now=0)
    book = visits.Visits(lambda: clock.now)
    idle, busy = book.open("a", b"t"), book.open("b", b"t")
    while clock.now < visits.LONGEST_SECONDS:
        clock.now += visits.IDLE_SECONDS
        assert book.find(busy)
    clock.now += 1
    assert (book.find(idle), book.find(busy)) == (None, None)
    other = book.open("other", b"t")
    flood = [book.open("one", b"t") for _ in range(visits.VISITS + 1)]
    assert book.find(other)
    assert sum(bool(book.find(cookie)) for cookie in flood) == visits.VISITS_PER_CALLER
