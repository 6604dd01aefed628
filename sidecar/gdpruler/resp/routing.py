"""With shards, decides whether a request runs here, waits for its slot, is redirected or is forwarded."""

from __future__ import annotations

import json
import time
from dataclasses import replace
from typing import Final

from gdpruler.cluster.node import ClusterNode
from gdpruler.cluster.slots.local import SLOT_WAIT_SECONDS, SlotNotReady
from gdpruler.commands.introspection import describe
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.monitor import SINGLE
from gdpruler.resp.client import Client, Later, Request, RoutingState
from gdpruler.resp.gdpr import parse_explain
from gdpruler.storage.records.addresses import slot_of

# Any enforcer answers these, so that a client that knows nothing of clusters can use the GDPR commands.
_FORWARDED: Final = frozenset({"gdpr.query", "gdpr.meta", "gdpr.explain"})
_FLUSHES: Final = frozenset({"flushdb", "flushall"})
# redis-py sends a command that it does not know only where its key is. Any node will do for these, so
# COMMAND passes their first argument off as a key.
_WITH_FALSE_KEY: Final = (
    b"gdpr.alias gdpr.consent gdpr.erase gdpr.export gdpr.query gdpr.report gdpr.search gdpr.unalias"
)
# After a request has waited for its slot in vain, the connection's requests are refused at once for so long.
_REFUSING_SECONDS: Final = 1
_NO_SLOT: Final = -1


def _with_first_argument_as_key(command: Command) -> Command:
    return replace(command, rule=command.rule._replace(positions=(1, 1, 1)))


_DESCRIBED_COMMANDS: Final = COMMANDS | {
    name: _with_first_argument_as_key(COMMANDS[name]) for name in _WITH_FALSE_KEY.split()
}


def route(node: ClusterNode, client: Client, command: Command, arguments: list[bytes]) -> Later | None:
    """Return None if the request is to run here and now, or the work that answers it instead.

    It raises the redirection if there is one, and `SlotNotReady` if the request should be tried again soon.
    """
    if client.queue is None:
        if command.name in _FORWARDED:
            return Later(_forward(node, client, command.name, arguments))
        if command.name == "command":
            return Later(_describe_commands(arguments))
    state = client.routing
    is_exec = command.name == "exec"
    try:
        _require_served_here(node, client, _requests_to_run(client, command, arguments))
    except GdprulerError as error:
        if not isinstance(error, SlotNotReady):
            state.end_waiting()
        elif _may_wait(state):
            raise
        if is_exec:
            client.end_multi()
        if client.queue is None:
            state.set_asking(False)
        raise CommandError(str(error), error.code) from None
    state.end_waiting()
    # ASKING counts for one request, or for a whole transaction.
    if is_exec or (client.queue is None and command.name != "multi"):
        state.set_asking(False)
    return None


def _requests_to_run(client: Client, command: Command, arguments: list[bytes]) -> list[Request]:
    queue = client.queue
    if command.name == "exec" and queue is not None and not queue.is_spoilt:
        return queue.requests
    return [Request(command, arguments)]


def _may_wait(state: RoutingState) -> bool:
    """Return whether a request may wait for its slot. Those behind one that has waited in vain may not."""
    now = time.monotonic()
    if not state.waiting_since or now > state.waiting_since + SLOT_WAIT_SECONDS + _REFUSING_SECONDS:
        state.begin_waiting(now)
    return now < state.waiting_since + SLOT_WAIT_SECONDS


def _require_served_here(node: ClusterNode, client: Client, requests: list[Request]) -> None:
    slot = _common_slot(client, requests)
    flushes = False
    lists_keys = False
    for request in requests:
        flushes = flushes or request.command.name in _FLUSHES
        lists_keys = lists_keys or request.command.lists_keys
    if flushes and node.state.topology.me.follows:
        raise CommandError("You can't write against a read only replica.", "READONLY")
    if slot != _NO_SLOT:
        node.slots.check(slot, asking=client.routing.is_asking)
    elif flushes or lists_keys:
        node.slots.check_listing()


def _common_slot(client: Client, requests: list[Request]) -> int:
    common = _NO_SLOT
    for request in requests:
        for key in _keys_of(client, request):
            slot = slot_of(key)
            if common not in (_NO_SLOT, slot):
                raise CommandError("Keys in request don't hash to the same slot", "CROSSSLOT")
            common = slot
    return common


def _keys_of(client: Client, request: Request) -> list[bytes]:
    try:
        if request.command.name != "gdpr.query":
            return request.command.keys(request.arguments)
        query = client.signed_in.parse_query(request.arguments[1])
    except CommandError:
        return []  # running it gives that error
    return [query.key or b""] if query.operation in SINGLE else []


async def _forward(node: ClusterNode, client: Client, name: str, arguments: list[bytes]) -> Reply:
    commands = client.server.commands
    session = client.signed_in
    if name == "gdpr.query":
        query = session.parse_query(arguments[1])
        if query.operation in ("put", "delete") and not node.slots.serves(slot_of(query.key or b"")):
            client.routing.note_write_elsewhere()
        return await commands.query(session, query)
    if name == "gdpr.meta":
        metadata = await commands.metadata(session, arguments[1])
        return None if metadata is None else json.dumps(metadata)
    asked = parse_explain(arguments)
    return json.dumps(await commands.explain(session, asked.key, asked.entity, asked.purposes, asked.item))


async def _describe_commands(arguments: list[bytes]) -> Reply:
    return describe(_DESCRIBED_COMMANDS, arguments)
