"""Runs one request, and sees that it gets exactly one reply: at once, or after what it has to wait for.

A transaction never waits. A request that cannot be answered yet ends its attempt, and the connection is
*busy*: its later requests wait behind it, while other connections go on. There are four such cases.

- `NotLoaded`: data is not at hand. The attempt is undone, and made again once the data is loaded.
- `SlotNotReady`: the key's slot is moving. The attempt is made again a moment later.
- `WouldBlock`: a blocking command has found nothing. It is tried again whenever one of its keys is written.
- `Later`: the work yields to other clients. It runs as a task, whose result is the reply.

A script cannot yield, and may keep the loop for seconds. After a slow one the connection *rests*, and takes
no request. One turn of the loop would not do for the others, since a sign-in, a load and a commit each take
several.

Every reply goes to the outbox together with the commit that `Transaction.finish` says it rests on.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Final

from gdpruler.bugs import log_bug
from gdpruler.cluster.slots.local import SlotNotReady
from gdpruler.commands.spec import READ, Command
from gdpruler.commands.table import COMMANDS, lookup
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError, GdprulerError, OutcomeUnknown
from gdpruler.monitor.monitor import BlockedClient, Caller, Wakeup
from gdpruler.resp import answers, cluster, multi, pubsub, routing
from gdpruler.resp.batch import Served
from gdpruler.resp.client import Client, Later
from gdpruler.resp.encoding import encode
from gdpruler.resp.outbox import Outbox
from gdpruler.resp.parser import Parser

_BEFORE_SIGN_IN: Final = frozenset({"auth", "hello", "quit", "reset"})
_NEVER_QUEUED: Final = frozenset({"quit", "reset"})
_SLOT_RETRY_SECONDS: Final = 0.02
# The loop cannot set a timer for any time whatever.
_LONGEST_BLOCK_SECONDS: Final = 1e9
_LOOKAHEAD_REQUESTS: Final = 128
# A request that keeps the loop for longer than this is followed by a rest, of this share of its time.
_SLOW_SECONDS: Final = 0.1
_REST_SHARE: Final = 0.5
_EXEC: Final = COMMANDS[b"exec"]

# A miss is common, and returning it costs less than raising it.
Outcome = Reply | Later | NotLoaded


class Dispatcher(BlockedClient):
    def __init__(self, client: Client, connection: Served, parser: Parser, outbox: Outbox) -> None:
        self.is_busy = False
        self.is_resting = False
        self._client = client
        self._connection = connection
        self._parser = parser
        self._outbox = outbox
        self._executor = client.executor
        self._transaction = client.transaction
        self._server = client.server
        # The request that waits, and the one that has waited and is to be tried in the next turn.
        self._waiting: list[bytes] | None = None
        self._to_retry: list[bytes] | None = None
        self._blocked_on: list[tuple[int, bytes]] = []
        self._timers: list[asyncio.TimerHandle] = []
        # For a blocked request that the mere passing of time can satisfy.
        self._retry_timer: asyncio.TimerHandle | None = None
        self._has_met_other_type = False
        # The loop keeps only a weak reference to a task.
        self._task: asyncio.Task[None] | None = None
        self._on_loaded: Callable[[None], None] = self._retry  # bound once, and not for each miss
        client.executor.attach_connection(self._answer_for_script)

    def begin_turn(self) -> list[bytes] | None:
        """Begin a turn of the connection. Return the request that it must try first, if one has waited."""
        self._transaction.begin()
        arguments = self._to_retry
        if arguments is None or self.is_resting:
            return None
        self._to_retry = None
        return arguments

    def answer(self, arguments: list[bytes]) -> bool:
        """Run a request, and add its reply to the outbox. Return False if it has to wait instead."""
        try:
            reply = self._run(arguments)
        except NotLoaded as miss:
            reply = miss.with_traceback(None)
        except SlotNotReady:
            self._wait_for_slot(arguments)
            return False
        except WouldBlock as blocked:
            self._block(arguments, blocked.with_traceback(None))
            return False
        except Exception as error:
            reply = self._error_reply(error)
        if isinstance(reply, NotLoaded):
            self._wait_for_load(arguments, reply)
            return False
        if isinstance(reply, Later):
            self._start_task(reply)
            return False
        self._outbox.add(encode(reply, self._client.protocol), self._transaction.finish())
        return True

    def refuse(self, error: GdprulerError) -> None:
        """Reply to a request that could not be parsed."""
        self._client.spoil_multi()
        self._outbox.add(encode(error, self._client.protocol), 0)

    def abandon(self) -> None:
        """Give up what waits, since the connection is closed. A task runs to its end."""
        self._to_retry = None
        self._client.end_multi()
        self._stop_waiting()
        self._transaction.release()

    # Running a request.

    def _run(self, arguments: list[bytes]) -> Outcome:
        client = self._client
        command = lookup(arguments)
        if command.calls or command is _EXEC:
            return self._run_timed(command, arguments)
        session = client.session
        if command.on_keys and session is not None and client.queue is None and client.is_plain:
            return self._run_on_keys(session.current_caller(), command, arguments)
        return self._route(command, arguments)

    def _run_timed(self, command: Command, arguments: list[bytes]) -> Outcome:
        """Run a request that may have a script in it, and begin a rest if it is slow."""
        began = monotonic()
        try:
            return self._route(command, arguments)
        finally:
            seconds = monotonic() - began
            if seconds > _SLOW_SECONDS:
                self.is_resting = True
                self._server.loop.call_later(seconds * _REST_SHARE, self._end_rest)

    def _end_rest(self) -> None:
        self.is_resting = False
        self._connection.serve_soon()

    def _run_on_keys(self, caller: Caller, command: Command, arguments: list[bytes]) -> Reply | NotLoaded:
        """Run a command, unless it is plain beforehand that its values must be loaded first."""
        db = self._client.db
        if command.needs_value:
            miss = self._executor.missing_values(db, command, arguments)
            if miss is not None:
                return miss
        return self._executor.run(caller, db, command, arguments)

    def _route(self, command: Command, arguments: list[bytes]) -> Outcome:
        """Run a request that depends on the state of the connection, or on where its keys are."""
        client = self._client
        was_asking = client.routing.is_asking
        if command.name not in _BEFORE_SIGN_IN:
            client.signed_in.check()
        if client.protocol == 2 and client.subscription_count:
            pong = pubsub.while_subscribed(command, arguments)
            if pong is not None:
                return pong
        node = self._server.node
        if node is not None:
            forwarded = routing.route(node, client, command, arguments)
            if forwarded is not None:
                return forwarded
        try:
            reply = self._run_here(command, arguments)
        except NotLoaded as miss:
            reply = miss.with_traceback(None)
        except BaseException:
            self._end_caching_choice(command)
            raise
        if isinstance(reply, NotLoaded):
            # ASKING and CLIENT CACHING still count for the next attempt.
            client.routing.set_asking(was_asking)
        else:
            self._end_caching_choice(command)
        return reply

    def _run_here(self, command: Command, arguments: list[bytes]) -> Outcome:
        client = self._client
        if command.on_keys and client.queue is None:
            return self._run_on_keys(client.caller(), command, arguments)
        control = multi.CONTROLS.get(command.name)
        if control is not None:
            return control(client, arguments)
        if client.queue is not None and command.name not in _NEVER_QUEUED:
            return multi.enqueue(client, client.queue, command, arguments)
        return answers.run(client, command, arguments)

    def _end_caching_choice(self, command: Command) -> None:
        client = self._client
        if client.tracking is not None and client.queue is None and command.name != "client":
            client.tracking.choose(False)

    def _answer_for_script(self, command: Command, arguments: list[bytes]) -> Reply:
        if command.name == "wait":
            return cluster.wait_without_blocking(arguments)
        reply = answers.run(self._client, command, arguments)
        assert not isinstance(reply, Later), "a script may call only what is answered at once"
        return reply

    def _error_reply(self, error: Exception) -> GdprulerError:
        if not isinstance(error, multi.Misplaced):
            self._client.spoil_multi()
        if isinstance(error, GdprulerError):
            # Its frames refer to it in turn, and would have to wait for the cycle collector.
            return error.with_traceback(None)
        self._transaction.roll_back()
        return log_bug(error)

    # Waiting for a load or a slot.

    def _wait_for_load(self, arguments: list[bytes], miss: NotLoaded) -> None:
        self._start_waiting(arguments)
        if not self._parser.is_empty:
            self._look_ahead(miss)
        self._transaction.wait(miss, self._on_loaded)

    def _look_ahead(self, miss: NotLoaded) -> None:
        """Have what the next requests will read loaded with the same trip to the engine."""
        db = self._client.db
        for arguments in self._parser.upcoming(_LOOKAHEAD_REQUESTS):
            try:
                command = lookup(arguments)
            except CommandError:
                continue
            if command.needs_value or command.simple_rights & READ:
                for key in arguments[command.simple_keys]:
                    miss.wanted.append((db, key, None))

    def _wait_for_slot(self, arguments: list[bytes]) -> None:
        self._start_waiting(arguments)
        self._transaction.finish()
        self._timers.append(self._server.loop.call_later(_SLOT_RETRY_SECONDS, self._retry, None))

    def _retry(self, _: None) -> None:
        arguments = self._waiting
        if arguments is not None:
            self._stop_waiting()
            self._to_retry = arguments
            self._server.batch.add(self._connection)

    # Blocking.

    def _block(self, arguments: list[bytes], blocked: WouldBlock) -> None:
        client = self._client
        self._start_waiting(blocked.retry or arguments)
        self._transaction.finish()
        client.set_blocked(True)
        # It stays registered between attempts, and so keeps its place among the clients of each key.
        self._blocked_on = [(client.db, key) for key in blocked.keys]
        for place in self._blocked_on:
            self._server.subscriptions.block(place, self)
        if blocked.seconds:
            seconds = min(blocked.seconds, _LONGEST_BLOCK_SECONDS)
            self._timers.append(self._server.loop.call_later(seconds, self._reply_late, blocked.on_timeout))
        self._has_met_other_type = False
        self._retry_after(blocked.retry_seconds)

    def _retry_after(self, seconds: float) -> None:
        """Have the blocked request tried again after so long, and not before. With 0, time plays no part."""
        if self._retry_timer is not None:
            self._retry_timer.cancel()
            self._retry_timer = None
        if seconds:
            self._retry_timer = self._server.loop.call_later(
                min(seconds, _LONGEST_BLOCK_SECONDS),
                self._server.subscriptions.retry_blocked,
                self._blocked_on,
            )

    def attempt(self) -> Wakeup:
        """Try the blocked request again. It is decided afresh, since rights may have changed meanwhile."""
        arguments = self._waiting
        assert arguments is not None
        self._transaction.begin()
        try:
            reply = self._run(arguments)
        except NotLoaded as miss:
            reply = miss.with_traceback(None)
        except SlotNotReady:
            self._transaction.finish()
            self._wake_again_soon()
            return Wakeup.NEXT
        except WouldBlock as blocked:
            return self._stay_blocked(blocked.with_traceback(None))
        except Exception as error:
            reply = self._error_reply(error)
        if isinstance(reply, NotLoaded):
            self._transaction.wait(reply, self._server.subscriptions.resume_blocked)
            return Wakeup.LOADING
        assert not isinstance(reply, Later)
        if isinstance(reply, GdprulerError) and reply.code == "WRONGTYPE" and _outwaits_other_type(arguments):
            self._has_met_other_type = True
            self._transaction.finish()
        else:
            self._conclude(reply)
        return Wakeup.NEXT

    def _stay_blocked(self, blocked: WouldBlock) -> Wakeup:
        # Items that are hidden from this client may be another's to take. A stream's readers take none.
        # If the key has had another type, a group's reader may be waiting behind, and must hear of its end.
        others_may_succeed = bool(blocked.retry) or self._has_met_other_type or self._some_key_exists()
        self._retry_after(blocked.retry_seconds)
        if blocked.retry:
            self._waiting = blocked.retry
        self._transaction.finish()
        return Wakeup.NEXT if others_may_succeed else Wakeup.EMPTY

    def _some_key_exists(self) -> bool:
        return any(self._transaction.exists(db, key) for db, key in self._blocked_on)

    def _wake_again_soon(self) -> None:
        keys = {key for _, key in self._blocked_on}
        self._timers.append(
            self._server.loop.call_later(_SLOT_RETRY_SECONDS, self._server.subscriptions.wake, keys)
        )

    # Work that yields.

    def _start_task(self, later: Later) -> None:
        self.is_busy = True
        self._transaction.finish()
        self._task = self._server.loop.create_task(self._reply_when_done(later))

    async def _reply_when_done(self, later: Later) -> None:
        reply: Reply
        try:
            reply = await later.work
        except OutcomeUnknown:
            self._client.quit()  # the earlier replies leave, and then the connection is closed
            self._stop_waiting()
            self._connection.serve_soon()
            return
        except GdprulerError as error:
            reply = error
        except Exception as error:
            reply = log_bug(error)
        self._reply_late(reply)

    # The beginning and the end of a wait.

    def _start_waiting(self, arguments: list[bytes]) -> None:
        self.is_busy = True
        self._waiting = arguments

    def _reply_late(self, reply: Reply) -> None:
        self._transaction.begin()
        self._conclude(reply)

    def _conclude(self, reply: Reply) -> None:
        """Send the reply of the request that has waited, and let the connection go on."""
        self._stop_waiting()
        self._outbox.add(encode(reply, self._client.protocol), self._transaction.finish())
        self._outbox.end_turn()
        self._connection.serve_soon()

    def _stop_waiting(self) -> None:
        self.is_busy = False
        self._waiting = None
        if self._client.is_blocked:
            self._client.set_blocked(False)
            self._retry_after(0.0)
            while self._blocked_on:
                self._server.subscriptions.unblock(self._blocked_on.pop(), self)
        while self._timers:
            self._timers.pop().cancel()


def _outwaits_other_type(arguments: list[bytes]) -> bool:
    """Return whether a blocked request goes on waiting when its key turns into another type, as in Redis.

    A move does not, since it may be its target that has changed. Nor does a group read, whose group has gone.
    """
    command = lookup(arguments)
    return not command.moves and command.name != "xreadgroup"
