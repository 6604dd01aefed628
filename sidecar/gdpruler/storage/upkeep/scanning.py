"""Finds the records that the background scan must look at, and says what is to be done with each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.values import Value
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry, Reattributed
from gdpruler.storage.internals import Internals
from gdpruler.storage.record import Record
from gdpruler.storage.upkeep.wrong_times import has_wrong_times, mend_times


class ScanFindings(NamedTuple):
    # Expired or erased.
    gone: list[Entry]
    # Sealed under an old key or a former owner, or in the clear when they no longer may be, or with
    # the times of a clock that was wrong.
    to_reseal: list[Entry]


class FullScan(NamedTuple):
    entries: Iterator[Entry]
    # How many scans had been requested when it began. It satisfies no later request.
    requests: int


class Scans:
    def __init__(self, internals: Internals) -> None:
        self._index = internals.index
        self._commits = internals.commits
        self._sealer = internals.sealer
        self._clock = internals.clock

    # What to look at.

    @property
    def has_expiry_index(self) -> bool:
        return self._index.expiry is not None

    @property
    def is_full_scan_requested(self) -> bool:
        return self._index.needs_scan

    def widen_to_full_scan_if_needed(self) -> None:
        """Ask for a scan of all records, if some owner's are wanted and there is no index by owner."""
        index = self._index
        if index.owners_to_scan and not index.owners.is_indexed:
            index.request_scan()
            index.owners_to_scan.clear()

    def begin_full_scan(self) -> FullScan:
        return FullScan(self._index.walk_all(), self._index.scans_wanted)

    def finish_full_scan(self, scan: FullScan) -> None:
        self._index.note_scanned(scan.requests)

    def records_of_changed_owners(self) -> Iterator[list[Entry]]:
        """Yield the records of each owner whose choices have changed. Taking the next list ends the last.

        An owner comes again if their consent changed once more in between.
        """
        owners = self._index.owners_to_scan
        while owners:
            subject = next(iter(owners))
            consent = subject.consent
            yield subject.members()
            if subject.consent is consent:
                owners.discard(subject)

    def records_due(self) -> Iterator[list[Entry]]:
        """Yield the records that the expiry index has filed for now or earlier, a bucket at a time."""
        if self._index.expiry is not None:
            for bucket in self._index.expiry.until(self._clock.trusted):
                yield bucket.members()

    # What to do.

    def examine(self, entries: list[Entry], *, were_due: bool) -> ScanFindings:
        """Say which of the current entries must be deleted or sealed anew, and file those that stay.

        `were_due` says that the entries come from `records_due`.
        """
        index = self._index
        # Only time that is beyond doubt deletes anything.
        now = self._clock.trusted
        findings = ScanFindings([], [])
        for entry in entries:
            if index.expires_item_by_item(entry, now):
                index.items.request_sweep(entry)
                continue
            if self._is_gone(entry, now):
                findings.gone.append(entry)
                continue
            if were_due:
                index.reschedule(entry, now)
            else:
                index.schedule(entry, now)
                if entry.group.shape.has_items:
                    index.review_items(entry)
            if self._needs_resealing(entry, now):
                findings.to_reseal.append(entry)
        return findings

    def reseal(self, record: Record, value: Value) -> None:
        """Put a live record into the open commit, to be sealed with the key and the owner in force.

        It is called inside a transaction. No client can tell the difference, so it is never undone.
        """
        entry = self._index.names[record.db][record.name]
        if isinstance(value, Collection) and entry.group.shape.generation != self._sealer.generation:
            # Only a new value has all of its parts written.
            record.value = value.clone()
        if self._is_past_grace(entry, self._clock.trusted):
            record.subject = self._index.reattribution.settled(entry, record.subject, self._clock.trusted)
            record.terms = terms_of(record.terms.policy, record.subject.consent, record.terms.stamp)
        mend_times(entry, record, self._clock)
        record.metadata = None
        record.valid_until = 0
        self._commits.add(record)

    def finish_resealing(self) -> None:
        """Give the records their new versions at once, while they are known to be live."""
        self._commits.close()

    def _is_gone(self, entry: Entry, now: int) -> bool:
        if isinstance(entry.subject.sole, Reattributed):
            return self._index.reattribution.gone_at(entry) <= now
        return not entry.is_live(entry.terms, now)

    def _needs_resealing(self, entry: Entry, now: int) -> bool:
        group = entry.group
        if group.shape.generation != self._sealer.generation:
            return True
        if group.clear and entry.terms.encryption:
            return True
        return self._is_past_grace(entry, now) or has_wrong_times(entry, self._clock)

    def _is_past_grace(self, entry: Entry, now: int) -> bool:
        return self._index.reattribution.settles_at(entry) <= now
