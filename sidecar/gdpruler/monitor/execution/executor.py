"""Runs one command inside a transaction: has its keys granted, calls its handler, and deals with a failure.

A command that raises has changed nothing, with two exceptions that Redis has too. A script keeps what it
wrote before it failed, unless it was stopped or must be sent again. A blocking read of a stream keeps its
note of the entries that it passed over.
"""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.commands.arguments import database
from gdpruler.commands.spec import Command
from gdpruler.commands.table import lookup
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.replies import OK, Reply
from gdpruler.errors import Aborted, CommandError, Denied, GdprulerError, IntegrityError, Unavailable
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.grants import Granter
from gdpruler.monitor.execution.invocation import Invocation
from gdpruler.monitor.execution.items.collections import ItemCollections
from gdpruler.monitor.execution.keyspace import GrantedKeyspace
from gdpruler.monitor.execution.services import Services
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.monitor.messaging.caches import Tracker

# Answers a command that only a connection can answer, where a script may call it.
AskConnection = Callable[[Command, list[bytes]], Reply]


class Executor:
    def __init__(self, transaction: Transaction, services: Services) -> None:
        self.transaction = transaction
        self._ask_connection: AskConnection | None = None
        self._services = services
        self._granter = Granter(transaction, services)
        self._keyspace = GrantedKeyspace(transaction, services, self._granter, self._call)
        self._for_scripts: Executor | None = None  # a script's own keyspace must outlast what it calls

    def attach_connection(self, ask_connection: AskConnection) -> None:
        self._ask_connection = ask_connection

    def missing_values(self, db: int, command: Command, arguments: list[bytes]) -> NotLoaded | None:
        """Return what to load before `run`. Without this, `run` would raise the same, but only half way."""
        if not command.needs_value or len(arguments) > command.simple_arguments:
            return None
        return self.transaction.missing_values(db, arguments[command.simple_keys])

    def run(
        self,
        caller: Caller,
        db: int,
        command: Command,
        arguments: list[bytes],
        operation: str = "",
        pinning: Pinning | None = None,
    ) -> Reply:
        """Authorize and execute a command. `operation` is its name in the audit log, if that is another."""
        handler = command.handler
        assert handler is not None
        transaction = self.transaction
        invocation = Invocation(caller, db, command, operation or command.name, pinning, transaction.mark())
        self._keyspace.enter(invocation)
        try:
            self._granter.grant_keys(invocation, arguments)
            reply = handler(self._keyspace, arguments)
        except NotLoaded as miss:
            self._take_back_for_loading(invocation, miss, arguments)
            raise
        except BaseException as error:
            self._take_back(invocation, error)
            raise
        transaction.count_allowed_command()
        if command.rule.writes:
            self._services.recorder.count_change()
        tracker = transaction.announcements.tracker
        if tracker is not None and tracker.remembers and command.is_cacheable:
            self._remember_keys(invocation, tracker)
        return reply

    def is_hidden(self, key: bytes) -> bool:
        """Return whether a key of the last command counted as missing only because it was denied."""
        return self._keyspace.is_hidden(key)

    def exists(self, key: bytes) -> bool:
        """Return whether a key of the last command exists, as far as its caller may know."""
        return self._keyspace.get(key) is not None

    def items_for(self, caller: Caller, operation: str) -> ItemCollections:
        """Return what opens collections with items for a bulk read."""
        return self._keyspace.items_for(caller, operation, None)

    def _remember_keys(self, invocation: Invocation, tracker: Tracker) -> None:
        """Note that the client may now cache the command's keys, and must hear when they change."""
        for key, grant in invocation.grants.items():
            assert isinstance(key, bytes)
            self._services.notifier.caches.remember(tracker, key, grant is not None and grant.record.exists)

    def _take_back_for_loading(self, invocation: Invocation, miss: NotLoaded, arguments: list[bytes]) -> None:
        """Undo a command that has met missing data. Raise if that data has already failed to load."""
        transaction = self.transaction
        transaction.roll_back(invocation.savepoint)
        failure = transaction.failure_of(miss)
        if failure is None:
            command = invocation.command
            if not command.has_single_key:  # its further keys can come with the same trip
                miss.wanted.extend([(invocation.db, key, None) for key in command.keys(arguments)])
            return
        if isinstance(failure, IntegrityError):
            db, name, _ = miss.wanted[0]
            failure = self._granter.report_damage(invocation, transaction.record(invocation.caller, db, name))
        self._take_back(invocation, failure)
        raise failure from None

    def _take_back(self, invocation: Invocation, error: BaseException) -> None:
        """Undo a command that has failed, and correct what the audit log has of it."""
        command = invocation.command
        if not _keeps_changes(command, error):
            self.transaction.roll_back(invocation.savepoint)
        if not isinstance(error, (Denied, WouldBlock, IntegrityError)):
            self.transaction.count_allowed_command()  # even an error can tell something of a value
        elif not command.calls:
            self._services.recorder.retract(invocation.savepoint.log, keep_denials=True)

    def _call(self, script: Invocation, arguments: list[bytes], read_only: bool) -> Reply:
        """Run a command that a script or SORT calls, in the same transaction."""
        command = lookup(arguments)
        if command.name == "select":
            script.select(database(arguments[1]))
            return OK
        if command.handler is None:
            if self._ask_connection is None:
                raise CommandError(f"{command.name} needs a connection")
            return self._ask_connection(command, arguments)
        if read_only and command.writes:
            raise CommandError("Write commands are not allowed from read-only scripts.")
        transaction = self.transaction
        if self._for_scripts is None:
            self._for_scripts = Executor(transaction, self._services)
        transaction.guard.enter_script()
        try:
            return self._for_scripts.run(script.caller, script.db, command, arguments)
        except WouldBlock as blocked:
            return blocked.without_waiting
        finally:
            transaction.guard.leave_script()
            transaction.allowance.compact(transaction.undo, script.savepoint.undo)


def _keeps_changes(command: Command, error: BaseException) -> bool:
    if isinstance(error, WouldBlock):
        return error.keeps_changes
    is_script = command.calls and not command.moves
    # After TRYAGAIN a client sends the script again, so the writes that it has made would be made twice.
    return is_script and isinstance(error, GdprulerError) and not isinstance(error, (Aborted, Unavailable))
