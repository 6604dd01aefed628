"""Finds the people whom a decoded value or an item names.

A DataPolicy's `IdSource` knows how to read an id from bytes, but nothing of the data types. These functions
take the right bytes out of a value, and are the only ones that do so. A new write, a published message and
stored data under a changed manifest all go through them, so they cannot disagree.

All raise `CommandError` if the bytes may name someone but cannot be read, and `NotLoaded` if they need a part
of a hash that is missing.
"""

from __future__ import annotations

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.streams import fields_of
from gdpruler.datatypes.values import Value, hash_field
from gdpruler.policy.co_owners import NamedPeople
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.facts import Principal
from gdpruler.policy.sources import WHOLE_VALUE, Contents, IdSource


def owner_in_value(value: Value | None, policy: Policy | None) -> bytes | None:
    """Return the owner that a record's value names."""
    if policy is None or not policy.has_owner_in_value:
        return None
    return policy.owner.first_id(_contents_of(value))


def co_owners_in_value(value: Value | None, policy: Policy | None, owner: Principal) -> NamedPeople:
    """Return the people other than its owner whom a record's value names."""
    if policy is None or policy.co_owners is None:
        return {}
    return policy.co_owners.named_in(_contents_of(value), owner)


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


def _contents_of(value: Value | None) -> Contents:
    if isinstance(value, bytes):
        return Contents({WHOLE_VALUE: value}.get)
    return Contents(lambda field: hash_field(value, field) if field else None)
