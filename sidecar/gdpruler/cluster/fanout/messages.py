"""Carries published messages to the other enforcers, in order. As in Redis, one that is away misses them."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Any

from gdpruler import limits
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import GdprulerError
from gdpruler.monitor.messaging.broker import MessageBroker, Publication

_OVERHEAD_BYTES = 200


class _Backlog:
    """The messages that wait for one enforcer. Beyond a limit, further ones are dropped."""

    def __init__(self) -> None:
        self._publications: list[Publication] = []
        self._bytes = 0

    def add(self, publication: Publication) -> None:
        if self._bytes <= limits.UNREAD_BYTES:
            self._publications.append(publication)
            self._bytes += len(publication.channel) + len(publication.message) + _OVERHEAD_BYTES

    def take(self) -> list[Publication]:
        publications = self._publications
        self._publications = []
        self._bytes = 0
        return publications


class MessageRelay:
    def __init__(self, broker: MessageBroker, state: ClusterState, peers: Peers) -> None:
        self._broker = broker
        self._state = state
        self._peers = peers
        # Both by node, for as long as something is being sent to it. One sender keeps the order.
        self._backlogs: dict[str, _Backlog] = {}
        self._senders: dict[str, asyncio.Task[None]] = {}
        peers.offer("messages", self._receive_here)

    def forward(self, publication: Publication) -> None:
        topology = self._state.topology
        for member in topology.members.values():
            if member is not topology.me and not member.has_failed:
                self._backlog_for(member).add(publication)

    def _backlog_for(self, member: Member) -> _Backlog:
        backlog = self._backlogs.get(member.id)
        if backlog is None:
            backlog = _Backlog()
            self._backlogs[member.id] = backlog
            self._senders[member.id] = asyncio.create_task(self._send(member, backlog))
        return backlog

    async def _send(self, member: Member, backlog: _Backlog) -> None:
        try:
            while publications := backlog.take():
                with contextlib.suppress(GdprulerError):
                    await self._peers.call(member, "messages", publications=publications)
        finally:
            del self._backlogs[member.id]
            del self._senders[member.id]

    async def _receive_here(self, context: RpcContext, publications: list[list[Any]]) -> None:
        for fields in publications:
            self._broker.receive(Publication(*fields))
