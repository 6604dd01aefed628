"""HyperLogLog commands."""

from __future__ import annotations

from gdpruler.datatypes.hyperloglog import EMPTY, encode, estimate, registers_of, union, with_elements
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import OK, Reply


def pfadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    before = keyspace.string(arguments[1])
    after = with_elements(EMPTY if before is None else before, arguments[2:])
    if after is not before:
        keyspace.update(arguments[1], after, "pfadd")
    return int(after is not before)


def _union(keyspace: Keyspace, keys: list[bytes]) -> bytes:
    each = []
    for key in dict.fromkeys(keys):
        value = keyspace.string(key)
        if value is not None:
            each.append(registers_of(value))
    return union(each)


def pfcount(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return estimate(_union(keyspace, arguments[1:]))


def pfmerge(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    keyspace.update(arguments[1], encode(_union(keyspace, arguments[1:])), "pfadd")
    return OK
