"""The console in Chromium."""

import shutil
from contextlib import contextmanager

import pytest

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="no Chromium on PATH")


@contextmanager
def chromium():
    expect.set_options(timeout=30_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-background-networking"])


@contextmanager
def tabs(browser, home, *others):
    """Gives a function that opens a fresh one. No page may break its content policy or ask another origin."""
    contexts, surprises = [], []

    def open_tab():
        contexts.append(browser.new_context(base_url=home))
        page = contexts[-1].new_page()
        page.on("request", lambda r: r.url.startswith((home, "data:", *others)) or surprises.append(r.url))
        page.on("console", lambda m: "Content Security Policy" in m.text and surprises.append(m.text))
        page.goto("/")
        return page

    yield open_tab
    for context in contexts:
        context.close()
    assert not surprises


def press(page, name, role="button"):
    with page.expect_navigation():
        page.get_by_role(role, name=name, exact=True).click()


def download(page, name):
    with page.expect_download() as saved:
        page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).click()
    return saved.value.path().read_text("utf-8-sig")
