"""The entries that wait in memory for the next batch.

Every monitored request adds an entry, so no object is made for one. The entries are kept as four columns,
which is also how a batch stores them.

An entry's index stays valid only until the event loop's next turn, when a batch may take the oldest entries.
A transaction never waits, so it can always take back the entries that it has added.
"""

from __future__ import annotations

from gdpruler.audit.entries import Context


class PendingEntries:
    """Keeps entries in the order of their arrival. Others may read the columns, but not change them."""

    def __init__(self) -> None:
        # Unix microseconds.
        self.times: list[int] = []
        self.contexts: list[Context] = []
        # The keyed hashes of the keys' names. They become pseudonyms when the batch is sealed.
        self.digests: list[bytes] = []
        # The owners' pseudonyms.
        self.owners: list[bytes] = []

    def __len__(self) -> int:
        return len(self.times)

    def add(self, time_us: int, context: Context, digest: bytes, owner: bytes) -> None:
        self.times.append(time_us)
        self.contexts.append(context)
        self.digests.append(digest)
        self.owners.append(owner)

    def extend(self, other: PendingEntries) -> None:
        self.times += other.times
        self.contexts += other.contexts
        self.digests += other.digests
        self.owners += other.owners

    def repeat_from(self, start: int, copies: int) -> None:
        """Add so many further copies of the entries from the index `start` on."""
        self.times += self.times[start:] * copies
        self.contexts += self.contexts[start:] * copies
        self.digests += self.digests[start:] * copies
        self.owners += self.owners[start:] * copies

    def replace_last_context(self, context: Context) -> None:
        self.contexts[-1] = context

    def oldest(self, count: int) -> PendingEntries:
        """Return a copy of the oldest entries, at most `count` of them."""
        # Only a MemoryError within `add` can do this, but it would give every later entry a wrong owner.
        if not len(self.times) == len(self.contexts) == len(self.digests) == len(self.owners):
            raise ValueError("the columns of the pending entries differ in length")
        copy = PendingEntries()
        copy.times = self.times[:count]
        copy.contexts = self.contexts[:count]
        copy.digests = self.digests[:count]
        copy.owners = self.owners[:count]
        return copy

    def remove_oldest(self, count: int) -> None:
        self._remove(0, count)

    def remove_from(self, start: int) -> None:
        self._remove(start, len(self.times))

    def keep_from(self, start: int, *, allowed: bool) -> None:
        """From the index `start` on, keep only the allowed entries, or only the denials."""
        kept = start
        for index in range(start, len(self.times)):
            if self.contexts[index].allowed == allowed:
                self.times[kept] = self.times[index]
                self.contexts[kept] = self.contexts[index]
                self.digests[kept] = self.digests[index]
                self.owners[kept] = self.owners[index]
                kept += 1
        self.remove_from(kept)

    def _remove(self, start: int, stop: int) -> None:
        del self.times[start:stop]
        del self.contexts[start:stop]
        del self.digests[start:stop]
        del self.owners[start:stop]
