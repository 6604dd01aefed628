"""Finds the people whom a decoded value or an item names.

A DataPolicy's `IdSource` knows how to read an id from bytes, but nothing of the data types. These functions
take the right bytes out of a value, and are the only ones that do so. A new write, a published message and
stored data under a changed manifest all go through them, so they cannot disagree.

A hash's field that has expired names nobody anew, and sheds nobody either. A record keeps its owner anyway
until a write names another. A co-owner gets a second mark for each source whose field has expired, and stays
until that source names someone again.

All raise `CommandError` if the bytes may name someone but cannot be read, and `NotLoaded` if they need a part
of a hash that is missing.
"""

from __future__ import annotations

from typing import Final

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.streams import fields_of
from gdpruler.datatypes.tagged import TaggedHash
from gdpruler.datatypes.values import Value, hash_field
from gdpruler.errors import CommandError
from gdpruler.policy.co_owners import CoOwner, CoOwners, Marks, NamedPeople
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.facts import Principal
from gdpruler.policy.sources import WHOLE_VALUE, Contents, IdSource
from gdpruler.policy.terms import Terms

# A source's mark with this bit, which no source has, says that the field which it read has expired.
_EXPIRED: Final = 1 << 48


def stops_lifetimes(terms: Terms) -> bool:
    """Return whether a restriction, or a hold that has spared them, keeps fields past their lifetimes."""
    return terms.consent.stops_retention or terms.stamp.spared is not None


def owner_in_value(value: Value | None, policy: Policy | None, now_ms: int = 0) -> bytes | None:
    """Return the owner that a record's value names, without the fields that have expired by `now_ms`."""
    if policy is None or not policy.has_owner_in_value:
        return None
    return policy.owner.first_id(_contents_of(value, now_ms))


def co_owners_in_value(
    value: Value | None, policy: Policy | None, owner: Principal, before: CoOwners = (), now_ms: int = 0
) -> NamedPeople:
    """Return the people other than its owner whom a record's value names.

    That includes those of its co-owners `before` whom a field named until it expired.
    """
    if policy is None or policy.co_owners is None:
        return {}
    named = policy.co_owners.named_in(_contents_of(value, 0), owner)
    if not isinstance(value, Collection) or value.kind is not Kind.HASH:
        return named
    if now_ms and isinstance(value, TaggedHash) and value.has_lifetimes:
        known = {person.id for person in before}
        known.update(policy.co_owners.named_in(_contents_of(value, now_ms), owner))
        named = {id_: marks for id_, marks in named.items() if id_ in known}
    naming = {mark for marks in named.values() for mark in marks}
    for person in before:
        for mark in person.named:
            if mark & _EXPIRED and mark ^ _EXPIRED not in naming and person.id != owner:
                named[person.id] = (*named.get(person.id, ()), mark ^ _EXPIRED, mark)
    return named


def after_expiry(
    co_owners: CoOwners, policy: Policy | None, owner: Principal, ended: dict[bytes, bytes]
) -> CoOwners:
    """Return a hash's co-owners once these fields have expired. It raises nothing."""
    if not (co_owners and ended) or policy is None or policy.co_owners is None:
        return co_owners
    try:
        named = policy.co_owners.named_in(Contents(lambda field: ended.get(field) if field else None), owner)
    except CommandError:  # then the rule in force has found nobody there before either
        return co_owners
    return tuple([_marked_expired(person, named.get(person.id, ())) for person in co_owners])


def _marked_expired(person: CoOwner, sources: Marks) -> CoOwner:
    named = person.named
    stored = person.stored
    for mark in sources:
        if mark in named and mark | _EXPIRED not in named:
            named = (*named, mark | _EXPIRED)
            if stored:  # or else they have only been added, and their grace goes on
                stored = (*stored, mark | _EXPIRED)
    return CoOwner(person.id, stored, named, person.has_left)


def owner_in_item(source: IdSource | None, kind: Kind, name: bytes, value: object) -> bytes | None:
    """Return the owner that an item names.

    `name` is the member, element, field name or packed stream entry. `value` is a field's value or a score.
    """
    if source is None:
        return None
    if kind is Kind.STREAM:
        return source.first_id(Contents.of_entry(fields_of(name)))
    if source.kind == "name":
        return source.in_name(name)
    if kind is Kind.HASH:
        assert isinstance(value, bytes)
        return source.first_id(Contents.of_item(name, value))
    score = value if kind is Kind.ZSET and isinstance(value, float) else None
    return source.first_id(Contents.of_item(name, name, score))


def name_tells_owner(source: IdSource, kind: Kind) -> bool:
    """Return whether an item's name alone says whose it is, so that even a missing item has an owner."""
    if kind is Kind.HASH:
        return source.kinds.isdisjoint(("json", "value"))
    return kind is not Kind.ZSET or "score" not in source.kinds


def _contents_of(value: Value | None, now_ms: int) -> Contents:
    if isinstance(value, bytes):
        return Contents({WHOLE_VALUE: value}.get)
    return Contents(lambda field: hash_field(value, field, now_ms) if field else None)
