"""The README's commands, and the memory table of the limits. `test_installed.py` follows the tutorial."""

import pytest

from gdpruler.storage.capacity import KEY_BYTES, OWNER_BYTES
from gdpruler.storage.upkeep.memory import divide
from tests.support.guides import MAKE_RUN, follow
from tests.support.servers import ROOT

MIB = 1 << 20


@pytest.mark.slow
def test_the_readmes_commands_give_what_their_comments_say(tmp_path):
    skipped = {"make run ": ": ", "make test ": ": "}
    printed = follow("../README.md", tmp_path, before=MAKE_RUN, replacing=skipped)
    assert "OK\ndark-mode\nNOPERM objection: the owner objects to a declared purpose" in printed
    assert '"signature"' in printed and '"searched"' in printed


def row(title):
    page = (ROOT / "docs" / "reference" / "limits.md").read_text().replace("*", "")
    (line,) = (line for line in page.splitlines() if line.startswith(f"| {title}"))
    return [int(cell.replace(",", "")) for cell in line.split("|")[2:-1]]


def test_the_memory_table_divides_a_limit_as_an_enforcer_does():
    shares = [divide(limit * MIB, None) for limit in row("Memory limit")]
    assert row("The index |") == [round(each.index_bytes / MIB) for each in shares]
    assert row("The working set beside") == [round(each.cache_bytes * 1.5 / MIB) for each in shares]
    assert row("The working set while") == [round(each.most_cache_bytes / MIB) for each in shares]
    for title, keys_of_a_person in (("ten keys", 10), ("one key", 1)):
        bytes_of_a_key = KEY_BYTES + 20 + (OWNER_BYTES + 20) / keys_of_a_person
        for stated, each in zip(row(f"Keys that fit, with {title}"), shares, strict=True):
            assert 0.9 < stated * bytes_of_a_key / each.index_bytes <= 1
