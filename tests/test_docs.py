"""What `make docs` cannot check: the generated pages, the links outside the manual, and the version."""

import re

import pytest
import yaml

from gdpruler import __version__
from tests.support.servers import ROOT
from tools import reference


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_generated_pages_are_current(name):
    assert (reference.FOLDER / name).read_text() == reference.PAGES[name](), "run: make reference"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(ROOT.glob("*.md")), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_package_the_chart_and_the_changelog_have_one_version():
    chart = yaml.safe_load((ROOT / "charts" / "gdpruler" / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    assert (ROOT / "tests" / "formats" / f"{__version__}.json").exists()
