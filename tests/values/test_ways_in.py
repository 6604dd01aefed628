"""The search and a readable export over HTTP, in the Python client, on the command line and in a browser."""

import gzip
import json
import os
import pickle

import pytest

from gdpruler.client import Client, Denied
from tests.support.browser import chromium, download, expect, needs_chromium, press, tabs
from tests.support.dropin import running_store
from tests.support.front import call, command
from tests.support.stores import manifests

NAMES = ("Людмила Петрова", "Nguyễn Thị Minh Khai")
HASH = "pbkdf2_sha256$870000$salt$digest"
STORE = manifests(
    user={"keys": ["user:{owner}"], "owner": {"from": "key"}, "identifiers": ["email"]},
    places={"keys": ["places:{owner}"], "owner": {"from": "key"}, "scores": "Position"},
    fans={"keys": ["fans:{owner}"], "owner": {"from": "key"}, "items": {"owner": {"from": "name"}}},
    cache={},
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("ways"), "rocksdb", STORE) as store:
        yield store


def sign_up(store, person):
    """Store a person's data, and a stray copy of their address and of their phone number."""
    app = store.client("app")
    address = f"{person}@example.org"
    profile = {
        "email": address,
        "name": NAMES[0],
        "partner": NAMES[1],
        "password": HASH,
        "photo": b"\xff\xd8",
    }
    app.set(f"user:{person}", pickle.dumps(profile))
    app.geoadd(f"places:{person}", [13.361389, 38.115556, "home"])
    app.sadd(f"fans:{person}", "someone-else")
    app.set(f"cache:digest-of-{len(person)}", gzip.compress(pickle.dumps(["tom@example.org", address])))
    app.set(f"cache:calls-of-{len(person)}", f"rang 555-010{len(person)}")
    return [f"cache:calls-of-{len(person)}", f"cache:digest-of-{len(person)}"], f"555-010{len(person)}"


def keys_in(result):
    return [finding["key"] for finding in result["findings"]]


def test_over_http(store):
    keys, phone = sign_up(store, "al")
    assert keys_in(call(store, "officer", "POST", "/v1/owners/al/search", {"terms": [phone]}).json) == keys
    assert call(store, "officer", "GET", "/v1/owners/al/export").json["search"] is None
    assert call(store, "app", "GET", "/v1/owners/al/export?search=true").json["search"]["found"] == 1
    for entity in ("worker", "dpa", "ann"):
        assert call(store, entity, "POST", "/v1/owners/ann/search").json["reason"] == "role"
    assert call(store, "app", "POST", "/v1/owners/al/search", {"terms": [" "]}).status == 400
    receipt = call(store, "app", "POST", f"/v1/owners/al/erasure?search=true&term={phone}").json
    assert (receipt["search"]["found"], receipt["caveats"]) == (2, ["mentions_remain"])


def test_in_the_python_client(store):
    keys, phone = sign_up(store, "bea")
    with Client(store.url("app")) as app:
        assert keys_in(app.search("bea", [phone])) == keys
        assert app.export("bea", search=True)["search"]["found"] == 1
        with pytest.raises(Denied, match="role"):
            app.acting_for("bea").erase("bea", search=True)
        assert app.erase("bea", terms=[phone])["search"]["found"] == 2


def test_on_the_command_line(store, tmp_path):
    keys, phone = sign_up(store, "cleo")
    url = ["--url", store.url("officer")]
    printed = command("search", "cleo", "--term", phone, *url).stdout
    assert all(key in printed for key in keys) and "tom@" not in printed
    command("export", "cleo", "--search", "-o", tmp_path / "export.json", *url)
    export = (tmp_path / "export.json").read_text()
    assert all(name in export for name in NAMES) and json.loads(export)["search"]["found"] == 1
    command("erase", "cleo", "--search", "--term", phone, "-o", tmp_path / "receipt.json", *url)
    assert json.loads((tmp_path / "receipt.json").read_text())["search"]["found"] == 2


@needs_chromium
@pytest.mark.slow
def test_a_privacy_officer_finds_a_stray_copy_and_saves_an_export_that_can_be_read(store):
    keys, phone = sign_up(store, "ludmila")
    with chromium() as browser, tabs(browser, store.http) as open_tab:
        page = open_tab()

        def look(name):
            if folder := os.environ.get("SCREENSHOTS"):
                page.screenshot(path=f"{folder}/{name}.png", full_page=True)

        page.get_by_label("Token").fill(store.token("officer"))
        press(page, "Sign in")
        page.goto("/console/owner?id=ludmila")
        look("person")
        page.locator("#search textarea").fill(phone)
        press(page, "Search")
        for text in (*keys, "ludmila@example.org"):
            expect(page.locator("#findings")).to_contain_text(text)
        assert "tom@" not in page.content()
        look("findings")

        press(page, "Back to the person", "link")
        answer = download(page, "Export as a page")
        assert all(name in download(page, "Export as JSON") for name in NAMES)
        page.get_by_label("To confirm").fill("ludmila")
        press(page, "Erase now")
        expect(page.locator("main")).to_contain_text("mentioned in 1 key that no erasure reaches")
        expect(page.locator("#findings")).to_contain_text(keys[1])
        look("receipt")

        page = browser.new_page()
        page.set_content(answer)
        for text in (*NAMES, "38.11555", "13.36138", "left out"):
            expect(page.locator("body")).to_contain_text(text)
        assert not any(text in answer for text in (HASH, "zset", "someone-else", "\\u04"))
        look("export")
