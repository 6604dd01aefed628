"""MULTI, EXEC and WATCH."""

from __future__ import annotations

from dataclasses import replace
from types import CoroutineType
from typing import Any

from gdpruler import limits
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock
from gdpruler.datatypes.replies import NULL_ARRAY, OK, Reply, Status
from gdpruler.errors import CommandError, GdprulerError, Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.drafts import Overdrawn
from gdpruler.monitor.execution.queries import SINGLE
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.resp import answers, gdpr
from gdpruler.resp.client import Answer, Client, Later

Queue = list[tuple[Command, list[bytes]]]

QUEUED = Status("QUEUED")
_SETTINGS = ("gdpr.as", "gdpr.purpose", "select", "unwatch")
_ARGUMENT_OVERHEAD = 64


class Misplaced(CommandError):
    """As in Redis, this error does not spoil the open transaction."""


def enqueue(client: Client, command: Command, arguments: list[bytes]) -> Reply:
    assert client.queue is not None
    if command.name in ("auth", "hello"):
        raise CommandError("Command not allowed inside a transaction")
    client.queued_bytes += sum(map(len, arguments)) + _ARGUMENT_OVERHEAD * len(arguments)
    most = client.monitor.core.value_limit + limits.REQUEST_SLACK_BYTES
    if client.queued_bytes > most:
        client.queue.clear()
        raise CommandError(f"a transaction queues at most {most} bytes")
    # Were one of these to fail in EXEC, the commands after it would run with other rights than were meant.
    if command.name in ("gdpr.as", "gdpr.purpose"):
        gdpr.SETTERS[command.name](client.signed_in.fork(), arguments)
    client.queue.append((command, arguments))
    return QUEUED


def _multi(client: Client, transaction: Transaction, arguments: list[bytes]) -> Reply:
    if client.queue is not None:
        raise Misplaced("MULTI calls can not be nested")
    client.queue = []
    return OK


def _discard(client: Client, transaction: Transaction, arguments: list[bytes]) -> Reply:
    if client.queue is None:
        raise Misplaced("DISCARD without MULTI")
    client.end_multi()
    return OK


def _visible(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return [keyspace.get(key) is not None for key in arguments[1:]]


_WATCH = replace(COMMANDS[b"watch"], handler=_visible)


def _watch(client: Client, transaction: Transaction, arguments: list[bytes]) -> Reply:
    if client.queue is not None:
        raise Misplaced("WATCH inside MULTI is not allowed")
    if len(client.watched) + len(arguments) > limits.WATCHED_KEYS:
        raise CommandError(f"a connection watches at most {limits.WATCHED_KEYS} keys")
    visible: Any = transaction.run(client.signed_in.caller, client.db, _WATCH, arguments)
    for key, exists in zip(arguments[1:], visible, strict=True):
        if exists == transaction.drafts[client.db, key].exists:  # a hidden record's changes stay hidden
            client.watched.setdefault((client.db, key), exists)
            transaction.core.observe(client.db, key, client.touch)
    return OK


def _exec(client: Client, transaction: Transaction, arguments: list[bytes]) -> Reply | Later:
    queue, is_spoilt = client.queue, client.queue_is_spoilt
    if queue is None:
        raise Misplaced("EXEC without MULTI")
    is_broken = client.watch_is_broken or _one_has_expired(client, transaction)
    client.end_multi()
    if is_spoilt:
        raise CommandError("Transaction discarded because of previous errors.", "EXECABORT")
    if is_broken:
        return NULL_ARRAY
    store_wide = [_is_store_wide(client, *queued) for queued in queue if queued[0].name not in _SETTINGS]
    if any(store_wide):
        if not all(store_wide):
            raise CommandError(
                "a transaction cannot mix store-wide operations with other commands", "EXECABORT"
            )
        return _in_turn(client, queue)
    session = client.signed_in
    acting_for = session.acting_for
    client.is_in_exec = True
    try:
        return [_queued(client, transaction, *queued) for queued in queue]
    finally:
        client.is_in_exec = False
        _restore(session, acting_for)


def _queued(
    client: Client, transaction: Transaction, command: Command, arguments: list[bytes]
) -> Reply | Later:
    try:
        if command.calls and transaction.core.clock.now() - transaction.now > limits.SCRIPT_SECONDS * 1e6:
            raise Overdrawn(f"a transaction starts no script after {limits.SCRIPT_SECONDS} seconds")
        reply = answers.run(client, transaction, command, arguments, atomic=True)
        if isinstance(reply, bytes):
            transaction.held.add(len(reply))
        return reply
    except WouldBlock as blocked:
        return blocked.without_waiting
    except GdprulerError as error:
        if isinstance(error, Unavailable | Overdrawn) or command.name in gdpr.SETTERS:
            raise  # nothing is committed
        return error


async def _in_turn(client: Client, queue: Queue) -> Reply:
    """Store-wide operations yield to other clients, so all that MULTI gives them is the scope of GDPR.AS."""
    session, replies = client.signed_in, []
    acting_for = session.acting_for
    try:
        for queued in queue:
            reply = _queued(client, client.monitor.transaction(), *queued)
            try:
                replies.append(await reply if isinstance(reply, CoroutineType) else reply)
            except GdprulerError as error:
                replies.append(error)
    finally:
        _restore(session, acting_for)
    return replies


def _restore(session: Session, acting_for: bytes | None) -> None:
    if session.acting_for != acting_for:
        session.acting_for, session.cached = acting_for, None


def _is_store_wide(client: Client, command: Command, arguments: list[bytes]) -> bool:
    if command.name != "gdpr.query":
        return command.name in gdpr.STORE_WIDE or command.name in ("flushdb", "flushall")
    try:
        return client.monitor.parse(arguments[1]).operation not in SINGLE
    except CommandError:
        return False


def _one_has_expired(client: Client, transaction: Transaction) -> bool:
    entries = (transaction.core.table.find(*place) for place, existed in client.watched.items() if existed)
    return any(entry is None or not entry.is_live(entry.terms, transaction.now) for entry in entries)


CONTROLS: dict[str, Answer] = {"multi": _multi, "exec": _exec, "discard": _discard, "watch": _watch}
