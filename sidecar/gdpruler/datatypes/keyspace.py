"""What a command handler sees of the store.

The monitor implements these. It has decided the request before a handler runs, refuses a key that the
command table did not name, and keeps a handler's changes only if the handler returns.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from typing import Protocol

from gdpruler.datatypes.replies import Reply


class Kind(IntEnum):
    """Stored in records: never renumber."""

    STRING = 0
    HASH = 1
    SET = 2
    LIST = 3
    ZSET = 4


class Record(Protocol):
    """A string's body is its value. A collection's body is its header, which refers to parts by id."""

    @property
    def kind(self) -> Kind: ...

    @property
    def expires_at(self) -> int:
        """The Redis TTL in Unix milliseconds, or 0."""

    def body(self) -> bytes: ...

    def part(self, part_id: int) -> bytes: ...

    def parts(self, part_ids: list[int]) -> list[bytes]:
        """Several parts in one trip to the engine."""


class Keyspace(Protocol):
    @property
    def now(self) -> int:
        """Unix milliseconds, fixed for a whole transaction."""

    @property
    def db(self) -> int: ...

    @property
    def value_limit(self) -> int: ...

    def get(self, key: bytes, db: int | None = None) -> Record | None: ...

    def replace(self, key: bytes, kind: Kind, body: bytes, expires_at: int = 0) -> None:
        """Write the whole value. Of its parts, only those that this command added are kept."""

    def update(self, key: bytes, kind: Kind, body: bytes) -> None:
        """Write part of a value, or create it. The TTL and the parts not dropped are kept."""

    def add_part(self, key: bytes, content: bytes) -> int:
        """Parts never change, so a fresh id (below 2**63) in a sealed parent also rules out a replay.

        Call `replace` or `update` afterwards, in the same command.
        """

    def drop_part(self, key: bytes, part_id: int) -> None: ...

    def delete(self, key: bytes) -> bool: ...

    def expire(self, key: bytes, expires_at: int) -> None:
        """Set the TTL of a key that exists; 0 removes it. This is not a write for retention."""

    def copy(self, source: bytes, target: bytes, db: int | None = None) -> None:
        """Replace `target` with the value, TTL and pins of `source`, which exists."""

    def scan(self, cursor: int, pattern: bytes | None, count: int) -> tuple[int, list[tuple[bytes, Kind]]]:
        """One step over the keys that the caller may read."""

    def keys(self, pattern: bytes | None = None) -> Iterator[bytes]:
        """The keys that the caller may read."""

    def random_key(self) -> bytes | None: ...

    def call(self, arguments: list[bytes], *, read_only: bool = False) -> Reply:
        """Decide and run another command in this transaction, as a script does. Raises `GdprulerError`.

        Its changes stay even if the calling handler then fails, unless that is with `Aborted`.
        """


class WouldBlock(Exception):
    """A blocking command found nothing. It is run again when one of `keys` is written."""

    def __init__(self, keys: list[bytes], seconds: float, on_timeout: Reply, *, moving: bool = False) -> None:
        self.keys = keys
        self.seconds = seconds  # 0 waits for ever
        self.on_timeout = on_timeout
        # Inside MULTI nothing waits, and there BLMOVE gives the nil of LMOVE.
        self.without_waiting = None if moving else on_timeout
