"""The shape of one row of the command table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntFlag
from typing import NamedTuple

from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply


class Right(IntFlag):
    READ = 1
    WRITE = 2
    DELETE = 4


class Access(NamedTuple):
    key: bytes
    rights: Right
    db: int | None = None  # None: the connection's


Handler = Callable[[Keyspace, list[bytes]], Reply]


@dataclass(frozen=True)
class Command:
    name: str  # lower case
    arity: int  # as in Redis: the name counts, and -n means at least n
    # Every key that these arguments touch. May raise CommandError.
    accesses: Callable[[list[bytes]], list[Access]]
    # Gets all the arguments, the name first. None: the connection answers it (HELLO, MULTI, GDPR.*, ...).
    handler: Handler | None
    # Data flows from the keys with READ into the keys with WRITE. A source that also changes (RENAME,
    # LMOVE) has READ | DELETE; DELETE lets a handler remove elements too.
    moves: bool = False
    # A key that the caller may not read counts as missing (MGET, EXISTS).
    hides_denied: bool = False
    # Lists keys (KEYS, SCAN, DBSIZE, RANDOMKEY).
    lists_keys: bool = False
