"""docs/reference/formats.md lists what the code lists."""

import re

from tests.support.guides import section
from tests.support.servers import ROOT


def test_the_page_lists_every_kind_of_event():
    page = section((ROOT / "docs" / "reference" / "formats.md").read_text(), "Kinds of event")
    source = (ROOT / "sidecar" / "gdpruler" / "storage" / "ledger" / "state.py").read_text()
    constants = source.partition("# The kinds of event.\n")[2].partition("\n\n")[0]
    assert re.findall(r"(?m)^\| `(\w+)` \| [A-Z]", page)[1:] == re.findall(r'"(\w+)"', constants)
