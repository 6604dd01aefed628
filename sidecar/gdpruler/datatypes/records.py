"""Fetching a record of the kind that a command works on."""

from __future__ import annotations

from gdpruler.datatypes.keyspace import Keyspace, Kind, Record
from gdpruler.errors import CommandError


def wrong_type() -> CommandError:
    return CommandError("Operation against a key holding the wrong kind of value", "WRONGTYPE")


def record_of(keyspace: Keyspace, key: bytes, kind: Kind) -> Record | None:
    record = keyspace.get(key)
    if record is not None and record.kind != kind:
        raise wrong_type()
    return record


def string_at(keyspace: Keyspace, key: bytes) -> bytes | None:
    record = record_of(keyspace, key, Kind.STRING)
    return None if record is None else record.body()
