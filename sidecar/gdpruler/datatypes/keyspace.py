"""What a command handler sees of the store.

The monitor implements these. It has decided the request before a handler runs, refuses a key that the
command table did not name, and keeps a handler's changes only if the handler returns.
"""

from __future__ import annotations

from collections.abc import Iterator
from random import Random
from typing import Protocol, TypeVar

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError

AnyCollection = TypeVar("AnyCollection", bound=Collection)


def wrong_type() -> CommandError:
    return CommandError("Operation against a key holding the wrong kind of value", "WRONGTYPE")


class KeyInfo(Protocol):
    """What is known of a key without its value."""

    @property
    def kind(self) -> Kind: ...

    @property
    def expires_at(self) -> int:
        """The Redis TTL in Unix milliseconds, or 0."""


class Keyspace(Protocol):  # SHIM: a plain class, once the executor subclasses it
    db: int

    @property
    def now(self) -> int:
        """Unix milliseconds, fixed for a whole transaction."""

    @property
    def value_limit(self) -> int: ...

    @property
    def random(self) -> Random:
        """Draws the same numbers when a command is run again, or it would favour what is at hand."""

    def get(self, key: bytes, db: int | None = None) -> KeyInfo | None: ...

    def string(self, key: bytes) -> bytes | None: ...

    def collection(self, key: bytes, kind: type[AnyCollection]) -> AnyCollection:
        """The key's own value, or a new and empty one. With items, it shows only what the caller may read."""

    def replace(self, key: bytes, value: Value, event: str, expires_at: int = 0) -> None:
        """Write the whole value, and raise that keyspace event. An empty collection deletes the key."""

    def update(self, key: bytes, value: Value, event: str) -> None:
        """Write part of a value, or create it. The TTL is kept. With no event, it breaks no WATCH."""

    def amend(self, key: bytes, value: Collection) -> None:
        """Store what is kept beside the items, such as a stream's groups. It is no write for retention."""

    def notify(self, key: bytes, event: str) -> None:
        """Raise a further keyspace event, and let the clients that are blocked on the key try again."""

    def delete(self, key: bytes) -> bool: ...

    def expire(self, key: bytes, expires_at: int) -> None:
        """Set the TTL of a key that exists; 0 removes it. This is not a write for retention."""

    def copy(self, source: bytes, target: bytes, db: int | None = None, *, moves: bool = False) -> None:
        """Replace `target` with the value, TTL and pins of `source`, which exists. `moves` deletes that."""

    def scan(self, cursor: int, pattern: bytes | None, count: int) -> tuple[int, list[tuple[bytes, Kind]]]:
        """One step over the keys that the caller may read."""

    def keys(self, pattern: bytes | None = None) -> Iterator[bytes]:
        """The keys that the caller may read."""

    def random_key(self) -> bytes | None: ...

    def publish(self, channel: bytes, message: bytes, sharded: bool) -> int:
        """Returns how many subscribers may have it. It is sent once the transaction is committed."""

    def channels(self, among: list[bytes] | None, *, sharded: bool) -> dict[bytes, int]:
        """Those that the caller may read, each with its number of subscribers."""

    def patterns(self) -> int:
        """How many are subscribed to."""

    def call(self, arguments: list[bytes], *, read_only: bool = False) -> Reply:
        """Decide and run another command in this transaction, as a script does. Raises `GdprulerError`.

        Its changes stay even if the calling handler then fails, unless that is with `Aborted`.
        """


class WouldBlock(Exception):
    """A blocking command found nothing. It is run again when one of `keys` is written."""

    # The request for the next attempt, if that is another.
    retry: list[bytes] | None = None
    # What it has changed stays, as when a group has passed over entries that are hidden from it.
    keeps_changes = False

    def __init__(self, keys: list[bytes], seconds: float, on_timeout: Reply, *, moving: bool = False) -> None:
        self.keys = keys
        self.seconds = seconds  # 0 waits for ever
        self.on_timeout = on_timeout
        # Inside MULTI nothing waits, and there BLMOVE gives the nil of LMOVE.
        self.without_waiting = None if moving else on_timeout
