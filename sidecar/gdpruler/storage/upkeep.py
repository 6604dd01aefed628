"""Changes that reach the index by another way than a commit."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.policy.terms import Stamp
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals


class Upkeep:
    def __init__(self, internals: Internals) -> None:
        self._internals = internals

    def repin(
        self, entries: list[Entry], restamp: Callable[[Stamp], Stamp], expiry: int | None, now: int
    ) -> None:
        """Give the entries new pins. Their ledger event must have been entered just before."""
        self._internals.index.repin(entries, restamp, expiry, now)

    def request_scan(self) -> None:
        """Have the background scan look at every record."""
        self._internals.index.request_scan()
