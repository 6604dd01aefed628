"""Answers questions about what is stored: which records there are, whose they are, and how many.

Changes reach the index only when their commit is closed. A method that must see every write so far
closes the open commit itself. Its docstring then says "up to date", and a transaction may not call it after
its first write, since that would cut the transaction in two.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from itertools import chain, islice
from time import monotonic
from typing import Any

from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.policy.co_owners import CoOwners
from gdpruler.policy.facts import Principal
from gdpruler.policy.filters import Filter
from gdpruler.policy.policies import Policies
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.clock import Clock
from gdpruler.storage.commits import Committer
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.index.candidates import candidates
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.primary import Index
from gdpruler.storage.rebuild import Indexer

# How many records are looked at before other clients get a turn.
CHUNK = 256
# The same for a pass that changes each record, or that nobody waits for.
BRIEF_CHUNK = 64
# A request needs several turns of the loop to be read, run and answered. With one turn between two chunks,
# it would wait for a chunk at each of them.
_TURNS_BETWEEN_CHUNKS = 3
_TURN_SECONDS = 0.002


class Turn:
    """For work whose steps differ widely in cost. It says when others should have a turn."""

    def __init__(self) -> None:
        self._ends = monotonic() + _TURN_SECONDS

    def is_over(self) -> bool:
        return monotonic() > self._ends

    async def give_way(self) -> None:
        await _give_way()
        self._ends = monotonic() + _TURN_SECONDS


class Catalog:
    def __init__(self, index: Index, commits: Committer, indexer: Indexer, clock: Clock) -> None:
        self._clock = clock
        self._index = index
        self._commits = commits
        self._indexer = indexer

    # Whether the index is complete.

    @property
    def is_rebuilding(self) -> bool:
        """Whether some slots are still being read from the engine."""
        return bool(self._index.unindexed.slots)

    @property
    def is_whole(self) -> bool:
        """Whether the index has every record, under the owner that the manifests name."""
        return self._index.is_whole

    def bring_up_to_date(self) -> None:
        """Enter every write so far into the index."""
        self._commits.close()

    async def indexed(self) -> None:
        """Wait until the index has every record, and is up to date."""
        if not self._index.is_whole:
            await answer(self._indexer.when_whole)
        if not self._index.is_whole:
            raise Unavailable("the index is being rebuilt")
        self._commits.close()

    async def items_indexed(self) -> None:
        """Wait until the index has every item too, and those that are erased or expired are deleted."""
        await self.indexed()
        while self._index.needs_scan and self._index.has_stale_groups:
            async for _ in self.all_chunks(BRIEF_CHUNK):
                pass
        certain = self._clock.certain(self._clock.now())
        while self._index.items.next_due <= certain:
            self._index.items.take_due(certain)
            await asyncio.sleep(0)
        # Twice, since a collection that was being indexed may have had to start again.
        for _ in range(2):
            await self._swept(list(self._index.items.to_sweep))
        self._commits.close()

    async def _swept(self, collections: list[Entry]) -> None:
        """Wait for the sweeper to finish with the collections. A damaged one does not stop the others."""
        for start in range(0, len(collections), CHUNK):
            some = collections[start : start + CHUNK]
            for waiting in [answer(self._index.items.request_sweep, entry) for entry in some]:
                with contextlib.suppress(IntegrityError):
                    await waiting

    # Records.

    @property
    def policies(self) -> Policies:
        """The DataPolicies in force."""
        return self._index.policies

    def entry(self, db: int, name: bytes) -> Entry | None:
        """Return the key's entry as of the last closed commit. It may have expired or been erased."""
        return self._index.find(db, name)

    def is_stored(self, db: int, name: bytes) -> bool:
        """Return whether the key has an entry, up to date."""
        self._commits.close()
        return name in self._index.names[db]

    def current(self, entries: list[Entry]) -> list[Entry]:
        """Return those of the entries that are still stored, each up to date."""
        self._commits.close()
        stored = [entry for entry in entries if entry.version]
        for entry in stored:
            if entry.group.stale:
                self._index.refresh(entry)
        return stored

    def has_entry(self, db: int, name: bytes) -> bool:
        """Return whether the key had an entry as of the last closed commit."""
        return name in self._index.names[db]

    def walk(self, db: int, prefix: bytes = b"", after: bytes | None = None) -> Iterator[Entry]:
        """Yield the entries with the prefix in order of name. Records may change between any two steps."""
        return self._index.walk(db, prefix, after)

    def walk_from_random_place(self, db: int) -> Iterator[Entry]:
        """Yield every entry of the database, beginning at a random one and wrapping around."""
        return self._index.walk_from_random_place(db)

    def candidates(self, db: int, prefix: bytes, filters: Sequence[Filter], now: int) -> Iterable[Entry]:
        """Return a superset of the records that a bulk query matches. Call it right after `indexed`."""
        return candidates(self._index, db, prefix, filters, now)

    async def chunks(self, entries: Iterable[Entry], size: int = CHUNK) -> AsyncIterator[list[Entry]]:
        """Yield the entries a chunk at a time, and give other clients a turn between chunks.

        A chunk is up to date until its consumer next waits. The iteration ends only once the engine has
        every write that it saw, and it raises if it may have missed a record.
        """
        remaining = iter(entries)
        failures = self._commits.failures
        attempt = self._indexer.attempt
        self._commits.close()
        while chunk := list(islice(remaining, size)):
            yield self.current(chunk)
            if len(chunk) == size:
                await _give_way()
            self._commits.close()
        await self._commits.drained()
        if failures != self._commits.failures or attempt != self._indexer.attempt:
            raise Unavailable("the engine failed, or slots moved, while the records were looked through")

    def all_chunks(self, size: int = CHUNK) -> AsyncIterator[list[Entry]]:
        """Yield every record's entry, as `chunks` does."""
        return self.chunks(self._index.walk_all(), size)

    def batches_for_reading(self, chunk: list[Entry]) -> list[list[Entry]]:
        """Split a chunk, so that whoever reads its values has only one large value in memory at a time."""
        batches: list[list[Entry]] = []
        may_join = False
        for entry in chunk:
            is_small = not (entry.group.large or self._has_parts(entry))
            if is_small and may_join:
                batches[-1].append(entry)
            else:
                batches.append([entry])
            may_join = is_small
        return batches

    def _has_parts(self, entry: Entry) -> bool:
        return bool(entry.group.shape.kind) and self._index.address(entry) in self._index.parts

    def gone_at(self, entry: Entry) -> int:
        """Return the instant from which a record or item may be deleted. It is 0 for an erased one."""
        return self._index.reattribution.gone_at(entry)

    def people_changed_at(self, entry: Entry) -> int:
        """Return when the manifests last changed whose a key's data is, or 0 if they never have."""
        return self._index.reattribution.last_change_of(entry)

    def is_kept(self, entry: Entry, now: int) -> bool:
        """Return whether a record is live, or is only hidden while a changed manifest may be reverted."""
        return entry.is_live(entry.terms, now) or self.gone_at(entry) > now

    # Owners.

    @property
    def lists_by_owner(self) -> bool:
        """Whether an owner's records can be found without looking at all records."""
        return self._index.owners.is_indexed

    def subject(self, owner: Principal) -> Subject:
        """Return the owner with their consent and erasures, whether or not they have records."""
        return self._index.owners.subject(owner)

    def with_co_owners(self, owner: Subject, co_owners: CoOwners) -> Subject:
        """Return the subject for that owner's records with these co-owners. With none, that is the owner."""
        return self._index.owners.with_co_owners(owner, co_owners)

    def subjects_of(self, pseudonym: bytes) -> list[Subject]:
        """Return the subjects that have records about this person, as stored or as the manifests now say."""
        return self._index.owners.subjects_of(pseudonym)

    def owner_id(self, pseudonym: bytes) -> Principal | None:
        """Return the id behind a pseudonym, as long as a record or an item has it."""
        return self._index.owner(pseudonym)

    def owner_pseudonyms(self) -> Iterable[bytes]:
        """Return the pseudonyms of all that have records, entities included."""
        return self._index.owners.by_pseudonym.keys()

    def non_person_pseudonyms(self) -> set[bytes]:
        """Return the pseudonyms of the entities that have records, and that of nobody if it has any."""
        owners = self._index.owners
        pseudonyms = {subject.pseudonym for subject in owners.writers}
        if NOBODY in owners.by_id:
            pseudonyms.add(owners.by_id[NOBODY].pseudonym)
        return pseudonyms

    def subjects(self) -> Iterable[Subject]:
        """Return all that have records, entities included."""
        return self._index.owners.by_id.values()

    def ids_spelt_like(self, owner: bytes) -> Iterator[Principal | None]:
        """Yield stored ids that may differ from this one only in spelling. Some may be quite different."""
        return map(self._index.owner, self._index.owners.spellings.candidates(owner))

    async def records_of(self, pseudonym: bytes, size: int = CHUNK) -> AsyncIterator[list[Entry]]:
        """Yield all of an owner's records, as `chunks` does.

        That covers both attributions, co-owned records and every database, and also what has ended.
        """
        await self.indexed()
        subjects = self.subjects_of(pseudonym)
        entries: Iterable[Entry] = chain.from_iterable([subject.members() for subject in subjects])
        if subjects and not self.lists_by_owner:
            entries = self._index.walk_all()
        async for chunk in self.chunks(entries, size):
            own = [entry for entry in chunk if _belongs_to(entry, pseudonym)]
            if own:
                yield own

    def collections_with_items(self) -> list[Entry]:
        return list(self._index.items.collections)

    def item_locations(self, pseudonym: bytes) -> dict[Entry, set[int]]:
        """Return the collections in which an owner has items, each with the items' locators."""
        located = self._index.items.locate(pseudonym)
        return {indexed.entry: locators for indexed, locators in located.items()}

    # Counts.

    @property
    def record_count(self) -> int:
        return self._index.record_count

    @property
    def damaged_count(self) -> int:
        return len(self._index.damaged)

    @property
    def has_damage(self) -> bool:
        """Whether a record or a part of a collection fails its check, so that it could be anyone's."""
        return bool(self._index.damaged or self._index.items.damaged)

    def unattributed_count(self) -> int:
        """Return how many records belong to their writer for want of a named owner, up to date."""
        self._commits.close()
        return self._unattributed()

    def _unattributed(self) -> int:
        owners = self._index.owners
        return sum(subject.size for subject in owners.writers) + owners.shared_unattributed

    def unattributed_item_count(self, now: int) -> int:
        """Return how many items name nobody where they should, as far as the items are indexed."""
        return self._index.items.unattributed_count(now)

    def key_counts(self) -> list[int]:
        """Return the number of keys in each database, whoever may read them."""
        return [len(names) for names in self._index.names]

    def ttl_totals(self, db: int) -> tuple[int, int]:
        """Return how many keys have a Redis TTL, and the sum of their expiry times in Unix milliseconds."""
        return self._index.ttl_totals(db)

    def counts_by_policy(self) -> Counter[str | None]:
        """Return the number of records under each DataPolicy, up to date."""
        self._commits.close()
        counts: Counter[str | None] = Counter()
        for group in self._index.groups:
            counts[group.policy.name if group.policy else None] += group.size
        return counts

    def status(self) -> dict[str, Any]:
        """Return the index's fields of the enforcer's status, as of the last closed commit."""
        index = self._index
        return {
            "indexing": self.is_rebuilding,
            "records": index.record_count,
            "owners": index.owners.persons,
            "unattributed": self._unattributed(),
            "reattribution": {"underWay": index.reattribution.is_under_way, **index.reattributed()},
            "damaged": len(index.damaged),
            "sweeping": index.needs_scan,
        }


async def _give_way() -> None:
    """Let the requests that are waiting be answered."""
    for _ in range(_TURNS_BETWEEN_CHUNKS):
        await asyncio.sleep(0)


def _belongs_to(entry: Entry, pseudonym: bytes) -> bool:
    subject = entry.subject
    return pseudonym == subject.pseudonym or any(each.pseudonym == pseudonym for each in subject.people())
