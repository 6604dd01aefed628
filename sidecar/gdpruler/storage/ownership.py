"""Finds the owner that a decoded value or an item names.

A DataPolicy's `IdSource` knows how to read an id from bytes, but nothing of the data types. These two
functions take the right bytes out of a value, and are the only ones that do so. A new write, a published
message and stored data under a changed manifest all go through them, so they cannot disagree.

Both raise `CommandError` if the bytes may name someone, but cannot be read.
"""

from __future__ import annotations

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.streams import unpack_entry
from gdpruler.datatypes.values import Value, hash_field
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.sources import IdSource


def owner_in_value(value: Value | None, policy: Policy | None) -> bytes | None:
    """Return the owner that a record's value names. It raises `NotLoaded` if it needs a missing part."""
    if policy is None or not policy.has_owner_in_value:
        return None
    source = policy.owner
    if source.record_type == "string":
        return source.in_value(value) if isinstance(value, bytes) else None
    text = hash_field(value, source.field_name)
    return None if text is None else source.in_value(text)


def owner_in_item(source: IdSource | None, kind: Kind, name: bytes, value: object) -> bytes | None:
    """Return the owner that an item names.

    `name` is the member, element, field name or packed stream entry. `value` is a field's value or a score.
    """
    if source is None:
        return None
    if kind is Kind.STREAM:
        _, fields = unpack_entry(name)
        return source.in_entry(fields)
    if kind is Kind.HASH:
        assert isinstance(value, bytes)
        return source.in_item(name, value)
    return source.in_item(name, name)
