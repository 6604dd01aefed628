"""One connection's replies, from the moment they are made until they may be written to its socket.

A command runs in memory, so its reply exists before the engine has its writes and before the audit log has
its entries. A client must not see such a reply, since a crash could still undo what it says. Each reply
therefore passes two gates, and only `Outbox._write` leads to the socket:

1. The engine. A reply comes with the number of the newest commit that its command wrote to or read from.
   It is pending until the engine has acknowledged that commit. Commits are acknowledged in order, so that
   covers all earlier ones. If the commit fails, the reply waits for the verdict on it. It stands if the
   engine has the commit after all, and becomes TRYAGAIN if the engine does not.
2. The audit log. With `Strict` durability, or while the log lags by more than a crash may lose, a reply is
   pending until all entries so far are on disk. If they cannot be written, the failure takes its place.

TRYAGAIN says that a command had no effect. Where that is not certain, the connection is closed in the place
of the reply.

RESP matches replies to requests by their order alone, so a reply also waits for all earlier ones. The
replies of one turn pass the gates together.
"""

from __future__ import annotations

import asyncio
from functools import partial

from gdpruler.errors import GdprulerError, OutcomeUnknown
from gdpruler.monitor.monitor import Acknowledgements, CommitVerdict, LogDurability
from gdpruler.resp.batch import Served, TurnBatch
from gdpruler.resp.encoding import encode


class PendingTurn:
    """The replies of one turn, while they wait at a gate."""

    def __init__(
        self, outbox: Outbox, replies: list[bytes], commits: dict[int, int], has_pushes: bool, is_logged: bool
    ) -> None:
        self.replies = replies
        self.has_pushes = has_pushes
        # False if the log was out of order during the turn. Monitored requests were refused then, so the
        # turn has no entries to wait for.
        self.is_logged = is_logged
        self.awaits_engine = True
        self.ends_connection = False  # after its replies
        self._outbox = outbox
        self._commits = commits

    def engine_answered(self, failure: GdprulerError | None) -> None:
        """Take the outcome of the newest commit that any of the replies rests on."""
        if failure is None:
            self.awaits_engine = False
            self._outbox.pass_engine_gate()
        else:
            self._await_verdict(self._outbox.verdict)

    def _await_verdict(self, verdict: CommitVerdict) -> None:
        if any(verdict.awaits(commit) for commit in self._commits.values()):
            verdict.when_announced(partial(self._follow_verdict, verdict))
        else:
            self._follow_verdict(verdict)

    def _follow_verdict(self, verdict: CommitVerdict) -> None:
        for position, commit in list(self._commits.items()):
            failure = verdict.outcome_of(commit)
            if isinstance(failure, OutcomeUnknown):
                self._end_before(position)
                break
            if failure is not None:
                self.replies[position] = encode(failure, 2)
                del self._commits[position]
        self.engine_answered(None)

    def _end_before(self, position: int) -> None:
        del self.replies[position:]
        self.ends_connection = True

    def log_answered(self, failure: GdprulerError | None) -> None:
        if failure is not None:
            self.replies = [encode(failure, 2)] * len(self.replies)
            if self._commits:  # the engine has what may be their writes
                self._end_before(min(self._commits))
        self._outbox.pass_log_gate(self, failure is not None)


class Outbox:
    def __init__(
        self,
        acknowledgements: Acknowledgements,
        log: LogDurability,
        batch: TurnBatch,
        connection: Served,
        transport: asyncio.Transport,
    ) -> None:
        self._acknowledgements = acknowledgements
        self._log = log
        self._batch = batch
        self._connection = connection
        self._transport = transport
        # The turn under way. `_commits` has, by position, the commit of each reply that rests on one.
        self.turn_bytes = 0
        self._replies: list[bytes] = []
        self._commits: dict[int, int] = {}
        self._newest_commit = 0
        self._has_pushes = False
        # Earlier turns whose replies have not left: how many in all, and those at each gate, oldest first.
        self.pending_turns = 0
        self._at_engine_gate: list[PendingTurn] = []
        self._turns_at_log_gate = 0
        self._resumes_connection = False

    def add(self, reply: bytes, commit: int) -> None:
        """Add a reply to the turn under way. `commit` is 0 if all that it rests on is stored already."""
        if commit:
            self._commits[len(self._replies)] = commit
            if commit > self._newest_commit:
                self._newest_commit = commit
        self._replies.append(reply)
        self.turn_bytes += len(reply)

    def add_pushes(self, pushes: bytes) -> None:
        """Add messages or invalidations, which answer no request, to the turn under way."""
        self._replies.append(pushes)
        self._has_pushes = True

    def end_turn(self) -> None:
        """Send the turn's replies as soon as they may leave.

        It must be called before the loop runs anything else, while the commits' outcomes are yet to come.
        """
        replies = self._replies
        if not replies:
            return
        has_pushes = self._has_pushes
        self._replies = []
        self._has_pushes = False
        self.turn_bytes = 0
        if self._newest_commit == 0 and self.pending_turns == 0 and not self._log.delays_replies():
            self._write(replies)  # both gates are open
            return
        turn = PendingTurn(self, replies, self._commits, has_pushes, self._log.is_writable())
        awaited = self._newest_commit
        self._commits = {}
        self._newest_commit = 0
        self.pending_turns += 1
        self._at_engine_gate.append(turn)
        self._acknowledgements.when_acknowledged(awaited, turn.engine_answered)

    def resume_after_next_write(self) -> None:
        """Give the connection another turn when a pending one has left."""
        self._resumes_connection = True

    @property
    def verdict(self) -> CommitVerdict:
        """The verdict on the failure that is being announced."""
        return self._acknowledgements.verdict

    def pass_engine_gate(self) -> None:
        """Move the oldest turns on to the log's gate, as far as the engine has answered for them."""
        waiting = self._at_engine_gate
        while waiting and not waiting[0].awaits_engine:
            turn = waiting.pop(0)
            # The log calls back in the order of the calls, so joining the others there keeps the order.
            if self._turns_at_log_gate or (turn.is_logged and self._log.delays_replies()):
                self._turns_at_log_gate += 1
                self._log.when_durable(turn.log_answered)
            else:
                self._release(turn)

    def pass_log_gate(self, turn: PendingTurn, has_failed: bool) -> None:
        self._turns_at_log_gate -= 1
        if has_failed and turn.has_pushes:
            # No error can take the place of a push, since the client would take it for the next reply.
            self._transport.abort()
        self._release(turn)

    def _release(self, turn: PendingTurn) -> None:
        self.pending_turns -= 1
        self._write(turn.replies)
        if turn.ends_connection:
            self._batch.flush()
            self._transport.close()
        if self._resumes_connection:
            self._resumes_connection = False
            self._connection.serve_soon()

    def _write(self, replies: list[bytes]) -> None:
        # A pipeline's replies go at once, so that its client can work while the other connections are served.
        if len(replies) == 1:
            self._batch.write(self._transport, replies[0], True)
        else:
            self._batch.write(self._transport, b"".join(replies), False)
