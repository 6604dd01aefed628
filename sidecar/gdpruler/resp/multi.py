"""MULTI, EXEC and WATCH."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import starmap
from types import CoroutineType

from gdpruler import limits
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.parts import NotLoaded, gathered
from gdpruler.datatypes.replies import NULL_ARRAY, OK, Reply, Status
from gdpruler.errors import CommandError, GdprulerError, Unavailable
from gdpruler.monitor.monitor import SINGLE, TransactionTooLarge
from gdpruler.resp import answers, gdpr, pubsub
from gdpruler.resp.client import Answer, Client, Later

Queue = list[tuple[Command, list[bytes]]]

QUEUED = Status("QUEUED")
_SETTINGS = ("gdpr.as", "gdpr.purpose", "select", "unwatch")
_ARGUMENT_OVERHEAD = 64


class Misplaced(CommandError):
    """As in Redis, this error does not spoil the open transaction."""


def enqueue(client: Client, command: Command, arguments: list[bytes]) -> Reply:
    assert client.queue is not None
    if command.name in ("auth", "hello", *pubsub.ANSWERS):
        raise CommandError("Command not allowed inside a transaction")
    if command.subcommands:
        command.subcommands.parse(arguments)
    client.queued_bytes += sum(map(len, arguments)) + _ARGUMENT_OVERHEAD * len(arguments)
    most = client.monitor.configuration.value_limit + limits.REQUEST_SLACK_BYTES
    if client.queued_bytes > most:
        client.queue.clear()
        raise CommandError(f"a transaction queues at most {most} bytes")
    # Were one of these to fail in EXEC, the commands after it would run with other rights than were meant.
    if command.name in ("gdpr.as", "gdpr.purpose"):
        gdpr.SETTERS[command.name](client.signed_in.fork(), arguments)
    client.queue.append((command, arguments))
    return QUEUED


def _multi(client: Client, arguments: list[bytes]) -> Reply:
    if client.queue is not None:
        raise Misplaced("MULTI calls can not be nested")
    client.queue = []
    return OK


def _discard(client: Client, arguments: list[bytes]) -> Reply:
    if client.queue is None:
        raise Misplaced("DISCARD without MULTI")
    client.end_multi()
    return OK


_WATCH = replace(COMMANDS[b"watch"], handler=lambda keyspace, arguments: None)


def _watch(client: Client, arguments: list[bytes]) -> Reply:
    if client.queue is not None:
        raise Misplaced("WATCH inside MULTI is not allowed")
    if len(client.watched) + len(arguments) > limits.WATCHED_KEYS:
        raise CommandError(f"a connection watches at most {limits.WATCHED_KEYS} keys")
    executor = client.executor
    executor.run(client.signed_in.caller, client.db, _WATCH, arguments)
    for key in arguments[1:]:
        if not executor.is_hidden(key):  # a hidden record's changes stay hidden
            client.watched.setdefault((client.db, key), executor.get(key) is not None)
            client.monitor.watchers.watch((client.db, key), client.touch)
    return OK


def _exec(client: Client, arguments: list[bytes]) -> Reply | Later:
    if client.queue is None:
        raise Misplaced("EXEC without MULTI")
    try:
        reply = _run_queue(client, client.queue)
    except NotLoaded:  # it is run again
        raise
    except BaseException:
        client.transaction.roll_back()
        client.end_multi()
        raise
    client.end_multi()
    return reply


def _run_queue(client: Client, queue: Queue) -> Reply | Later:
    if client.queue_is_spoilt:
        raise CommandError("Transaction discarded because of previous errors.", "EXECABORT")
    if client.watch_is_broken or _one_has_expired(client):
        client.transaction.await_everything()
        return NULL_ARRAY
    store_wide = [_is_store_wide(client, *queued) for queued in queue if queued[0].name not in _SETTINGS]
    if any(store_wide):
        if not all(store_wide):
            raise CommandError(
                "a transaction cannot mix store-wide operations with other commands", "EXECABORT"
            )
        return _in_turn(client, queue)
    session, before = client.signed_in, client.signed_in.settings
    client.is_in_exec = True
    try:
        return gathered(starmap(partial(_queued, client), queue))
    except NotLoaded:
        session.settings, client.db = before, before[0]
        raise
    finally:
        client.is_in_exec = False
        session.settings = session.db, before[1], before[2]


def _queued(client: Client, command: Command, arguments: list[bytes]) -> Reply | Later:
    transaction = client.transaction
    try:
        if command.calls and client.monitor.now() - transaction.now > limits.SCRIPT_SECONDS * 1e6:
            raise TransactionTooLarge(f"a transaction starts no script after {limits.SCRIPT_SECONDS} seconds")
        reply = answers.run(client, command, arguments)
        if isinstance(reply, bytes):
            transaction.hold(len(reply))
        transaction.compact(0)
        return reply
    except WouldBlock as blocked:
        return blocked.without_waiting
    except GdprulerError as error:
        if isinstance(error, Unavailable | TransactionTooLarge) or command.name in gdpr.SETTERS:
            raise  # nothing is committed
        return error


async def _in_turn(client: Client, queue: Queue) -> Reply:
    """Store-wide operations yield to other clients, so all that MULTI gives them is the scope of settings."""
    session, replies = client.signed_in, []
    _, acting_for, declared = session.settings
    try:
        for queued in queue:
            reply = _queued(client, *queued)
            try:
                replies.append(await reply if isinstance(reply, CoroutineType) else reply)
            except GdprulerError as error:
                replies.append(error)
    finally:
        session.settings = session.db, acting_for, declared
    return replies


def _is_store_wide(client: Client, command: Command, arguments: list[bytes]) -> bool:
    if command.name != "gdpr.query":
        return command.name in gdpr.STORE_WIDE or command.name in ("flushdb", "flushall")
    try:
        return client.monitor.parse(arguments[1]).operation not in SINGLE
    except CommandError:
        return False


def _one_has_expired(client: Client) -> bool:
    return any(existed and not client.transaction.exists(*place) for place, existed in client.watched.items())


CONTROLS: dict[str, Answer] = {"multi": _multi, "exec": _exec, "discard": _discard, "watch": _watch}
