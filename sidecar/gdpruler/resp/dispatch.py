"""Runs one request the general way, and sees that it gets exactly one reply."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from types import CoroutineType

from gdpruler.bugs import log_bug
from gdpruler.cluster.slots.local import SlotNotReady
from gdpruler.commands.table import lookup
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import GdprulerError
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.resp import answers, cluster, multi
from gdpruler.resp.blocking import Blocked
from gdpruler.resp.client import Client, Later
from gdpruler.resp.encoding import encode
from gdpruler.resp.outbox import Outbox

_BEFORE_SIGN_IN = ("auth", "hello", "quit", "reset")
_HELD_RETRY_SECONDS = 0.02


class Dispatcher:
    def __init__(self, client: Client, outbox: Outbox, on_free: Callable[[], None]) -> None:
        self._client = client
        self._monitor = client.monitor
        self._outbox = outbox
        self._on_free = on_free
        self._protocol = client.protocol
        self._node = client.server.node
        self._timer: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None

    def handle(self, arguments: list[bytes]) -> None:
        transaction, reply = self._attempt(arguments)
        if isinstance(reply, WouldBlock):
            client = self._client
            retry, give_up = partial(self._retry, arguments), partial(self._unblock, None, reply.on_timeout)
            client.is_busy, client.blocked = (
                True,
                Blocked(self._monitor.core, client.db, reply, retry, give_up),
            )
            self._flush_earlier()
        elif isinstance(reply, SlotNotReady):
            self._client.is_busy = True
            self._soon(self._handle_held, arguments)
            self._flush_earlier()
        elif isinstance(reply, CoroutineType):
            self._client.is_busy = True
            self._task = asyncio.create_task(self._await(reply))
            self._flush_earlier()
        else:
            self._reply(transaction, reply)  # type: ignore[arg-type]

    def refuse(self, error: GdprulerError) -> None:
        self._client.queue_is_spoilt = self._client.queue is not None
        self._reply(None, error)

    def abandon(self) -> None:
        client = self._client
        client.end_multi()
        if self._timer is not None:
            self._timer.cancel()
        if client.blocked is not None:
            client.blocked.end()
            client.blocked = None

    def _attempt(self, arguments: list[bytes]) -> tuple[Transaction | None, Reply | Later | WouldBlock]:
        client, transaction = self._client, self._monitor.transaction()
        try:
            command = lookup(arguments)
            if command.name not in _BEFORE_SIGN_IN:
                client.signed_in.check()
            if self._node and (forwarded := cluster.route(self._node, client, command, arguments)):
                return None, forwarded
            if command.name in multi.CONTROLS:
                return transaction, multi.CONTROLS[command.name](client, transaction, arguments)
            if client.queue is not None and command.name not in ("quit", "reset"):
                return None, multi.enqueue(client, command, arguments)
            return transaction, answers.run(client, transaction, command, arguments)
        except WouldBlock as blocked:
            return None, blocked
        except (multi.Misplaced, SlotNotReady) as error:
            return None, error
        except GdprulerError as error:
            client.queue_is_spoilt = client.queue is not None
            return None if arguments[0].lower() == b"exec" else transaction, error
        except Exception as error:
            client.queue_is_spoilt = client.queue is not None
            return None, log_bug(error)

    def _reply(self, transaction: Transaction | None, reply: Reply) -> None:
        client, outbox = self._client, self._outbox
        if client.protocol != self._protocol:  # replies that are still owed use the old protocol's nil
            self._protocol = client.protocol
            self._monitor.core.store.engine.after(self._set_nil, encode(None, client.protocol))
        (transaction or self._monitor.transaction()).commit(outbox.committed, encode(reply, client.protocol))

    def _set_nil(self, nil: bytes, _: object) -> None:
        self._outbox.nil = nil

    def _flush_earlier(self) -> None:
        self._monitor.core.store.engine.after(lambda outbox, _: outbox.flush(), self._outbox)

    async def _await(self, later: Later) -> None:
        try:
            reply = await later
        except GdprulerError as error:
            reply = error
        except Exception as error:
            reply = log_bug(error)
        self._free(None, reply)

    def _soon(self, again: Callable[[list[bytes]], None], arguments: list[bytes]) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_HELD_RETRY_SECONDS, again, arguments)

    def _handle_held(self, arguments: list[bytes]) -> None:
        self._client.is_busy = False
        self._outbox.may_be_logged |= self._monitor.log.writable
        self.handle(arguments)
        self._on_free()

    def _retry(self, arguments: list[bytes]) -> None:
        transaction, reply = self._attempt(arguments)
        if isinstance(reply, SlotNotReady):
            self._soon(self._retry, arguments)
            return
        # As in Redis, a key that turns into another type leaves the client waiting.
        became_other_type = getattr(reply, "code", "") == "WRONGTYPE" and not lookup(arguments).moves
        if not isinstance(reply, WouldBlock) and not became_other_type:
            self._unblock(transaction, reply)  # type: ignore[arg-type]

    def _unblock(self, transaction: Transaction | None, reply: Reply) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._client.blocked is not None:
            self._client.blocked.end()
            self._client.blocked = None
        self._free(transaction, reply)

    def _free(self, transaction: Transaction | None, reply: Reply) -> None:
        self._client.is_busy = False
        self._outbox.may_be_logged |= self._monitor.log.writable
        self._reply(transaction, reply)
        self._on_free()
