"""What a command handler sees of the store."""

from __future__ import annotations

from collections.abc import Iterator
from random import Random
from typing import Protocol

from mypy_extensions import mypyc_attr

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.values import AnyCollection as AnyCollection
from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError


def wrong_type() -> CommandError:
    return CommandError("Operation against a key holding the wrong kind of value", "WRONGTYPE")


class KeyInfo(Protocol):
    """What is known of a key without its value."""

    @property
    def kind(self) -> Kind: ...

    @property
    def expires_at(self) -> int:
        """The Redis TTL as Unix milliseconds, or 0 for none."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Keyspace:
    """The keys of one command. The monitor's executor implements it, and so does a stand-in for tests.

    The request has been decided before its handler runs. A handler reaches only the keys that the command
    table names, and its changes are kept only if it returns. It may be run more than once, so it must have no
    effect but through the keyspace.
    """

    def __init__(self) -> None:
        self.db = 0

    @property
    def now(self) -> int:
        """Unix milliseconds, fixed for a whole transaction."""
        raise NotImplementedError

    @property
    def value_limit(self) -> int:
        """The most bytes that a string may have."""
        raise NotImplementedError

    @property
    def random(self) -> Random:
        """It draws the same numbers when a command is run again, or draws would favour what is loaded."""
        raise NotImplementedError

    def note_ttl(self, expires_at: int, is_relative: bool) -> None:
        """Say whether a TTL was counted from `now`. If so, it is moved should that time prove wrong."""

    # Reading

    def get(self, key: bytes, db: int | None = None) -> KeyInfo | None:
        raise NotImplementedError

    def string(self, key: bytes) -> bytes | None:
        raise NotImplementedError

    def collection(self, key: bytes, kind: type[AnyCollection]) -> AnyCollection:
        """Return the key's own value, or a new and empty one. `kind` is an interface, such as `Hash`.

        If the items have owners or ages, it returns a view that shows only what the caller may read.
        """
        raise NotImplementedError

    # Writing

    def replace(self, key: bytes, value: Value, event: str, expires_at: int = 0) -> None:
        """Write the whole value, and raise that keyspace event. An empty collection deletes the key."""
        raise NotImplementedError

    def update(self, key: bytes, value: Value, event: str) -> None:
        """Write part of a value, or create it. The TTL is kept. With no event, it breaks no WATCH."""
        raise NotImplementedError

    def amend(self, key: bytes, value: Collection) -> None:
        """Store what is kept beside the items, such as a stream's groups. It is no write for retention."""
        raise NotImplementedError

    def notify(self, key: bytes, event: str) -> None:
        """Raise a further keyspace event, and let the clients that are blocked on the key try again."""
        raise NotImplementedError

    def delete(self, key: bytes) -> bool:
        """Delete a key, and return whether anything has gone."""
        raise NotImplementedError

    def expire(self, key: bytes, expires_at: int) -> None:
        """Set the TTL of a key that exists, or remove it with 0. It is no write for retention."""
        raise NotImplementedError

    def with_lifetimes(self, key: bytes, fields: Hash) -> Hash:
        """Return the key's hash in a form whose fields can be given lifetimes, to use instead of `fields`."""
        raise NotImplementedError

    def retime(self, key: bytes, fields: Hash, event: str, ended: dict[bytes, bytes]) -> None:
        """Store a hash in which only lifetimes have changed. It is no write for retention.

        `ended` has the fields that the handler has removed because their new lifetime is over already.
        """
        raise NotImplementedError

    def copy(self, source: bytes, target: bytes, db: int | None = None, *, moves: bool = False) -> None:
        """Replace `target` with the value, TTL and pins of `source`, which exists. `moves` deletes that."""
        raise NotImplementedError

    # Listing the keys that the caller may read

    def scan(self, cursor: int, pattern: bytes | None, count: int) -> tuple[int, list[tuple[bytes, Kind]]]:
        """Return the next cursor or 0, and some keys with their types."""
        raise NotImplementedError

    def keys(self, pattern: bytes | None = None) -> Iterator[bytes]:
        raise NotImplementedError

    def random_key(self) -> bytes | None:
        raise NotImplementedError

    # Messages

    def publish(self, channel: bytes, message: bytes, sharded: bool) -> int:
        """Send a message once the transaction is committed. Return how many subscribers may have it."""
        raise NotImplementedError

    def channels(self, among: list[bytes] | None, *, sharded: bool) -> dict[bytes, int]:
        """Return the channels that the caller may read, each with its number of subscribers."""
        raise NotImplementedError

    def patterns(self) -> int:
        """Return how many patterns are subscribed to."""
        raise NotImplementedError

    # Other commands

    def call(self, arguments: list[bytes], *, read_only: bool = False) -> Reply:
        """Decide and run another command in this transaction, as a script does. It raises `GdprulerError`.

        That command's changes stay even if the calling handler then fails, unless it fails with `Aborted`.
        """
        raise NotImplementedError


class WouldBlock(Exception):
    """A blocking command has found nothing. It is run again when one of `keys` is written."""

    def __init__(
        self,
        keys: list[bytes],
        seconds: float,
        on_timeout: Reply,
        *,
        moving: bool = False,
        retry: list[bytes] | None = None,
        retry_seconds: float = 0.0,
        keeps_changes: bool = False,
    ) -> None:
        self.keys = keys
        self.seconds = seconds  # 0 waits for ever
        self.on_timeout = on_timeout
        # Inside MULTI nothing waits, and there BLMOVE gives the nil of LMOVE.
        self.without_waiting = None if moving else on_timeout
        # The request for the next attempt, if it differs from this one.
        self.retry = retry
        # After so long it is tried again even if no key was written. With 0, it is not.
        self.retry_seconds = retry_seconds
        # What it has changed stays, as when a group has passed over entries that are hidden from it.
        self.keeps_changes = keeps_changes
