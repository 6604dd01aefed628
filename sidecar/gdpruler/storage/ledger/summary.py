"""The sealed summary of the ledger, from which a start goes on instead of replaying every event.

The ledger stays the evidence, and a summary never stands in for it:

- A summary names the ledger's head that it was made at, and counts only for a ledger that has that head.
  The events after it are replayed, so an old summary undoes nothing.
- A summary that is missing, damaged or another ledger's is passed over, and the whole ledger is replayed.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from gdpruler import sealed_pages
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from gdpruler.pacing import Pause, no_pause
from gdpruler.sealed_pages import PageFile, PageWriter
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.ledger.file import Cursor, Ledger
from gdpruler.storage.ledger.packed import Table

FILE_NAME = "ledger.sum"
# It rises whenever a release would add the same events up to something else.
STATE_FORMAT = 1
_ROWS_IN_PAGE = 256


class Snapshot(NamedTuple):
    """What the events add up to, as far as the last of the `marks`."""

    marks: list[Cursor]
    is_replicated: bool
    tables: dict[str, Table]

    @property
    def entry_count(self) -> int:
        return self.marks[-1].entry_count


class LedgerSummary:
    """Its methods block."""

    def __init__(self, folder: Path, keyring: Keyring, ledger: Ledger) -> None:
        self.path = folder / FILE_NAME
        self._key = keyring.key("ledger")
        self._ledger = ledger
        self._trusted: PageFile | None = None  # the file, once it is known to be this ledger's

    def read(self) -> tuple[Snapshot, Corrections]:
        """Return what the file says, of whichever ledger, or raise `IntegrityError`."""
        return _read(PageFile(self.path, self._key))

    def resume(
        self, witnessed: Iterable[tuple[int, bytes | None]], *, is_replicated: bool
    ) -> tuple[Snapshot, Corrections] | None:
        """Have the ledger's replay begin after the summary, and return that. Return None if it is unfit."""
        try:
            file = PageFile(self.path, self._key)
            snapshot, corrections = _read(file)
        except IntegrityError:
            return None
        if snapshot.is_replicated != is_replicated or not self._ledger.skip_to(snapshot.marks, witnessed):
            return None
        self._trusted = file
        return snapshot, corrections

    def corrections(self, entry_count: int | None = None, pause: Pause = no_pause) -> Corrections:
        """Return the corrections of all events so far. A thread must name how many, and all on disk."""
        corrections, start = self._summarised_corrections()
        events = (
            self._ledger.events(start) if entry_count is None else self._ledger.stored(start, entry_count)
        )
        for event in events:
            corrections.note(event)
            pause()
        return corrections

    def write(self, snapshot: Snapshot, pause: Pause) -> None:
        """Replace the summary. The ledger's file must have all events of the snapshot."""
        maps = self.corrections(snapshot.entry_count, pause).maps
        with sealed_pages.writing(self.path, self._key) as writer:
            description = {
                "format": STATE_FORMAT,
                "marks": snapshot.marks,
                "replicated": snapshot.is_replicated,
                "tables": {name: _write(writer, table, pause) for name, table in snapshot.tables.items()},
                "corrections": {name: _write(writer, each.table(), pause) for name, each in maps.items()},
            }
            writer.describe(description)
        self._trusted = PageFile(self.path, self._key)

    def _summarised_corrections(self) -> tuple[Corrections, int]:
        """Return the summary's corrections, and how many events they cover."""
        file = self._trusted
        if file is not None:
            try:
                return _corrections_in(file), _marks_in(file)[-1].entry_count
            except IntegrityError:
                pass
        return Corrections(), 0


def _write(writer: PageWriter, table: Table, pause: Pause) -> list[int]:
    """Write a table, and return the numbers of its pages."""
    rows = iter(table.items())
    numbers = []
    while page := dict(islice(rows, _ROWS_IN_PAGE)):
        numbers.append(writer.add(page))
        pause()
    return numbers


def _read(file: PageFile) -> tuple[Snapshot, Corrections]:
    description = file.description
    if description["format"] != STATE_FORMAT:
        raise IntegrityError(f"the summary {file.path.name} is another release's")
    tables = {name: _table_in(file, numbers) for name, numbers in description["tables"].items()}
    return Snapshot(_marks_in(file), description["replicated"], tables), _corrections_in(file)


def _marks_in(file: PageFile) -> list[Cursor]:
    return [Cursor((count, digest), offset) for (count, digest), offset in file.description["marks"]]


def _corrections_in(file: PageFile) -> Corrections:
    corrections = Corrections()
    for name, each in corrections.maps.items():
        each.load(_table_in(file, file.description["corrections"][name]))
    return corrections


def _table_in(file: PageFile, numbers: list[int]) -> Table:
    table: Table = {}
    for number in numbers:
        table.update(file.page(number))
    return table
