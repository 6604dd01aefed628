"""The records of one enforcer, and the way in to all of storage."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import Any

from gdpruler.errors import Unavailable
from gdpruler.keyring import Keyring
from gdpruler.storage.access import RecordAccess
from gdpruler.storage.acknowledgements import Waiter
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.clock import Clock
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.outages import Outages
from gdpruler.storage.passing import PassingReader
from gdpruler.storage.rebuilding import Rebuilding
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.upkeep import Upkeep

# It is given copies of the removed entries, their addresses, and the name of the keyspace event.
RemovalListener = Callable[[list[Entry], list[bytes], str], None]


class Store:
    """The way in to storage. Each attribute is the door for one kind of work, and the methods serve all."""

    def __init__(
        self,
        engine: Engine,
        keyring: Keyring,
        clock: Clock,
        indexes: Collection[str],
        *,
        by_slot: bool = False,
    ) -> None:
        internals = Internals(engine, keyring, clock, indexes, by_slot=by_slot)
        self.engine = engine
        self.clock = clock
        self.addresses = internals.addresses
        self.ledger = internals.ledger
        self.capacity = internals.capacity
        self.access = RecordAccess(internals)  # for transactions
        self.acknowledgements = internals.acknowledgements  # for replies
        self.items = internals.items  # for collections whose items have owners
        self.catalog = Catalog(internals.index, internals.commits, internals.indexer, clock)  # for questions
        self.passing = PassingReader(internals)  # for a pass over all values
        self.upkeep = Upkeep(internals)  # for work in the background
        self.rebuilding = Rebuilding(internals)  # for a start, a failover and an outage
        self.outages = Outages(internals)  # for the writes that an outage may have cost
        self._internals = internals
        self._commits = internals.commits
        self._erasures = 0
        self._on_removal: RemovalListener | None = None

    @property
    def keyring(self) -> Keyring:
        """The keys in use. `keyring.current` is the generation that seals new writes."""
        return self._internals.sealer.keyring

    @property
    def terms_epoch(self) -> int:
        """A number that rises whenever the terms of any record may have changed."""
        return self._internals.working_set.epoch

    # Waiting for writes.

    @property
    def has_pending_writes(self) -> bool:
        """Whether the engine has yet to acknowledge some write."""
        return self._commits.newest > self.acknowledgements.acknowledged

    def when_stored(self, waiter: Waiter) -> None:
        """Tell `waiter` when the engine has every write so far, or why it never will."""
        self.acknowledgements.when_known(self._commits.newest, waiter)

    def until_stored(self) -> asyncio.Future[None]:
        """Wait until the engine has every write so far."""
        return self._commits.drained()

    # Failures.

    @property
    def commit_failures(self) -> int:
        """How often commits have failed. If it has not risen, all that was seen meanwhile is stored."""
        return self._commits.failures

    def continuity(self) -> tuple[int, int]:
        """Return a token that stays equal for as long as no commit fails and no slot is lost."""
        return self._commits.failures, self._internals.indexer.attempt

    def fail_pending_writes(self, failure: Unavailable) -> None:
        """Fail every write that the engine has not acknowledged, after the link to it has broken."""
        self._commits.fail(failure)

    # Versions. Neither method may be called inside a transaction.

    def next_version(self) -> tuple[int, int]:
        """Return a version above that of every write so far, and its instant."""
        self._commits.close()
        return self.clock.stamp()

    def witness_version(self, version: int) -> None:
        """Take note of another enforcer's version, so that only later writes get a higher one."""
        self._commits.close()
        self.clock.witness(version)

    # Removing records that no command names.

    def listen_for_removals(self, listener: RemovalListener) -> None:
        self._on_removal = listener

    def remove(self, entries: list[Entry], event: str) -> asyncio.Future[None]:
        """Delete records whose entries are up to date. The result is done when the engine has done so."""
        copies = [entry.owned_by(entry.subject) for entry in entries]
        addresses = [self.addresses.of(entry.db, entry.name) for entry in entries]
        removed = self._commits.remove(entries, addresses)
        if self._on_removal is not None:
            self._on_removal(copies, addresses, event)
        return removed

    def remove_damaged(self, pseudonyms: Collection[bytes]) -> tuple[int, asyncio.Future[None]]:
        """Delete the damaged records that are likely those owners'. Return how many, and when it is done."""
        self._commits.close()
        addresses = [
            address
            for address, likely_owner in self._internals.index.damaged.items()
            if likely_owner and self.addresses.pseudonym(likely_owner) in pseudonyms
        ]
        return len(addresses), self._commits.remove_damaged(addresses)

    @contextlib.contextmanager
    def erasing(self) -> Iterator[None]:
        """Mark an erasure as under way. If it fails, the background scan deletes what it has left."""
        self._erasures += 1
        try:
            yield
        except BaseException:
            self._internals.index.request_scan()
            raise
        finally:
            self._erasures -= 1

    @property
    def is_erasing(self) -> bool:
        """Whether an erasure is under way. Only it may then delete what is erased, since it counts that."""
        return self._erasures > 0

    # How others know a record.

    def references(self, entries: list[Entry]) -> bytes:
        """Return how the ledger knows these records."""
        return b"".join(
            [self.addresses.of(entry.db, entry.name) + entry.subject.stored.pseudonym for entry in entries]
        )

    def digest(self, entry: Entry) -> bytes:
        """Return how the audit log knows the record's key."""
        record = self._internals.working_set.records[entry.db].get(entry.name)
        if record is not None:
            return record.digest
        return self.addresses.of(entry.db, entry.name)[TAG_BYTES:]

    # Status.

    def generations(self) -> dict[int, int]:
        """Return how many records each key generation seals, as of the last closed commit."""
        counts = dict.fromkeys(self.keyring.generations, 0)
        for group in self._internals.index.groups:
            generation = group.shape.generation
            counts[generation] = counts.get(generation, 0) + group.size
        return counts

    def status(self) -> dict[str, Any]:
        """Return storage's fields of the enforcer's status, as of the last closed commit."""
        working_set = self._internals.working_set
        return self.catalog.status() | {
            "engineAvailable": self.engine.available,
            "workingSet": {
                "bytes": working_set.size,
                "limit": working_set.limit,
                "records": len(working_set),
                "loads": self.access.load_count,
            },
            "memory": self.capacity.status(),
            "generations": {str(number): count for number, count in sorted(self.generations().items())},
        }

    def current_status(self) -> dict[str, Any]:
        """Return the same fields with every write so far. It may not be called inside a transaction."""
        self._commits.close()
        return self.status()
