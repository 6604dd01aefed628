"""One run of one command: who asks for what, and which keys they were granted."""

from __future__ import annotations

from typing import Final

from mypy_extensions import mypyc_attr

from gdpruler.commands.spec import DELETE, READ, WRITE, Command
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.transaction import Savepoint
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.storage.record import Record

# A key, with its database if that is another than the command's.
Place = bytes | tuple[int, bytes]
_CHANGES: Final = WRITE | DELETE


@mypyc_attr(acyclic=True, free_list_len=1)
class Grant:
    """A key's record, and the rights on it that the authorizer has allowed."""

    __slots__ = ("record", "rights")

    def __init__(self, record: Record, rights: int) -> None:
        self.record = record
        self.rights = rights


@mypyc_attr(acyclic=True, free_list_len=1)
class Invocation:
    __slots__ = ("caller", "command", "db", "grants", "operation", "pinning", "savepoint")

    def __init__(
        self,
        caller: Caller,
        db: int,
        command: Command,
        operation: str,
        pinning: Pinning | None,
        savepoint: Savepoint,
    ) -> None:
        self.caller = caller
        self.db = db
        self.command = command
        self.operation = operation  # its name in the audit log
        self.pinning = pinning  # for a `put` with predicates
        self.savepoint = savepoint  # where it began
        # Every key of the command. None stands for one that was denied, and counts as missing.
        self.grants: dict[Place, Grant | None] = {}

    def select(self, db: int) -> None:
        """Run a script's further calls in that database. Its connection stays where it is."""
        self.db = db

    def place(self, key: bytes, db: int | None) -> Place:
        return key if db is None or db == self.db else (db, key)

    def grant_to_change(self, place: Place) -> Grant:
        grant = self.grants[place]
        if grant is None or not grant.rights & _CHANGES:
            raise self.not_granted()
        return grant

    def sources(self) -> list[Record] | None:
        """Return the records that the command moves data out of, or None if it is no command that moves."""
        if not self.command.moves:
            return None
        return [
            grant.record
            for grant in self.grants.values()
            if grant is not None and grant.rights & READ and grant.record.exists
        ]

    def not_granted(self) -> AssertionError:
        return AssertionError(f"{self.command.name} uses a key in a way that its row does not grant")
