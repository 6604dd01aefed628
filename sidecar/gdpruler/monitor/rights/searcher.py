"""Searches this enforcer's records for a person, whatever the manifests attribute.

It reads every value in passing, so its memory does not grow with the store, and it gives other clients a turn
every few milliseconds. Like SCAN, it meets all data that stays under its key from start to end.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import AsyncIterator
from time import monotonic
from typing import Any, NamedTuple

from gdpruler import limits
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.stored_rows import rows_in_header, sides_of
from gdpruler.datatypes.tagged import Row
from gdpruler.datatypes.values import Value
from gdpruler.documents.leaves import Leaves
from gdpruler.documents.model import bytes_of
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.bulk import shown_key
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.monitor.rights.finder import DataFinder
from gdpruler.monitor.rights.inspection import Inspection, identifiers_in, item_of, leaves_of_item, secrets_of
from gdpruler.monitor.rights.person import Person
from gdpruler.policy.mentions import MentionFinder
from gdpruler.policy.spelling import canonical_id
from gdpruler.storage.catalog import Turn
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.store import Store

# Each enforcer reports so many keys of each DataPolicy, and only counts the rest.
KEYS_PER_POLICY = 100
_REPORT_SECONDS = 0.25

# What an enforcer has got through since its last such page. Enforcers send it to each other as it is:
#   total        how many keys it has in all; only in its first page
#   searched     how many keys it has looked at
#   unreadable   how many of those have a value that was searched only as bytes, or not at all
#   byPolicy     pairs of a DataPolicy's name and a count of keys in which a term was found
#   findings     some of those keys
SearchPage = dict[str, Any]


class SearchOrder(NamedTuple):
    """What every shard is to search for. Enforcers send it to each other as a list."""

    owners: list[bytes]  # the ledger's owners, whose own data is passed over
    terms: list[bytes]
    unspelt: list[bytes]  # the pseudonyms of the person's ids that nothing spells
    reports_keys: bool


class _PageUnderWay:
    def __init__(self, total: int = 0) -> None:
        self.searched = 0
        self.unreadable = 0
        self.by_policy: Counter[str | None] = Counter()
        self.findings: list[dict[str, Any]] = []
        self._total = total
        self._due = monotonic() + _REPORT_SECONDS

    def is_due(self) -> bool:
        return monotonic() > self._due

    def count(self, searched: int, unreadable: int) -> None:
        self.searched += searched
        self.unreadable += unreadable

    def as_sent(self) -> SearchPage:
        return {
            "total": self._total,
            "searched": self.searched,
            "unreadable": self.unreadable,
            "byPolicy": [list(pair) for pair in self.by_policy.items()],
            "findings": self.findings,
        }


class Searcher:
    def __init__(self, store: Store, health: Health, recorder: Recorder, finder: DataFinder) -> None:
        self._store = store
        self._catalog = store.catalog
        self._health = health
        self._recorder = recorder
        self._finder = finder

    # The person's own data, which says what to search for.

    async def identifiers(self, owners: list[bytes]) -> list[bytes]:
        """Return the values in the person's records and items of the fields that `identifiers` lists."""
        self._health.require_serving()
        await self._catalog.items_indexed()
        person = Person(owners)
        entries = {entry: None async for chunk in self._finder.records(person) for entry in chunk}
        for pseudonym in person.pseudonyms:
            entries.update(dict.fromkeys(self._catalog.item_locations(pseudonym)))
        listing = [entry for entry in entries if entry.group.policy and entry.group.policy.identifiers]
        found: set[str] = set()
        turn = Turn()
        async for chunk in self._catalog.chunks(listing):
            for entry in chunk:
                async for leaves in self._own_leaves(person, entry, turn):
                    self._add_identifiers(found, entry, leaves)
        return sorted(map(bytes_of, found))

    def _add_identifiers(self, found: set[str], entry: Entry, leaves: Leaves) -> None:
        policy = entry.group.policy
        if policy is None:
            return
        for text in identifiers_in(leaves, policy.identifiers, secrets_of(entry)):
            if 0 < len(text.strip()) <= limits.TERM_BYTES:
                found.add(text.strip())
        if len(found) > limits.SEARCH_TERMS:
            raise CommandError(
                f"the person's data has more than {limits.SEARCH_TERMS} identifiers: narrow `identifiers`"
            )

    async def _own_leaves(self, person: Person, entry: Entry, turn: Turn) -> AsyncIterator[Leaves]:
        """Yield what the person's own part of a record says. A damaged one is counted by the search."""
        if not (entry.version and entry.is_live(entry.terms, self._store.clock.now())):
            return
        (value,) = await self._store.passing.values([entry])
        if isinstance(value, bytes):
            yield Leaves(value)
        elif value is not None:
            try:
                async for row in self._rows(entry, turn):
                    item = item_of(self._store, entry, value.kind, row)
                    if item is not None and not item.is_live(item.terms, self._store.clock.now()):
                        continue
                    if person.has(entry if item is None or item.version == WITH_RECORD else item):
                        for leaves in leaves_of_item(value.kind, row):
                            yield leaves
            except IntegrityError:
                return

    async def _rows(self, entry: Entry, turn: Turn) -> AsyncIterator[Row]:
        async for rows in self._store.passing.rows(entry):
            for row in rows:
                if turn.is_over():
                    await turn.give_way()
                if not entry.version:
                    return
                yield row

    # Everything else.

    async def search(self, caller: Caller | None, order: SearchOrder) -> AsyncIterator[SearchPage]:
        """Yield the progress and the findings, and log each key that is reported. It checks no rights."""
        self._health.require_serving()
        await self._catalog.items_indexed()
        person = Person(order.owners)
        finder = self._mention_finder(order)
        reported: Counter[str | None] = Counter()
        damaged = self._catalog.damaged_count
        page = _PageUnderWay(total=self._catalog.record_count + damaged)
        page.count(searched=damaged, unreadable=damaged)
        turn = Turn()
        async for chunk in self._catalog.all_chunks():
            self._health.require_serving()
            now = self._store.clock.now()
            stored = [entry for entry in chunk if self._catalog.is_kept(entry, now)]
            page.count(searched=len(stored), unreadable=0)
            others = [entry for entry in stored if not person.is_erased_from(entry)]
            for batch in self._catalog.batches_for_reading(others):
                values = await self._store.passing.values(batch)
                for entry, value in zip(batch, values, strict=True):
                    if turn.is_over():
                        await turn.give_way()
                    if not entry.version:
                        continue
                    inspection = Inspection(self._store, person, finder, entry)
                    if isinstance(value, bytes):
                        inspection.look_at_string(value)
                    else:
                        await self._inspect_collection(inspection, entry, value, turn)
                    inspection.look_at_name()
                    if inspection.is_unreadable:
                        page.count(searched=0, unreadable=1)
                    if inspection.term is not None and entry.version:
                        self._note_finding(
                            caller if order.reports_keys else None, page, reported, entry, inspection
                        )
            if page.is_due():
                yield page.as_sent()
                page = _PageUnderWay()
        await self._recorder.logged()
        yield page.as_sent()

    def _mention_finder(self, order: SearchOrder) -> MentionFinder:
        terms = [term.decode("utf-8", "replace") for term in order.terms]
        unspelt = set(order.unspelt)
        pseudonym = self._store.addresses.pseudonym

        def is_persons_id(text: str) -> bool:
            id_ = bytes_of(text)
            return any(pseudonym(each) in unspelt for each in {id_, canonical_id(id_)})

        return MentionFinder(terms, is_persons_id if unspelt else None)

    async def _inspect_collection(
        self, inspection: Inspection, entry: Entry, value: Value | None, turn: Turn
    ) -> None:
        if not isinstance(value, Collection):
            inspection.note_damage()
            return
        now = self._store.clock.now()
        if not value.has_parts():  # most collections are small, and need no further read
            for row in [row for side in sides_of(value) for row in rows_in_header(side)]:
                if turn.is_over():
                    await turn.give_way()
                if entry.version:
                    inspection.look_at_item(value.kind, row, now)
            return
        try:
            async for row in self._rows(entry, turn):
                inspection.look_at_item(value.kind, row, now)
        except IntegrityError:
            inspection.note_damage()

    def _note_finding(
        self,
        reader: Caller | None,
        page: _PageUnderWay,
        reported: Counter[str | None],
        entry: Entry,
        inspection: Inspection,
    ) -> None:
        """Count a key. If it goes to a `reader`, also report and log it."""
        policy = entry.group.policy
        name = policy.name if policy else None
        page.by_policy[name] += 1
        if reader is None or reported[name] >= KEYS_PER_POLICY:
            return
        reported[name] += 1
        digest = self._store.digest(entry)
        self._recorder.require_writable()
        self._recorder.note_record(reader, "search", ALLOWED, entry, digest)
        page.findings.append(
            {
                "policy": name,
                **shown_key(self._recorder.log, entry, digest),
                "db": entry.db,
                "term": inspection.term,
                "otherPerson": inspection.is_anothers,
            }
        )
