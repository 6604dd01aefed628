"""Searches every enforcer's log, and those of removed ones, as one log in the order of time.

A page travels as three lists: its contexts, its entries, each of which names its context by number, and the
faults that were found since the page before. A follower's poll asks each enforcer once, for all of its logs.
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import msgspec

from gdpruler.audit.entries import Context, LogEntry, Search
from gdpruler.audit.following.cursor import Bookmark
from gdpruler.audit.following.polling import Bookmarks, Poll, poll_enforcer
from gdpruler.audit.following.reading import Discontinuity, Stretch
from gdpruler.audit.log import AuditLog
from gdpruler.audit.merging import search_all
from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import GdprulerError, IntegrityError, Unavailable
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.reporting.names import Known, Names

_CONTEXT_FIELDS = [field.name for field in fields(Context)]
_CONDITION_FIELDS = [field.name for field in fields(Search) if field.name != "on_fault"]


class ClusterLogSearch:
    def __init__(
        self,
        log: AuditLog,
        health: Health,
        local_names: Callable[[], Names],
        state: ClusterState,
        peers: Peers,
    ) -> None:
        self._log = log
        self._health = health
        self._local_names = local_names
        self._state = state
        self._peers = peers
        peers.offer("logs", self._logs_here)
        peers.offer("search", self._search_here)
        peers.offer("poll-logs", self._poll_here)
        peers.offer("names", self._names_here)

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        if search.reference is not None:
            self._health.require_upgraded("a search by reference", DOCUMENTS_FORMAT)
        keepers = await self._keepers(search)
        if self._health.awaits_upgrade:
            search = replace(search, condensed=False)
        async with contextlib.AsyncExitStack() as connections:

            async def pages(log: str, search: Search) -> AsyncIterator[list[LogEntry]]:
                client = await connections.enter_async_context(self._peers.connect(keepers[log]))
                async for page in _search_remotely(client, log, search):
                    yield page

            async for page in search_all([partial(pages, log) for log in sorted(keepers)], search):
                yield page

    async def poll(self, bookmarks: Bookmarks, search: Search, limit: int) -> Poll:
        """Read on in the logs of every enforcer that answers. Each has an equal share of `limit`."""
        self._health.require_upgraded("following the log", DOCUMENTS_FORMAT)
        members = list(self._state.topology.members.values())
        outcomes = await self._peers.try_each(
            members,
            "poll-logs",
            bookmarks=msgspec.msgpack.encode(bookmarks),
            conditions=_conditions_of(search),
            goes_on=search.on_fault is not None,
            limit=max(1, limit // max(1, len(members))),
        )
        poll = Poll([], [])
        if not self._state.topology.is_covered:
            poll.waiting.append("this enforcer does not know every shard")
        for outcome in outcomes:
            if isinstance(outcome, Unavailable):
                poll.waiting.append(str(outcome))
            elif isinstance(outcome, GdprulerError):
                raise outcome
            else:
                stretches, waiting = outcome
                poll.stretches.extend(map(_unpack_stretch, stretches))
                poll.waiting.extend(waiting)
        return poll

    async def names(self, owners: set[bytes], with_keys: bool) -> Known:
        """Ask the other shards for the names behind pseudonyms. One that is missing only names none."""
        topology = self._state.topology
        others = [primary for primary in topology.primaries if primary is not topology.me]
        known = Known({}, {})
        for outcome in await self._peers.try_each(others, "names", owners=list(owners), with_keys=with_keys):
            if not isinstance(outcome, GdprulerError):
                owner_names, key_names = outcome
                known.owners.update(owner_names)
                known.keys.update(key_names)
        return known

    async def _keepers(self, search: Search) -> dict[str, Member]:
        """Return, for each log's id, a member that has the log.

        Replicas count too: they answer requests on the whole store, and may have been primaries.
        """
        members = list(self._state.topology.members.values())
        listings = await self._peers.try_each(members, "logs")
        live: dict[str, Member] = {}
        closed: dict[str, Member] = {}
        for member, listing in zip(members, listings, strict=True):
            if not isinstance(listing, GdprulerError):
                live |= dict.fromkeys(listing["live"], member)
                closed |= dict.fromkeys(listing["closed"], member)
            elif search.on_fault is None or member.ranges:
                raise listing
            else:
                search.on_fault(IntegrityError(f"{listing}; its log was not read"))
        return closed | live

    def _live_logs(self) -> list[str]:
        return [] if self._state.has_left else [self._state.membership.log_id]

    async def _logs_here(self, context: RpcContext) -> dict[str, list[str]]:
        return {"live": self._live_logs(), "closed": list(self._log.closed.folders())}

    async def _search_here(
        self, context: RpcContext, log: str, conditions: dict[str, Any], goes_on: bool
    ) -> AsyncIterator[list[Any]]:
        """Yield packed pages of one log. With `goes_on`, a fault is reported and does not end the search."""
        faults: list[IntegrityError] = []
        search = Search(**conditions, on_fault=faults.append if goes_on else None)
        source = self._log if log in self._live_logs() else await self._log.closed.open(log)
        async for page in source.search(search):
            yield _pack_page(page, faults)
            faults.clear()
        if faults:
            yield _pack_page([], faults)

    async def _poll_here(
        self, context: RpcContext, bookmarks: bytes, conditions: dict[str, Any], goes_on: bool, limit: int
    ) -> list[Any]:
        # The stretches name the damage, so nobody else needs to be told.
        search = Search(**conditions, on_fault=(lambda fault: None) if goes_on else None)
        known = msgspec.msgpack.decode(bookmarks, type=dict[str, Bookmark])
        poll = await poll_enforcer(self._log, next(iter(self._live_logs()), None), known, search, limit)
        return [[_pack_stretch(stretch) for stretch in poll.stretches], poll.waiting]

    async def _names_here(self, context: RpcContext, owners: list[bytes], with_keys: bool) -> Known:
        return await self._local_names().for_another_shard(set(owners), with_keys)


def _conditions_of(search: Search) -> dict[str, Any]:
    conditions = {name: getattr(search, name) for name in _CONDITION_FIELDS}
    # Earlier releases do not know these conditions.
    for name in ("operations", "further_owners", "purpose", "reference", "condensed"):
        if not conditions[name]:
            del conditions[name]
    return conditions


async def _search_remotely(client: RpcClient, log: str, search: Search) -> AsyncIterator[list[LogEntry]]:
    on_fault = search.on_fault
    pages = client.stream("search", log=log, conditions=_conditions_of(search), goes_on=on_fault is not None)
    async for contexts, rows, faults in pages:
        if on_fault is not None:
            for fault in faults:
                on_fault(IntegrityError(f"{fault} (on node {client.member.id[:8]})"))
        if rows:
            yield _unpack_entries(contexts, rows)


def _pack_stretch(stretch: Stretch) -> dict[str, Any]:
    return {
        "log": stretch.log,
        "bookmark": msgspec.msgpack.encode(stretch.bookmark),
        "known_as": stretch.known_as,
        "page": _pack_page(stretch.entries, []),
        "ids": stretch.ids,
        "discontinuities": [list(each) for each in stretch.discontinuities],
        "has_more": stretch.has_more,
    }


def _unpack_stretch(packed: dict[str, Any]) -> Stretch:
    contexts, rows, _ = packed["page"]
    return Stretch(
        log=packed["log"],
        bookmark=msgspec.msgpack.decode(packed["bookmark"], type=Bookmark),
        known_as=packed["known_as"],
        entries=_unpack_entries(contexts, rows),
        ids=list(packed["ids"]),
        discontinuities=[Discontinuity(*each) for each in packed["discontinuities"]],
        has_more=packed["has_more"],
    )


def _pack_page(page: list[LogEntry], faults: list[IntegrityError]) -> list[Any]:
    numbers: dict[Context, int] = {}
    rows = []
    for entry in page:
        number = numbers.setdefault(entry.context, len(numbers))
        rows.append([entry.position, entry.time, number, entry.key, entry.owner])
    contexts = [{name: getattr(context, name) for name in _CONTEXT_FIELDS} for context in numbers]
    return [contexts, rows, [str(fault) for fault in faults]]


def _unpack_entries(packed_contexts: list[dict[str, Any]], rows: list[list[Any]]) -> list[LogEntry]:
    contexts = []
    for packed in packed_contexts:
        packed["purposes"] = tuple(packed["purposes"])
        contexts.append(Context(**packed))
    return [
        LogEntry(position, time, contexts[number], key, owner) for position, time, number, key, owner in rows
    ]
