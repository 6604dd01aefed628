"""Looks through one record for a person: what its name, its value or its items say of them."""

from __future__ import annotations

from typing import Final, final

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.streams import fields_of
from gdpruler.datatypes.tagged import Row
from gdpruler.documents.leaves import Leaves, Trail, names_on
from gdpruler.monitor.rights.person import Person
from gdpruler.policy.field_names import DEFAULT_SECRETS, FieldNames
from gdpruler.policy.mentions import MentionFinder, is_in_secret
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

_NO_ADDRESS: Final = b""


def leaves_of_item(kind: Kind, row: Row) -> list[Leaves]:
    """Return what an item says: a member or an element, or the names and values of its fields."""
    if kind is Kind.HASH:
        return _leaves_of_fields([row.name, row.value])
    if kind is Kind.STREAM:
        return _leaves_of_fields(fields_of(row.name))
    return [Leaves(row.name)]


def _leaves_of_fields(names_and_values: list[bytes]) -> list[Leaves]:
    leaves = []
    for at in range(0, len(names_and_values) - 1, 2):
        name = names_and_values[at]
        leaves.append(Leaves(name))
        leaves.append(Leaves(names_and_values[at + 1], Trail(None, name.decode("utf-8", "replace"))))
    return leaves


def secrets_of(entry: Entry) -> FieldNames:
    policy = entry.group.policy
    return DEFAULT_SECRETS if policy is None else policy.secret_fields


def identifiers_in(leaves: Leaves, identifiers: FieldNames, secrets: FieldNames) -> list[str]:
    """Return the values of the fields that a DataPolicy lists in `identifiers`."""
    found = []
    for text, trail in zip(leaves.texts, leaves.trails, strict=True):
        is_listed = identifiers.covers_whole_values or any(
            identifiers.matches(name) for name in names_on(trail)
        )
        if is_listed and not (secrets.covers_whole_values or is_in_secret(trail, secrets)):
            found.append(text)
    return found


def item_of(store: Store, collection: Entry, kind: Kind, row: Row) -> Entry | None:
    """Return the entry of an item that has an age or an owner of its own, or None for any other."""
    if not row.tag:
        return None
    record = Record.snapshot_of(collection, _NO_ADDRESS, collection.terms)
    return store.items.entry(record, row, True, kind)


@final
class Inspection:
    """What the search has found in one record that the person's erasure would leave."""

    def __init__(self, store: Store, person: Person, finder: MentionFinder, entry: Entry) -> None:
        self.term: str | None = None
        self.is_unreadable = False
        # Whether the term is in another person's data.
        self.is_anothers = isinstance(entry.subject.id, bytes)
        self._store = store
        self._person = person
        self._finder = finder
        self._entry = entry
        self._key = entry.name.decode("utf-8", "replace")
        self._secrets = secrets_of(entry)
        # An erasure that takes a collection's last item takes its name too. Only a stream stays when empty.
        self._key_stays = entry.group.shape.kind is Kind.STREAM

    def note_damage(self) -> None:
        self.is_unreadable = True
        self._key_stays = True

    def look_at_string(self, value: bytes) -> None:
        self._key_stays = True
        if not self._secrets.covers_whole_values:
            leaves = Leaves(value)
            self.term = self._finder.in_leaves(leaves, self._key, self._secrets)
            self.is_unreadable = self._is_opaque(leaves)

    def look_at_item(self, kind: Kind, row: Row, now: int) -> None:
        term = None
        is_unreadable = False
        if not self._secrets.covers_whole_values:
            for leaves in leaves_of_item(kind, row):
                if term is None and self.term is None:
                    term = self._finder.in_leaves(leaves, self._key, self._secrets)
                is_unreadable = is_unreadable or self._is_opaque(leaves)
        if self._key_stays and term is None and not is_unreadable:
            return  # working out whose item it is would change nothing
        item = item_of(self._store, self._entry, kind, row)
        names_someone = item is not None and item.version != WITH_RECORD
        if item is not None and self._goes_anyway(item, now):
            return
        self._key_stays = True
        self.is_unreadable = self.is_unreadable or is_unreadable
        if term is not None:
            self.term = term
            self.is_anothers = self.is_anothers or names_someone

    def look_at_name(self) -> None:
        """Look at the key's name. This comes last, when it is known whether the key would stay."""
        if self.term is None and self._key_stays:
            self.term = self._finder.in_key(self._key)

    def _goes_anyway(self, item: Entry, now: int) -> bool:
        is_theirs = item.version != WITH_RECORD and self._person.is_erased_from(item)
        return is_theirs or self._store.catalog.gone_at(item) <= now

    def _is_opaque(self, leaves: Leaves) -> bool:
        for trail in leaves.opaque:
            if not is_in_secret(trail, self._secrets):
                return True
        return self._finder.is_too_much(leaves)
