"""Applies a handler's writes to the records that its command was granted."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.spec import DELETE, WRITE
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError
from gdpruler.monitor.execution.invocation import Grant, Invocation
from gdpruler.monitor.execution.services import Services
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.execution.writing import Write
from gdpruler.monitor.health import DOCUMENTS_FORMAT
from gdpruler.storage.misses import NoRoom
from gdpruler.storage.record import SMALL_VALUE_BYTES, Record

_STRING: Final = Kind.STRING
_STREAM: Final = Kind.STREAM


class Updater:
    def __init__(self, transaction: Transaction, services: Services) -> None:
        self._transaction = transaction
        self._configuration = services.configuration
        self._authorizer = services.authorizer
        self._stamper = services.stamper
        self._catalog = services.store.catalog
        self._capacity = services.store.capacity

    def write(self, invocation: Invocation, grant: Grant, value: Value, expires_at: int | None) -> None:
        """Give a record its new value. With `expires_at`, that replaces the whole value and the TTL."""
        if isinstance(value, bytes):
            kind = _STRING
            if len(value) > SMALL_VALUE_BYTES or len(value) > self._configuration.value_limit:
                self._admit_large(len(value))
        else:
            kind = value.kind
            value.use_undo_log(self._transaction.undo)
        if self._capacity.is_full and grant.rights & WRITE:
            raise self._no_room(0)

        record = grant.record
        if not keeps_terms(invocation, record):
            self._write_and_stamp(invocation, grant, value, kind, expires_at)
            return
        if kind is not record.kind or (expires_at is not None and expires_at != record.expires_at):
            self._change_kind_and_ttl(record, kind, expires_at)
        # Taking elements away extends no retention.
        self._transaction.overwrite(record, value, 0 if grant.rights & WRITE else record.written)

    def require_deletable(self, invocation: Invocation, grant: Grant) -> None:
        """Decide on a write that empties its key. Only a DataPolicy's own rule tells that from a write."""
        record = grant.record
        policy = record.terms.policy
        if grant.rights & DELETE or policy is None or not policy.rules:
            return
        caller = invocation.caller
        decision = self._authorizer.decide(caller, DELETE, record, self._transaction.now)
        if not decision.allowed:
            raise self._authorizer.deny(caller, invocation.operation, decision, record, record.digest)

    def _write_and_stamp(
        self, invocation: Invocation, grant: Grant, value: Value, kind: Kind, expires_at: int | None
    ) -> None:
        """Write a value that may give the record another owner or other terms."""
        transaction = self._transaction
        record = grant.record
        if kind is _STREAM:
            transaction.require_upgraded("a stream")
        is_new = not record.exists
        # A key that is missing but has an entry has expired or been erased, and is yet to be deleted.
        replaced = None if record.is_in_working_set else self._catalog.entry(record.db, record.name)

        self._change_kind_and_ttl(record, kind, expires_at)
        record.set_value(value, record.written)
        sources = invocation.sources()
        if sources is None or not grant.rights & WRITE:
            sources = []
        elif record in sources:
            sources.remove(record)
        is_whole = expires_at is not None
        write = Write(
            invocation.caller, invocation.operation, transaction.now, invocation.savepoint.log, is_whole
        )
        policy = record.terms.policy
        if policy is not None and policy.declared_max_age:
            transaction.require_upgraded("a write under maxAge", DOCUMENTS_FORMAT)
        # Those who may hear of the record under its next owner need not be those who could read it.
        before = None
        if not is_new and policy is not None and policy.has_people_in_value:
            before = transaction.announcements.remember(record)
        self._stamper.stamp(write, record, grant.rights, sources, invocation.pinning)
        if (
            before is not None
            and isinstance(before.subject.id, bytes)
            and before.subject.id != record.subject.id
        ):
            transaction.announcements.handed_over(before, record)
        if record.terms.consent.is_shared:
            transaction.require_upgraded("a record with co-owners", DOCUMENTS_FORMAT)
        if is_new:
            transaction.announcements.created(record, replaced)

    def _change_kind_and_ttl(self, record: Record, kind: Kind, expires_at: int | None) -> None:
        self._transaction.change(record)
        record.set_kind(kind)
        if expires_at is not None:
            record.set_ttl(expires_at)

    def _admit_large(self, size: int) -> None:
        limit = self._configuration.value_limit
        if size > limit:
            raise CommandError(f"a value has at most {limit} bytes")
        if not self._capacity.fits(size):
            raise self._no_room(size)
        self._transaction.allowance.take(size)

    def _no_room(self, size: int) -> Exception:
        """Return what makes the command wait for eviction, or the refusal if eviction cannot help."""
        if self._capacity.request_room(size):
            return NoRoom()
        return self._capacity.refusal()


def keeps_terms(invocation: Invocation, record: Record) -> bool:
    """Return whether a write leaves the record's owner and terms as they are, as most writes do."""
    return (
        record.exists
        and record.terms.outlast_writes
        and not record.is_damaged
        and invocation.pinning is None
        and not invocation.command.moves
    )
