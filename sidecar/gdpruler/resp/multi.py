"""MULTI, EXEC and WATCH.

EXEC runs the queue in one transaction, so nothing else runs in between. If a queued command misses data,
the whole EXEC is undone and run again, the connection's settings included. `GDPR.AS` and `GDPR.PURPOSE` in
a queue last only until its end, whereas `SELECT` stays, as in Redis.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Final

from gdpruler import limits
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock
from gdpruler.datatypes.parts import NotLoaded, gathered
from gdpruler.datatypes.replies import NULL_ARRAY, OK, Reply, Status
from gdpruler.errors import CommandError, GdprulerError, OutcomeUnknown, Unavailable
from gdpruler.monitor.monitor import SINGLE, Session, SessionSettings, TransactionTooLarge
from gdpruler.resp import answers, gdpr, pubsub
from gdpruler.resp.client import Answer, Client, Later, MultiQueue, Request

QUEUED: Final = Status("QUEUED")
_NOT_IN_TRANSACTION: Final = frozenset({"auth", "hello", *pubsub.ANSWERS})
# These may stand beside store-wide operations, and beside other commands.
_SETTINGS: Final = frozenset({"gdpr.as", "gdpr.purpose", "select", "unwatch"})
_STORE_WIDE: Final = frozenset({"flushdb", "flushall", *gdpr.STORE_WIDE})
# What one queued argument costs in memory beyond its bytes.
_ARGUMENT_OVERHEAD_BYTES: Final = 64


class Misplaced(CommandError):
    """A command of this file is out of place. As in Redis, that does not spoil the open transaction."""


def enqueue(client: Client, queue: MultiQueue, command: Command, arguments: list[bytes]) -> Reply:
    if command.name in _NOT_IN_TRANSACTION:
        raise CommandError("Command not allowed inside a transaction")
    if command.subcommands:
        command.subcommands.parse(arguments)
    size = sum(map(len, arguments)) + _ARGUMENT_OVERHEAD_BYTES * len(arguments)
    queue.reserve(size, client.server.commands.value_limit() + limits.REQUEST_SLACK_BYTES)
    # Were one of these to fail in EXEC, the commands after it would run with other rights than were meant.
    setter = gdpr.SETTERS.get(command.name)
    if setter is not None:
        setter(client.signed_in.fork(), arguments)
    queue.add(Request(command, arguments))
    return QUEUED


def _multi(client: Client, arguments: list[bytes]) -> Reply:
    if client.queue is not None:
        raise Misplaced("MULTI calls can not be nested")
    client.begin_multi()
    return OK


def _discard(client: Client, arguments: list[bytes]) -> Reply:
    if client.queue is None:
        raise Misplaced("DISCARD without MULTI")
    client.end_multi()
    return OK


def _do_nothing(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return None


# Running this has the keys of a WATCH decided and logged, as those of any command are.
_WATCH: Final = replace(COMMANDS[b"watch"], handler=_do_nothing)


def _watch(client: Client, arguments: list[bytes]) -> Reply:
    if client.queue is not None:
        raise Misplaced("WATCH inside MULTI is not allowed")
    if len(client.watch.existed) + len(arguments) > limits.WATCHED_KEYS:
        raise CommandError(f"a connection watches at most {limits.WATCHED_KEYS} keys")
    executor = client.executor
    executor.run(client.caller(), client.db, _WATCH, arguments)
    for key in arguments[1:]:
        if not executor.is_hidden(key):  # a hidden record's changes stay hidden
            client.server.subscriptions.watch(client.watch, (client.db, key), executor.exists(key))
    return OK


def _exec(client: Client, arguments: list[bytes]) -> Reply | Later:
    if client.queue is None:
        raise Misplaced("EXEC without MULTI")
    try:
        reply = _run_queue(client, client.queue)
    except NotLoaded:  # it is run again, and needs its queue for that
        raise
    except BaseException:
        client.transaction.roll_back()
        client.end_multi()
        raise
    client.end_multi()
    return reply


def _run_queue(client: Client, queue: MultiQueue) -> Reply | Later:
    if queue.is_spoilt:
        raise CommandError("Transaction discarded because of previous errors.", "EXECABORT")
    if client.watch.is_broken or _watched_key_has_expired(client):
        # This reply tells of another client's write, which the engine may not have yet.
        client.transaction.await_everything()
        return NULL_ARRAY
    are_store_wide = [
        _is_store_wide(client, request) for request in queue.requests if request.command.name not in _SETTINGS
    ]
    if not any(are_store_wide):
        return _run_atomically(client, queue.requests)
    if not all(are_store_wide):
        raise CommandError("a transaction cannot mix store-wide operations with other commands", "EXECABORT")
    return Later(_run_in_turn(client, queue.requests))


def _run_atomically(client: Client, requests: list[Request]) -> Reply:
    session = client.signed_in
    before = session.save()
    client.set_in_exec(True)
    try:
        return gathered(map(partial(_run_queued, client), requests))
    except NotLoaded:
        client.select(before.db)
        raise
    finally:
        client.set_in_exec(False)
        _restore_all_but_database(session, before)


async def _run_in_turn(client: Client, requests: list[Request]) -> Reply:
    """Run store-wide operations. They yield to other clients, so MULTI only scopes their settings."""
    session = client.signed_in
    before = session.save()
    replies: list[Reply] = []
    try:
        for request in requests:
            reply = _run_queued(client, request)
            replies.append(await _result_of(reply) if isinstance(reply, Later) else reply)
    finally:
        _restore_all_but_database(session, before)
    return replies


async def _result_of(later: Later) -> Reply:
    try:
        return await later.work
    except OutcomeUnknown:
        raise
    except GdprulerError as error:
        return error


def _run_queued(client: Client, request: Request) -> Reply | Later:
    """Run one request of the queue. An error is its reply, unless it must end the whole transaction."""
    command = request.command
    try:
        if command.calls:
            _require_time_for_script(client)
        reply = answers.run(client, command, request.arguments)
        client.transaction.count_queued_reply(len(reply) if isinstance(reply, bytes) else 0)
        return reply
    except WouldBlock as blocked:
        return blocked.without_waiting
    except (Unavailable, TransactionTooLarge):
        raise
    except GdprulerError as error:
        if command.name in gdpr.SETTERS:
            raise
        return error


def _require_time_for_script(client: Client) -> None:
    elapsed_microseconds = client.server.status.now() - client.transaction.now
    if elapsed_microseconds > limits.SCRIPT_SECONDS * 1_000_000:
        raise TransactionTooLarge(f"a transaction starts no script after {limits.SCRIPT_SECONDS} seconds")


def _restore_all_but_database(session: Session, before: SessionSettings) -> None:
    session.restore(SessionSettings(session.db, before.acting_for, before.declared))


def _is_store_wide(client: Client, request: Request) -> bool:
    if request.command.name != "gdpr.query":
        return request.command.name in _STORE_WIDE
    try:
        return client.signed_in.parse_query(request.arguments[1]).operation not in SINGLE
    except CommandError:
        return False  # running it gives that error


def _watched_key_has_expired(client: Client) -> bool:
    for (db, key), existed in client.watch.existed.items():
        if existed and not client.transaction.exists(db, key):
            return True
        client.transaction.require_fields_swept(db, key)  # which breaks the watch if one has expired
    return False


CONTROLS: Final[dict[str, Answer]] = {"multi": _multi, "exec": _exec, "discard": _discard, "watch": _watch}
