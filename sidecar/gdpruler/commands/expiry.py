"""The EXPIRE and TTL families. They see only the Redis TTL, never a retention period."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import integer, name_of, quoted
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import INT64_MAX, INT64_MIN
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

SECONDS: Final = 1000
MILLISECONDS: Final = 1


def _conditions(words: list[bytes]) -> set[bytes]:
    for word in words:
        if word.lower() not in (b"nx", b"xx", b"gt", b"lt"):
            raise CommandError(f"Unsupported option {quoted(word)}")
    conditions = {word.lower() for word in words}
    if b"nx" in conditions and len(conditions) > 1:
        raise CommandError("NX and XX, GT or LT options at the same time are not compatible")
    if {b"gt", b"lt"} <= conditions:
        raise CommandError("GT and LT options at the same time are not compatible")
    return conditions


def expire(unit: int, *, absolute: bool = False) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        conditions = _conditions(arguments[3:])
        amount = integer(arguments[2]) * unit
        deadline = amount if absolute else amount + keyspace.now
        if amount < INT64_MIN or deadline > INT64_MAX:
            raise CommandError(f"invalid expire time in '{name_of(arguments)}' command")
        record = keyspace.get(arguments[1])
        if record is None:
            return 0
        current = record.expires_at
        is_met = {
            b"nx": current == 0,
            b"xx": current != 0,
            b"gt": current != 0 and deadline > current,
            b"lt": current == 0 or deadline < current,
        }
        if not all(is_met[condition] for condition in conditions):
            return 0
        if deadline <= keyspace.now:
            keyspace.delete(arguments[1])
        else:
            keyspace.note_ttl(deadline, not absolute)
            keyspace.expire(arguments[1], deadline)
        return 1

    return handler


def ttl(unit: int, *, absolute: bool = False) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        record = keyspace.get(arguments[1])
        if record is None:
            return -2
        if not record.expires_at:
            return -1
        milliseconds = record.expires_at if absolute else max(record.expires_at - keyspace.now, 0)
        return (milliseconds + unit // 2) // unit

    return handler


def persist(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    record = keyspace.get(arguments[1])
    if record is None or not record.expires_at:
        return 0
    keyspace.expire(arguments[1], 0)
    return 1
