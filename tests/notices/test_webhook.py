"""`gdpruler notices`, against a webhook that checks signatures with the Standard Webhooks library."""

import json
import subprocess

import pytest

from tests.support.browser import chromium, expect, needs_chromium, press, tabs
from tests.support.front import self_signed
from tests.support.notices import SECRET, STORE, Receiver, open_notices, relay_once, relaying
from tests.support.servers import GDPRULER, Up, eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def up(tmp_path):
    with Up(tmp_path, manifests=STORE) as up:
        for owner in ("amy", "bob"):
            up.client("app").set(f"own:{owner}:a", 1)
            assert up.client("mailer").get(f"own:{owner}:a")
        yield up


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


def change(up, owner, verb):
    up.client("officer").execute_command("GDPR.CONSENT", owner, verb)


def test_only_a_2xx_confirms_and_one_persons_notices_keep_their_order(up, receiver):
    for owner, verb in (("amy", "RESTRICT"), ("amy", "UNRESTRICT"), ("bob", "RESTRICT")):
        change(up, owner, verb)
    receiver.start().answer = lambda event: (400 if event["data"]["owner"] == "amy" else 200, {})
    result = relay_once(up.url("mailer"), receiver.url)
    assert result.returncode == 1 and "the answer was 400" in result.stderr
    assert not {"amy", "bob"} & set(result.stderr.split()) and "hidden" not in result.stderr
    assert "notice.restriction_lifted" not in [event["type"] for _, event in receiver.requests]
    left = open_notices(up.client("mailer"))
    assert [each["owner"] for each in left] == ["amy", "amy"]

    receiver.requests.clear()
    receiver.answer = lambda event: (204, {})
    assert relay_once(up.url("mailer"), receiver.url, secret=f"whsec_{'A' * 32} {SECRET}\n").returncode == 0
    assert [event["data"] for _, event in receiver.requests] == left
    assert open_notices(up.client("mailer")) == []


@pytest.mark.parametrize(("status", "message"), [(307, "not followed"), (410, "Gone")])
def test_a_redirect_is_not_followed_and_gone_ends_it(up, receiver, status, message):
    change(up, "amy", "RESTRICT")
    receiver.start().answer = lambda event: (status, {"Location": "/elsewhere"})
    result = relay_once(up.url("mailer"), receiver.url)
    assert result.returncode == 1 and message in result.stderr
    assert [path for path, _ in receiver.requests] == ["/hook?token=hidden"]
    assert len(open_notices(up.client("mailer"))) == 1


def test_a_webhook_gets_nothing_until_its_certificate_is_trusted(up, receiver, tmp_path):
    change(up, "amy", "RESTRICT")
    certificate, _ = self_signed(tmp_path, "webhook")
    receiver.start(certificate)
    result = relay_once(up.url("mailer"), receiver.url)
    assert result.returncode == 1 and "certificate verify failed" in result.stderr
    assert receiver.requests == []
    assert relay_once(up.url("mailer"), receiver.url, "--webhook-ca-file", certificate).returncode == 0
    assert len(receiver.requests) == 1


@pytest.mark.parametrize(
    ("webhook", "secret", "message"),
    [
        ("http://hooks.invalid/a", SECRET, "use https://"),
        ("127.0.0.1:1/a", SECRET, "must begin with https://"),
        ("http://127.0.0.1:1/a", "password", "24 to 64 random bytes"),
    ],
)
def test_faulty_settings_are_refused_before_anything_is_sent(webhook, secret, message):
    result = relay_once("redis://a:b@127.0.0.1:1", webhook, secret=secret)
    assert result.returncode == 1 and message in result.stderr


def test_notices_can_be_listed_and_confirmed_by_hand(up):
    def run(*options):
        command = [*GDPRULER, "notices", "--url", up.url("mailer"), *options]
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    change(up, "amy", "RESTRICT")
    (notice,) = json.loads(run("--json").stdout)["notices"]
    assert notice["id"] in run().stdout
    assert run("--done", notice["id"]).stdout == "confirmed 1 notice\n"
    assert run("--done", notice["id"]).returncode == 1


@needs_chromium
def test_a_webhook_that_was_down_hears_of_an_erasure_and_the_officer_sees_it(up, receiver, tmp_path):
    output = tmp_path / "relay.log"
    with (
        chromium() as browser,
        tabs(browser, up.http) as open_tab,
        relaying(up.url("mailer"), receiver.url, output),
    ):
        up.restart()
        page = open_tab()
        page.get_by_label("Token").fill(up.token("officer"))
        press(page, "Sign in")
        page.goto("/console/erase?id=amy")
        page.get_by_label("Ticket or other reference").fill("DSR <7>")
        page.get_by_label("To confirm").fill("amy")
        press(page, "Erase now")
        expect(page.get_by_text("A notice goes to these processors: mailer")).to_be_visible()

        eventually(lambda: output.read_text().count("was not taken") >= 2)
        page.goto("/console/requests")
        page.get_by_label("Reference").fill("dsr <7>")
        press(page, "Show")
        expect(page.locator("#handled tr", has_text="DSR <7>")).to_contain_text(
            "mailer has not confirmed yet"
        )

        receiver.start()
        eventually(lambda: "is confirmed" in output.read_text(), 60)
        page.reload()
        expect(page.locator("#handled tr", has_text="DSR <7>")).to_contain_text("mailer confirmed on")
    ((_, event),) = receiver.requests
    assert (event["type"], event["data"]["owner"], event["data"]["reference"]) == (
        "notice.erasure",
        "amy",
        "DSR <7>",
    )
