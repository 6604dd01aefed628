"""Searches every enforcer's log, and those of removed ones, as one log in the order of time."""

from __future__ import annotations

import contextlib
import heapq
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field, fields, replace
from itertools import takewhile
from typing import Any

from gdpruler.audit.entries import Context, LogEntry, Search
from gdpruler.audit.log import AuditLog
from gdpruler.cluster.fanout.removed_logs import RemovedLogs
from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext, gather_settled
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import CommandError, GdprulerError, IntegrityError
from gdpruler.monitor.reporting.names import Known, Names

# A position in the merged log is the log's rank, then the position in that log. JavaScript can hold it.
POSITION_BITS = 42
_CONTEXT = [each.name for each in fields(Context)]
_CONDITIONS = [each.name for each in fields(Search) if each.name != "on_fault"]


@dataclass
class _LogCursor:
    pages: AsyncIterator[list[LogEntry]]
    waiting: list[LogEntry] = field(default_factory=list)


class ClusterLogSearch:
    def __init__(
        self,
        log: AuditLog,
        local_names: Callable[[], Names],
        state: ClusterState,
        peers: Peers,
        removed_logs: RemovedLogs,
    ) -> None:
        self._log = log
        self._local_names = local_names
        self._state = state
        self._peers = peers
        self._removed_logs = removed_logs
        peers.services |= {"logs": self._list, "search": self._search, "names": self._names}

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        holders = await self._holders(search)
        searches = await self._resumed(search, holders)
        async with contextlib.AsyncExitStack() as stack:
            sources = []
            for rank, (log, member) in enumerate(holders):
                client = await stack.enter_async_context(self._peers.connect(member))
                sources.append(_LogCursor(_pages(client, log, rank, searches[rank])))
            sign = -1 if search.newest_first else 1
            async for page in _merged(
                sources, lambda e: (sign * e.time, sign * (e.position >> POSITION_BITS))
            ):
                yield page

    async def names(self, owners: set[bytes], with_keys: bool) -> Known:
        """A shard that is missing only leaves pseudonyms as they are."""
        known = Known({}, {})
        others = (
            member for member in self._state.topology.primaries if member is not self._state.topology.me
        )
        calls = (self._peers.call(m, "names", owners=list(owners), with_keys=with_keys) for m in others)
        for found in await gather_settled(calls):
            if not isinstance(found, GdprulerError):
                known.owners.update(found[0])
                known.keys.update(found[1])
        return known

    async def _holders(self, search: Search) -> list[tuple[str, Member]]:
        """Replicas count too: they answer requests on the whole store, and may have been primaries."""
        members = list(self._state.topology.members.values())
        live: dict[str, Member] = {}
        closed: dict[str, Member] = {}
        listings = await gather_settled(self._peers.call(member, "logs") for member in members)
        for member, listing in zip(members, listings, strict=True):
            if not isinstance(listing, GdprulerError):
                live |= dict.fromkeys(listing["live"], member)
                closed |= dict.fromkeys(listing["closed"], member)
            elif search.on_fault is None or member.ranges:
                raise listing
            else:
                search.on_fault(IntegrityError(f"{listing}; its log was not read"))
        return sorted((closed | live).items(), key=lambda holder: holder[0])

    async def _resumed(self, search: Search, holders: list[tuple[str, Member]]) -> list[Search]:
        """One log goes on from the last entry seen, and the others from that entry's time."""
        if search.after is None:
            return [search] * len(holders)
        last, position = divmod(search.after, 1 << POSITION_BITS)
        entries: list[LogEntry] = []
        if last < len(holders):
            log, member = holders[last]
            exactly = Search(after=position - 1 if position else None, on_fault=lambda _: None)
            async with self._peers.connect(member) as client:
                entries = await anext(_pages(client, log, last, exactly), [])
        if not entries:
            raise CommandError("no entry of the log has that position")
        searches = []
        for rank in range(len(holders)):
            if rank == last:
                searches.append(replace(search, after=position))
            elif search.newest_first:
                until = entries[0].time - (rank > last)
                searches.append(replace(search, after=None, until=min(until, search.until or until)))
            else:
                since = entries[0].time + (rank < last)
                searches.append(replace(search, after=None, since=max(since, search.since or since)))
        return searches

    async def _list(self, _: RpcContext) -> dict[str, list[str]]:
        live = [] if self._state.has_left else [self._state.membership.log_id]
        return {"live": live, "closed": list(self._removed_logs.folders())}

    async def _search(
        self, _: RpcContext, log: str, conditions: dict[str, Any], goes_on: bool
    ) -> AsyncIterator[list[Any]]:
        faults = list[IntegrityError]()
        search = Search(**conditions, on_fault=faults.append if goes_on else None)
        is_live = log == self._state.membership.log_id and not self._state.has_left
        async for page in (self._log if is_live else await self._removed_logs.open(log)).search(search):
            numbers = {context: number for number, context in enumerate({entry.context for entry in page})}
            contexts = [{name: getattr(context, name) for name in _CONTEXT} for context in numbers]
            rows = [[e.position, e.time, numbers[e.context], e.key, e.owner] for e in page]
            yield [contexts, rows, list(map(str, faults))]
            faults.clear()
        if faults:
            yield [[], [], list(map(str, faults))]

    async def _names(self, _: RpcContext, owners: list[bytes], with_keys: bool) -> Known:
        return await self._local_names().for_another_shard(set(owners), with_keys)


async def _pages(client: RpcClient, log: str, rank: int, search: Search) -> AsyncIterator[list[LogEntry]]:
    conditions, base = {name: getattr(search, name) for name in _CONDITIONS}, rank << POSITION_BITS
    stream = client.stream("search", log=log, conditions=conditions, goes_on=search.on_fault is not None)
    async for described, rows, faults in stream:
        for fault in faults if search.on_fault else ():
            assert search.on_fault is not None
            search.on_fault(IntegrityError(f"{fault} (on node {client.member.id[:8]})"))
        contexts = [Context(**each | {"purposes": tuple(each["purposes"])}) for each in described]
        if rows:
            yield [
                LogEntry(base + at, time, contexts[number], key, owner)
                for at, time, number, key, owner in rows
            ]


async def _merged(
    sources: list[_LogCursor], order: Callable[[LogEntry], tuple[int, int]]
) -> AsyncIterator[list[LogEntry]]:
    while True:
        for source in sources:
            source.waiting = source.waiting or await anext(source.pages, [])
        sources = [source for source in sources if source.waiting]
        if not sources:
            return
        # Nothing that is still to come from any log belongs before the end of this one's page.
        first = min(sources, key=lambda source: order(source.waiting[-1]))
        bound, runs = order(first.waiting[-1]), []
        for source in sources:
            run = (
                source.waiting if source is first else list(takewhile(_before(order, bound), source.waiting))
            )
            runs.append(run)
            source.waiting = source.waiting[len(run) :]
        yield list(heapq.merge(*runs, key=order))


def _before(
    order: Callable[[LogEntry], tuple[int, int]], bound: tuple[int, int]
) -> Callable[[LogEntry], bool]:
    return lambda entry: order(entry) < bound
