"""Finds the owner that a record's value names."""

from gdpruler.datatypes.hashes import Hash
from gdpruler.storage.working_set import Record


def named_owner(record: Record) -> bytes | None:
    policy, value = record.terms.policy, record.value
    if policy and policy.owner.kind == "json" and isinstance(value, bytes):
        return policy.owner.in_value(value)
    if policy and policy.owner.kind == "hashField" and type(value) is Hash:
        return policy.owner.in_value(value.get(policy.owner.field.encode()) or b"")
    return None
