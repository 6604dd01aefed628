"""Comparing a string with a value or a digest: DIGEST, DELEX, and the conditions of SET.

Whether a comparison holds tells something of the value, so a request that has one needs the read right.
"""

from __future__ import annotations

from typing import Final

import xxhash

from gdpruler.commands.arguments import arity_error
from gdpruler.commands.spec import DELETE, READ, Access
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

COMPARISONS: Final = frozenset({b"ifeq", b"ifne", b"ifdeq", b"ifdne"})
_OF_DIGESTS: Final = frozenset({b"ifdeq", b"ifdne"})
_NEGATED: Final = frozenset({b"ifne", b"ifdne"})
_DIGEST_CHARACTERS: Final = 16


def _digest_of(value: bytes) -> bytes:
    return xxhash.xxh3_64_hexdigest(value).encode()


def is_met(comparison: bytes, operand: bytes, value: bytes | None) -> bool:
    """Return whether one of the `COMPARISONS` holds for a value. A missing key equals nothing."""
    if value is None:
        is_equal = False
    elif comparison not in _OF_DIGESTS:
        is_equal = value == operand
    elif len(operand) == _DIGEST_CHARACTERS:
        is_equal = _digest_of(value) == operand.lower()
    else:
        raise CommandError(f"must be exactly {_DIGEST_CHARACTERS} hexadecimal characters")
    return is_equal != (comparison in _NEGATED)


def digest(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    value = keyspace.string(arguments[1])
    return None if value is None else _digest_of(value)


def delex_accesses(arguments: list[bytes]) -> list[Access]:
    return [(arguments[1], READ | DELETE if len(arguments) > 2 else DELETE, None)]


def delex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    if len(arguments) == 2:
        return int(keyspace.delete(key))
    if len(arguments) != 4:
        raise arity_error("delex")
    record = keyspace.get(key)
    if record is None:
        return 0
    if record.kind is not Kind.STRING:
        raise CommandError("Key should be of string type if conditions are specified")
    comparison = arguments[2].lower()
    if comparison not in COMPARISONS:
        raise CommandError("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE")
    if not is_met(comparison, arguments[3], keyspace.string(key)):
        return 0
    return int(keyspace.delete(key))
