"""Keeps the data in a Redis for one connection of one enforcer.

Two things must never happen: two enforcers serve the same data, or a write on a connection that was given up
lands after its successor has looked at the data.

The *lease* is a key that says who has the data. It changes only by compare-and-set, and never has the same
value twice. Each write is a script that does nothing unless the lease is as the write before it left it. So
taking the lease stops every earlier connection, and a Redis that has lost a write refuses the next. Another
enforcer may take a lease that has stood still for `ABANDONED_SECONDS` on its own clock. The lease has no TTL,
since a full Redis could then evict it.

Where Redis allows CLIENT, the connection also has a *name*:

- The name ends with the process, so a successor need not wait for the lease to stand still.
- A successor can end the connection. So writes skip the script, which costs Redis more work, unless a
  proxy is known to stand in between. The lease then says that it is *unchecked*.
- Release 0.2.0 knows only names. So does a node of a Redis Cluster, where a script cannot span slots.
"""

from __future__ import annotations

import secrets
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from gdpruler.errors import StartError, Unavailable
from gdpruler.redis_info import parse_pairs
from gdpruler.storage.engines.interface import Callback
from gdpruler.storage.engines.redis_connection import RedisConnection
from gdpruler.storage.engines.redis_wire import LEASE_KEY, LEASE_LOST, EncodedCommands, checked_write

# A live enforcer keeps asking. One that is silent for this long has lost its machine or its network.
ABANDONED_SECONDS = 15
_FORMAT = "1"
_UNUSED_CLIENT_ID = (1 << 63) - 1
_IN_USE = "another enforcer is using this Redis"
_BY_HAND = f"if no enforcer is running, delete the key {LEASE_KEY.decode()}"


class InUse(StartError):
    """Another enforcer has claimed the data."""


class LeaseNotOver(Unavailable):
    """Another enforcer's lease stands still, but has not done so for long enough."""


class EngineLease(NamedTuple):
    run: str
    step: int  # rises with every change that this run sends
    is_named: bool
    is_checked: bool
    process_id: str  # the `run_id` of the Redis on which it was taken

    def pack(self) -> bytes:
        flags = f"{self.is_named:d} {self.is_checked:d}"
        return f"{_FORMAT} {self.run} {self.step} {flags} {self.process_id}".encode()

    @classmethod
    def unpack(cls, value: bytes) -> EngineLease:
        match value.decode(errors="replace").split(" ", 5):
            case [version, run, step, named, checked, process_id] if version == _FORMAT and step.isdecimal():
                return cls(run, int(step), named == "1", checked == "1", process_id)
        raise StartError(f"the lease in this Redis is damaged, or is from a later release: {_BY_HAND}")


class RedisClaim:
    def __init__(self, db: int) -> None:
        self.is_checked = False  # whether writes must go through `send_write`
        self.setbacks = 0  # how often Redis was found to lack a checked write that it had acknowledged
        self._name_prefix = f"gdpruler-{db}-"
        self._run = secrets.token_hex(8)
        self._lease: EngineLease | None = None  # as the last write that was sent leaves it
        self._sent_step = 0
        self._acknowledged_step = 0
        self._watched = b""  # another enforcer's lease
        self._watched_since = 0.0

    async def take_node(self, connection: RedisConnection) -> None:
        """Claim a node of a Redis Cluster, or raise InUse."""
        if not await self._take_name(connection):
            raise StartError(
                "this Redis has cluster mode on and refuses CLIENT SETNAME, ID, LIST or KILL, so nothing "
                "could keep a second enforcer out: allow them, or turn cluster mode off"
            )

    async def take(self, connection: RedisConnection, process_id: str, *, is_proxied: bool) -> None:
        """Claim a Redis with cluster mode off. Raise InUse or LeaseNotOver if another enforcer has it."""
        is_named = await self._take_name(connection)
        found: bytes = await connection.require("GET", LEASE_KEY) or b""
        if found:
            self._require_free(found, process_id, is_named=is_named)
        if self.is_checked and not self._has_all_writes(found):
            self.setbacks += 1
        self._sent_step += 1
        lease = EngineLease(self._run, self._sent_step, is_named, is_proxied or not is_named, process_id)
        await _require_write(connection, checked_write({LEASE_KEY: lease.pack()}, [], True, found))
        self._lease = lease
        self._acknowledged_step = lease.step
        self.is_checked = lease.is_checked

    async def release(self, connection: RedisConnection) -> None:
        """Give up the lease after every write so far, so that a successor need not wait."""
        if self._lease is not None:
            await _require_write(connection, checked_write({}, [LEASE_KEY], False, self._lease.pack()))

    # Checked writes.

    def send_write(
        self,
        connection: RedisConnection,
        puts: dict[bytes, bytes],
        deletes: Sequence[bytes],
        is_full: bool,
        callback: Callback,
    ) -> None:
        """Send a write that is made only if this connection still has the lease, and that renews it."""
        commands = EncodedCommands()
        commands.add_script(self._next_write(puts, deletes, is_full))
        step = self._sent_step

        def answered(replies: Any) -> None:
            if not isinstance(replies, Unavailable):
                self._acknowledged_step = step
            callback(replies)

        connection.send_encoded(commands, answered, True)

    def renew(self, connection: RedisConnection) -> None:
        """Show that this enforcer is alive. If the lease is lost, the connection ends."""
        if self.is_checked:
            self.send_write(connection, {}, [], True, lambda replies: None)

    async def require_write(self, connection: RedisConnection, puts: dict[bytes, bytes]) -> None:
        """Make a checked write as a step of setting up, also if Redis is full."""
        await _require_write(connection, self._next_write(puts, [], True))

    def _next_write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], is_full: bool) -> list[bytes]:
        assert self._lease is not None
        expected = self._lease.pack()
        self._sent_step += 1
        self._lease = self._lease._replace(step=self._sent_step)
        return checked_write(puts | {LEASE_KEY: self._lease.pack()}, deletes, is_full, expected)

    def _has_all_writes(self, found: bytes) -> bool:
        if not found:
            return False
        lease = EngineLease.unpack(found)
        return lease.run == self._run and lease.step >= self._acknowledged_step

    # Earlier claims.

    def _require_free(self, found: bytes, process_id: str, *, is_named: bool) -> None:
        """Raise unless the lease that was found may be taken."""
        lease = EngineLease.unpack(found)
        if lease.is_named and is_named:
            return  # its connection has ended
        if not lease.is_checked and lease.process_id == process_id:
            raise InUse(
                f"{_IN_USE}, or did not stop cleanly. Only CLIENT SETNAME, ID, LIST and KILL can tell: "
                f"allow them, or, {_BY_HAND}"
            )
        if lease.run != self._run:
            self._require_abandoned(found)

    def _require_abandoned(self, found: bytes) -> None:
        if found != self._watched:
            self._watched = found
            self._watched_since = time.monotonic()
            raise InUse(_IN_USE)
        if time.monotonic() - self._watched_since < ABANDONED_SECONDS:
            raise LeaseNotOver(
                f"waiting up to {ABANDONED_SECONDS} seconds for another enforcer's lease to end"
            )

    async def _take_name(self, connection: RedisConnection) -> bool:
        """Name the connection, and end those of earlier claims. Return whether Redis allows all of that."""
        own_name = self._name_prefix + self._run
        has_name = await connection.attempt("CLIENT", "SETNAME", own_name) is not None
        own_id = await connection.attempt("CLIENT", "ID")
        listing = await connection.attempt("CLIENT", "LIST")
        clients = [parse_pairs(line) for line in (listing or b"").decode(errors="replace").splitlines()]
        claims = [client for client in clients if client.get("name", "").startswith(self._name_prefix)]
        others = [client for client in claims if client["name"] != own_name]
        if any(int(client["idle"]) < ABANDONED_SECONDS for client in others):
            raise InUse(_IN_USE)
        may_kill = await connection.attempt("CLIENT", "KILL", "ID", _UNUSED_CLIENT_ID) is not None
        if others and not may_kill:
            raise InUse(f"{_IN_USE}, or has left a connection: allow CLIENT KILL")
        is_named = has_name and own_id is not None and listing is not None and may_kill
        # Also an earlier connection of our own: what is still in its buffers must not land later.
        for client in claims if is_named else others:
            if client["id"] != str(own_id):
                await connection.require("CLIENT", "KILL", "ID", client["id"])
        return is_named


async def _require_write(connection: RedisConnection, words: list[bytes]) -> None:
    try:
        await connection.require("EVAL", *words)
    except StartError as error:
        if LEASE_LOST in str(error):
            raise InUse(_IN_USE) from None
        raise
