"""Plans and authorizes a command: finds its keys in the command table, and has each one decided."""

from __future__ import annotations

from gdpruler.commands.spec import READ
from gdpruler.errors import Denied, IntegrityError
from gdpruler.monitor.authorizer import CALLERS_FAULTS, MISSING, READ_OWN_ITEMS
from gdpruler.monitor.execution.invocation import Grant, Invocation
from gdpruler.monitor.execution.services import Services
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.recorder import INTEGRITY
from gdpruler.storage.record import Record
from gdpruler.storage.records.sealing import damaged


class Granter:
    def __init__(self, transaction: Transaction, services: Services) -> None:
        self._transaction = transaction
        self._authorizer = services.authorizer
        self._recorder = services.recorder
        self._listing = services.listing

    def grant_keys(self, invocation: Invocation, arguments: list[bytes]) -> None:
        """Fill in the invocation's grants, or raise the denial."""
        command = invocation.command
        if len(arguments) > command.simple_arguments:
            self._grant_each_its_own(invocation, arguments)
            return
        # In most commands, all keys lie at fixed positions and need the same rights.
        rights = command.simple_rights
        grants = invocation.grants
        for key in arguments[command.simple_keys]:
            if key not in grants:
                grants[key] = self._grant(invocation, invocation.db, key, rights, rights == READ)

    def _grant_each_its_own(self, invocation: Invocation, arguments: list[bytes]) -> None:
        needed: dict[tuple[int, bytes], int] = {}
        only_reads = True
        for key, rights, other_db in invocation.command.accesses(arguments):
            db = invocation.db if other_db is None else other_db
            needed[db, key] = needed.get((db, key), 0) | rights
            only_reads = only_reads and rights == READ
        for (db, key), rights in needed.items():
            grant = self._grant(invocation, db, key, rights, only_reads)
            invocation.grants[invocation.place(key, db)] = grant
        if invocation.command.lists_keys:
            self._transaction.use_index()
            self._listing.permit(invocation.caller, invocation.operation, invocation.db)

    def _grant(
        self, invocation: Invocation, db: int, key: bytes, rights: int, only_reads: bool
    ) -> Grant | None:
        """Have one key decided and logged. Return None for a denial that makes the key count as missing."""
        caller = invocation.caller
        record = self._transaction.record(caller, db, key)
        asked = rights
        if record.itemized and rights == READ and caller.owner is not None and record.lists_owners:
            asked = READ_OWN_ITEMS
        if not record.exists:
            asked |= MISSING  # the rest is decided if the key is written, when its owner is known
        try:
            self._authorizer.require(
                caller, invocation.operation, asked, record, record.digest, self._transaction.now
            )
        except Denied as denial:
            is_miss = only_reads and caller.identity.misses_on_deny and denial.reason not in CALLERS_FAULTS
            if is_miss or invocation.command.hides_denied:
                return None
            raise
        if record.is_damaged and rights & READ:
            raise self.report_damage(invocation, record)
        return Grant(record, rights)

    def report_damage(self, invocation: Invocation, record: Record) -> IntegrityError:
        """Log that a record has failed its check, and return the error for the client."""
        self._recorder.note_record(invocation.caller, invocation.operation, INTEGRITY, record, record.digest)
        return damaged()
