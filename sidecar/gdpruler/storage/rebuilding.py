"""Brings the index into line with the engine: at a start, after an outage, or when slots move.

A store with one engine is treated as one that has all slots. Nothing here may be called inside a transaction,
since most operations close the open commit.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Collection, Iterable
from collections.abc import Set as AbstractSet

from gdpruler.policy.consent import Consent
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.in_doubt import DoubtResolver
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.watermarks import MARKER_KEY, Marker
from gdpruler.storage.rebuild import in_slots
from gdpruler.storage.records.addresses import SLOTS


class Rebuilding:
    def __init__(self, internals: Internals) -> None:
        self._engine = internals.engine
        self._clock = internals.clock
        self._sealer = internals.sealer
        self._index = internals.index
        self._working_set = internals.working_set
        self._commits = internals.commits
        self._indexer = internals.indexer
        self._catalog = Catalog(internals.index, internals.commits, internals.indexer, internals.clock)
        self._resolver = DoubtResolver(self._engine, self._index, self._commits, self._indexer)

    # Indexing slots.

    @property
    def unindexed_slots(self) -> AbstractSet[int]:
        """The slots that are served, and are not wholly in the index yet."""
        return self._index.unindexed.slots

    def begin(self, slots: Iterable[int]) -> None:
        """Mark the slots as not indexed. Commands on named keys are then served from the engine."""
        self._indexer.begin(slots)

    async def index(self, slots: Collection[int], batches: AsyncIterator[list[bytes]]) -> None:
        """Index the slots, given the engine's keys in them. If this raises, they must be forgotten."""
        await self._indexer.index(slots, batches)

    def when_whole(self, waiter: Callable[[None], None]) -> None:
        """Call `waiter` when the index is next whole, or cannot become so."""
        self._indexer.when_whole(waiter)

    @property
    def has_waiters(self) -> bool:
        """Whether something waits for the index to be whole."""
        return self._indexer.has_waiters

    def take_revived_count(self) -> int:
        """Return how many records the engine had although the ledger had removed them, since the last call.

        They have been deleted again.
        """
        return self._indexer.admitter.take_revived_count()

    # Forgetting. The engine's records are left as they are.

    def abandon_slots(self, slots: Collection[int]) -> None:
        """Forget all about the slots but their entries, and outdate whatever is being read from the engine.

        The entries may be many, so the caller forgets them a few slots at a time, with `forget_entries`.
        """
        self._commits.close()
        index = self._index
        for address in in_slots(index.parts, slots):
            del index.parts[address]
        for address in in_slots(index.damaged, slots):
            del index.damaged[address]
        self._commits.forget_doubts_in(slots)
        self._indexer.abandon(slots)

    def forget_entries(self, slots: Iterable[int]) -> None:
        """Take the records of abandoned slots out of the index and the working set."""
        for slot in slots:
            self._forget(self._index.in_slot(slot))

    async def start_over(self, read_corrections: Callable[[], Corrections]) -> None:
        """Forget every record and every write in doubt, and mark all slots as not indexed, as at a start."""
        all_slots = range(SLOTS)
        self.begin(all_slots)  # or the shrinking index would be taken for whole
        async for chunk in self._catalog.all_chunks():
            self._forget(chunk)
        self.abandon_slots(all_slots)
        self._commits.resolved(self._commits.in_doubt)
        self._indexer.use_corrections(read_corrections())
        self.begin(all_slots)

    def empty_working_set(self) -> None:
        """Drop every value that can be read from the engine again."""
        self._working_set.evict(0)

    def _forget(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._working_set.drop_key(entry.db, entry.name)
            self._index.remove(entry)

    # Writes in doubt.

    @property
    def has_writes_in_doubt(self) -> bool:
        """Whether the engine failed with writes that it may or may not have taken."""
        return bool(self._commits.in_doubt)

    async def resolve_in_doubt(self, read_corrections: Callable[[], Corrections]) -> None:
        """Find out which of those writes the engine took. It must be done before anything is served again."""
        if self.has_writes_in_doubt:
            await self._resolver.resolve(read_corrections)
            self._working_set.clear()

    # What the ledger says of records that are not indexed yet.

    def use_corrections(self, corrections: Corrections) -> None:
        """Begin with what the events of a summary did to single records."""
        self._indexer.use_corrections(corrections)

    def note_event(self, event: Event) -> None:
        """Remember what a ledger event did to single records, for when they are read from the engine."""
        self._indexer.note_event(event)

    def note_restriction(self, pseudonym: bytes, consent_before: Consent) -> None:
        """Remember that an owner has just been restricted, so that what had expired is not brought back."""
        if self.unindexed_slots:
            self._indexer.admitter.note_restriction(pseudonym, consent_before)

    def forget_events(self) -> None:
        """Free what `note_event` has remembered, once no record is left to be indexed."""
        self._indexer.use_corrections(Corrections())

    # The engine's marker, which says how far the store had come.

    async def read_marker(self) -> Marker | None:
        """Return the marker, unless it is missing or damaged. Another store's marker raises StartError."""
        (blob,) = await answer(self._engine.read, [MARKER_KEY])
        return Marker.unpack(self._sealer.keyring, blob)

    def current_marker(self, run: str, ledger_entries: int) -> Marker:
        """Return a marker that covers every write so far."""
        self._commits.close()
        return Marker(run, self._clock.version, ledger_entries)

    async def write_marker(self, marker: Marker) -> None:
        """Store the marker, after every write so far."""
        await self._commits.write({MARKER_KEY: marker.pack(self._sealer.keyring)}, [])
