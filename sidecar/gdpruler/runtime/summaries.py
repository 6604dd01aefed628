"""Makes a stopped store's summaries again from its ledger and its log, and compares. It changes nothing."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from gdpruler.audit import closed
from gdpruler.audit.catalog import SegmentCatalog, read_checkpoint
from gdpruler.audit.notes import Signer
from gdpruler.audit.summaries.runs import PATTERN, RunFolder, require_equal
from gdpruler.buckets import Bucket
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.errors import IntegrityError, StartError
from gdpruler.keyring import Keyring
from gdpruler.pacing import no_pause
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.ledger.packed import PackedMap
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.ledger.summary import LedgerSummary, Snapshot


class Compared(NamedTuple):
    ledger_entries: int
    segments: int
    # Their summary also counts segments that are retired, so it cannot be made again.
    segments_not_compared: int


def summaries_beside(ledger: Path) -> Path:
    """Return the folder of the summaries, given that of the ledger."""
    return ledger.with_name("summaries")


def verify_summaries(
    log_folder: Path, ledger_folder: Path, keyring: Keyring, archive: Bucket | None
) -> Compared:
    """Raise `IntegrityError` unless the whole ledger opens, and each summary is what it should be."""
    checkpoint = read_checkpoint(log_folder, Signer(keyring).verifier)
    ledger = Ledger(ledger_folder, keyring)
    if not ledger.path.exists():
        raise IntegrityError(f"there is no ledger in {ledger_folder}")
    try:
        for _ in ledger.replay(checkpoint.ledger):
            pass
    except StartError as error:
        raise IntegrityError(str(error)) from None
    folder = summaries_beside(ledger_folder)
    entries = _compare_with_ledger(LedgerSummary(folder, keyring, ledger), ledger)
    logs = {folder: log_folder}
    logs |= {
        folder / closed.FOLDER / path.name: path for path in (log_folder.parent / closed.FOLDER).glob("[!.]*")
    }
    counts = [_compare_with_log(summaries, log, keyring, archive) for summaries, log in logs.items()]
    return Compared(entries, *map(sum, zip(*counts, strict=True)))


def _compare_with_ledger(summary: LedgerSummary, ledger: Ledger) -> int:
    if not summary.path.exists():
        return 0
    snapshot, stored_corrections = summary.read()
    end = snapshot.marks[-1]
    if ledger.cursor_after(end.entry_count) != end:
        raise IntegrityError(f"the summary {summary.path.name} is of another ledger")
    stored = _Sum(snapshot, ledger)
    stored.load(snapshot)
    rebuilt = _Sum(snapshot, ledger)
    corrections = Corrections()
    for event in ledger.stored(0, end.entry_count):
        (rebuilt.replica or rebuilt.state).apply(event)
        corrections.note(event)
    if snapshot.is_replicated:
        # An enforcer dates another's removal by its arrival, which the ledger does not record.
        rebuilt.state.note_removal(stored.state.last_removal)
    is_equal = (
        stored.plain_data() == rebuilt.plain_data()
        and _have_equal_entries(stored.state.maps, rebuilt.state.maps)
        and _have_equal_entries(stored_corrections.maps, corrections.maps)
    )
    if not is_equal:
        raise IntegrityError(f"the summary {summary.path.name} is not what the ledger adds up to")
    return end.entry_count


class _Sum:
    """What a ledger adds up to, in the way of the enforcer that made the snapshot."""

    def __init__(self, snapshot: Snapshot, ledger: Ledger) -> None:
        self.state = LedgerState()
        self.replica = ReplicatedLedgerState(self.state, ledger.events) if snapshot.is_replicated else None

    def load(self, snapshot: Snapshot) -> None:
        self.state.load(snapshot.tables)
        if self.replica:
            self.replica.load(snapshot.tables)

    def plain_data(self) -> list[object]:
        replicated = self.replica.tables() if self.replica else {}
        return [self.state.rest(), replicated.get("journal"), replicated.get("serials")]


def _have_equal_entries(ones: dict[str, PackedMap[Any]], others: dict[str, PackedMap[Any]]) -> bool:
    return all(_are_equal(ones[name].items(), others[name].items()) for name in ones)


def _are_equal(ones: Iterable[object], others: Iterable[object]) -> bool:
    return all(one == other for one, other in zip_longest(ones, others))


def _compare_with_log(folder: Path, log: Path, keyring: Keyring, archive: Bucket | None) -> tuple[int, int]:
    verifier = Signer(keyring).verifier
    catalog = SegmentCatalog(log, verifier, [read_checkpoint(log, verifier)], lambda: archive)
    compared = 0
    not_compared = 0
    for path in sorted(folder.glob(PATTERN)):
        stored = RunFolder(folder, catalog, keyring).open(path)
        if stored.segments.start < catalog.first:
            not_compared += len(range(catalog.first, stored.segments.stop))
            continue
        if not stored.is_of(catalog):
            raise IntegrityError(f"the summary {path.name} is of another log")
        with tempfile.TemporaryDirectory() as scratch:
            runs = RunFolder(Path(scratch), catalog, keyring)
            each_alone = [runs.condense(segment, no_pause) for segment in stored.segments]
            require_equal(stored, runs.merge(each_alone, no_pause))
        compared += len(stored.segments)
    return compared, not_compared
