"""Follows the pass that gives every record its owner, after a manifest has changed whose data is whose."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterator
from itertools import chain, islice

from gdpruler.storage.index.entries import Entry, Reattributed
from gdpruler.storage.internals import Internals


class OwnerChanges:
    def __init__(self, internals: Internals) -> None:
        self._index = internals.index
        self._reattribution = internals.index.reattribution
        self._indexer = internals.indexer

    @property
    def is_under_way(self) -> bool:
        return self._reattribution.is_under_way

    @property
    def is_complete(self) -> bool:
        """Whether every record and every item is indexed under the owner in force."""
        return self._index.is_whole and not self._index.items.to_sweep

    def progress(self) -> tuple[int, int]:
        """Return a token that changes with each finished pass, and whenever slots are lost."""
        return self._reattribution.applied, self._indexer.attempt

    async def until_changed(self, most_seconds: float) -> None:
        """Wait until some record may have a new owner, but no longer than that."""
        self._reattribution.has_work.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(most_seconds):
                await self._reattribution.has_work.wait()

    @contextlib.contextmanager
    def applying(self) -> Iterator[bool]:
        """Frame one pass, and say whether it must look at every entry besides reading the `unread` ones.

        Requests that wait for a whole index are woken when it ends, and also when it fails.
        """
        changes = self._reattribution.changes
        try:
            yield changes != self._reattribution.applied
        except BaseException:
            self._indexer.wake()
            raise
        self._reattribution.note_applied(changes)
        self._indexer.wake_if_whole()

    def unread(self, most: int) -> list[Entry]:
        """Return some entries whose values must be read to find their owners."""
        return list(islice(self._reattribution.unread, most))

    def mark_read(self, entries: list[Entry]) -> None:
        """Note that these records' owners need no further look. A transaction may call this."""
        for entry in entries:
            self._reattribution.mark_read(entry)

    def counts(self) -> dict[str, int]:
        """Count the records and items that are in the grace after a change of their owner."""
        return self._index.reattributed()

    def one_subject_per_former_owner(self) -> list[Reattributed]:
        owners = self._index.owners
        subjects = chain(owners.all_reattributed(), (shared.owner for shared in owners.all_shared()))
        by_former_id = {each.former.id: each for each in subjects if isinstance(each, Reattributed)}
        return list(by_former_id.values())
