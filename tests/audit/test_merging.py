"""Several logs are searched as one, and such a search can be resumed after any entry."""

import random
from dataclasses import replace

import pytest

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.merging import search_all
from tests.support.logs import READ


def log_of(times, page_size):
    entries = [LogEntry(position, time, READ, b"", b"") for position, time in enumerate(times)]

    async def search(wanted):
        matches = [entry for entry in entries if wanted.covers(entry.time, entry.position)]
        if wanted.newest_first:
            matches.reverse()
        for start in range(0, len(matches), page_size):
            yield matches[start : start + page_size]

    return search


async def merged(logs, search):
    return [entry async for page in search_all(logs, search) for entry in page]


@pytest.mark.parametrize("newest_first", [False, True])
async def test_a_merged_search_goes_on_after_any_entry_although_times_repeat(newest_first):
    rng = random.Random(3)
    logs = [log_of(sorted(rng.choices(range(10, 22), k=count)), 4) for count in (25, 0, 9, 30)]
    search = Search(newest_first=newest_first)
    everything = await merged(logs, search)
    assert len(everything) == 64
    assert everything == sorted(everything, key=lambda e: (e.time, e.position), reverse=newest_first)
    for index, entry in enumerate(everything):
        assert await merged(logs, replace(search, after=entry.position)) == everything[index + 1 :]
