"""Runs commands against drafts, and commits them as one write.

Nothing else runs between a transaction's first command and its commit, so it is atomic and isolated.
"""

from __future__ import annotations

from typing import Any

from gdpruler import limits
from gdpruler.commands.spec import Command
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import Aborted, CommandError, Denied, GdprulerError
from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.core import INTEGRITY, Core
from gdpruler.monitor.drafts import Damaged, Draft, Holdings
from gdpruler.monitor.execution.keyspace import Place, Scope
from gdpruler.monitor.execution.listing import Listing
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.monitor.requests import Request
from gdpruler.storage.engines.interface import Callback


class Transaction:
    def __init__(self, core: Core, listing: Listing) -> None:
        self.core = core
        self.listing = listing
        self.now = core.clock.now()
        self.drafts: dict[Place, Draft] = {}
        self.held = Holdings(core.value_limit)
        self._used_store = False

    def draft(self, caller: Caller, db: int, name: bytes) -> Draft:
        draft = self.drafts.get((db, name))
        if draft is None:
            draft = self.drafts[db, name] = self._load(caller, db, name)
        return draft

    def changed_names(self, db: int) -> set[bytes]:
        return {draft.name for draft in self.drafts.values() if draft.is_changed and draft.db == db}

    def run(
        self,
        caller: Caller,
        db: int,
        command: Command,
        arguments: list[bytes],
        *,
        operation: str = "",
        pinning: Pinning | None = None,
        parent: Scope | None = None,
    ) -> Reply:
        """A command that raises has changed nothing, but for what a script did before it failed."""
        assert command.handler is not None
        if command.lists_keys:
            self._use_store()
        request = Request(self.core, caller, operation or command.name, self.now)
        scope = Scope(self, request, db, command, pinning)
        try:
            scope.authorize(arguments)
            reply = command.handler(scope, arguments)
        except BaseException as error:
            keeps_calls = isinstance(error, GdprulerError) and not isinstance(error, Aborted)
            if not (keeps_calls and command.calls and not command.moves):
                self.drafts.update(scope.undo)
            if isinstance(error, Damaged):
                request.note(error.draft, request.operation, INTEGRITY)
            elif not isinstance(error, Denied | WouldBlock):
                request.finish()  # even an error can tell something of a value
            raise
        request.finish()
        if parent is not None:
            parent.absorb(scope)
        return reply

    def commit(self, callback: Callback, context: Any) -> None:
        """Calls back in the order of commits, with an `Unavailable` if the replies may not be given."""
        core = self.core
        writes = [draft.as_write() for draft in self.drafts.values() if draft.is_changed]
        if writes:
            core.store.commit(writes, callback, context)
            if core.observers:
                for write in writes:
                    core.changed(write.db, write.name)
        elif self._used_store:
            core.store.engine.after(callback, context)
        else:
            core.store.engine.after(lambda context, _: callback(context, None), context)

    def _use_store(self) -> None:
        self.core.require_serving()
        self._used_store = True

    def _load(self, caller: Caller, db: int, name: bytes) -> Draft:
        core, table = self.core, self.core.table
        if len(name) > limits.KEY_BYTES:
            raise CommandError(f"a key has at most {limits.KEY_BYTES} bytes")
        self._use_store()
        entry = table.find(db, name)
        if entry is not None and entry.is_live(terms := entry.terms, self.now):
            return Draft.of(core, entry, terms, self.held)
        policy, in_key = table.policies.match(name)
        subject = table.subject(in_key or caller.principal)
        address = core.store.addresses.of(db, name)
        draft = Draft(
            core, self.held, db, name, address, policy, subject, core.terms(policy, subject.consent)
        )
        draft.exists = draft.is_damaged = address in table.damaged
        return draft
