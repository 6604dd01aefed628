"""The monitor's `WholeStore`: export, erasure, the search and look-ups on every shard.

An erasure makes three calls to each shard, under its lock:

- `COUNT_OWNERS_RECORDS` comes first, so that a retry can report what an earlier attempt had deleted.
- `erase` makes a ledger entry and deletes. Each shard makes its own entry, by its own clock, so that the
  entry is above all that the shard has written.
- `erase-rest` deletes what was written meanwhile and another shard's entry covers, and counts what is kept.

The first release takes no `order` and no `owners`, reaches only the id as it is spelt, and answers with a
bare count. So those arguments are left out while an enforcer may still be of that release. Likewise,
release 0.2.0 takes only the first three fields of an `order`.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from typing import Any

from gdpruler.cluster.fanout.forwarding import pack_session, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.fanout.wire_names import COUNT_OWNERS_RECORDS, COUNT_STORE, LOOK_UP_ID
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext, gather_results
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import Unavailable
from gdpruler.export_parts import LISTS
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.health import ITEMS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.rights.eraser import Eraser
from gdpruler.monitor.rights.exporter import Exporter
from gdpruler.monitor.rights.inventory import Inventory, Row, merged
from gdpruler.monitor.rights.lookup import IdLookup, KnownIds
from gdpruler.monitor.rights.receipts import ErasureTally, Order
from gdpruler.monitor.rights.searcher import Searcher, SearchOrder, SearchPage
from gdpruler.policy import rules
from gdpruler.polling import Deadline
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import RECORDS_FOUND

# Each attempt that gets as far as the ledger also erases what was written since the one before.
RETRY_SECONDS = 30
_FIELDS_OF_ANY_ORDER = 3

# A tally as it travels, or the first release's count.
PackedTally = dict[str, Any] | int


class ClusterRights:
    def __init__(
        self,
        eraser: Eraser,
        exporter: Exporter,
        known_ids: KnownIds,
        inventory: Inventory,
        searcher: Searcher,
        catalog: Catalog,
        health: Health,
        authorizer: Authorizer,
        ledger: LedgerWriter,
        sign_in: SignIn,
        state: ClusterState,
        peers: Peers,
        replicator: LedgerReplicator,
        slots: LocalSlots,
        locks: ShardLocks,
    ) -> None:
        self._eraser = eraser
        self._exporter = exporter
        self._known_ids = known_ids
        self._inventory = inventory
        self._searcher = searcher
        self._catalog = catalog
        self._health = health
        self._authorizer = authorizer
        self._ledger = ledger
        self._sign_in = sign_in
        self._state = state
        self._peers = peers
        self._replicator = replicator
        self._slots = slots
        self._locks = locks
        self._next_attempts: dict[str, Deadline] = {}  # by ErasureRequest
        peers.offer(LOOK_UP_ID, self._look_up_here)
        peers.offer("inventory", self._inventory_here)
        peers.offer("export", self._export_here)
        peers.offer(COUNT_OWNERS_RECORDS, self._count_here)
        peers.offer("erase", self._erase_here)
        peers.offer("erase-rest", self._erase_rest_here)
        peers.offer("restricted-others", self._restricted_others_here)
        peers.offer("has-damage", self._has_damage_here)
        peers.offer("former-keys", self._former_keys_here)
        peers.offer("identifiers", self._identifiers_here)
        peers.offer("search-records", self._search_here)

    # Erasure.

    async def erase(
        self, session: Session | None, owner: bytes, order: Order, request: str | None, earlier: Event | None
    ) -> tuple[Event, ErasureTally]:
        """Erase on every shard. Return the first shard's ledger entry, and the tally of all."""
        if request:
            self._require_turn(request)
        await self._eraser.prepare()
        await self._ledger.file.sync()  # the event that begins it, before any shard erases
        packed_session = pack_session(session) if session else None
        async with self._locks.every_shard(erasing=True) as fanout:
            self._replicator.require_quorum()
            if order.deleting:
                # Each shard's entry covers all shards, so each must name everyone whose restriction counts.
                restricted = await fanout.each("restricted-others", order=list(order))
                order = order._replace(restricted=sorted({each for some in restricted for each in some}))
            target: dict[str, Any] = {"owner": owner}
            if self._may_send_reach(order.owners):
                target["order"] = list(order) if order.deleting else list(order)[:_FIELDS_OF_ANY_ORDER]
            if earlier:
                found = earlier[RECORDS_FOUND]
            else:
                found = sum(await fanout.each(COUNT_OWNERS_RECORDS, **target))
            if request:
                self._next_attempts[request] = Deadline(RETRY_SECONDS)
            erased = await fanout.each("erase", session=packed_session, request=request, held=found, **target)
            rest = await fanout.each("erase-rest", session=packed_session, **target)
        events = [event for event, _ in erased]
        tallies = [tally for _, tally in erased]
        return events[0], _add_tallies(tallies + rest)

    async def finish_erasure(self, order: Order) -> ErasureTally:
        await self._eraser.prepare()
        await self._ledger.until_durable()  # so that every shard has an entry
        async with self._locks.every_shard(erasing=True) as fanout:
            sent = list(order)[:_FIELDS_OF_ANY_ORDER]
            return _add_tallies(await fanout.each("erase-rest", session=None, owner=b"", order=sent))

    def _require_turn(self, request: str) -> None:
        """Raise unless this enforcer is to run the ErasureRequest now. The owner of slot 0 runs them all."""
        if not self._slots.serves(0):
            raise Unavailable("another enforcer runs the request")
        next_attempt = self._next_attempts.get(request)
        if next_attempt is not None and not next_attempt.has_passed:
            raise Unavailable("the request failed a moment ago")

    async def _count_here(self, context: RpcContext, owner: bytes, order: list[Any] | None = None) -> int:
        await self._eraser.prepare()
        return self._eraser.count(self._unpack_order(owner, order))

    async def _restricted_others_here(self, context: RpcContext, order: list[Any]) -> list[bytes]:
        await self._eraser.prepare()
        return self._eraser.restricted_others(Order(*order))

    async def _erase_here(
        self,
        context: RpcContext,
        session: dict[str, Any] | None,
        owner: bytes,
        request: str | None,
        held: int,
        order: list[Any] | None = None,
    ) -> list[Any]:
        """Enter the erasure and delete. `held` is the wire's name for how many records all shards found."""
        caller = self._permit_erasure(session, owner)
        await self._eraser.prepare()
        unpacked = self._unpack_order(owner, order)
        event = self._eraser.enter(unpacked, request, found=held)
        tally = await self._eraser.delete_erased(caller, unpacked)
        await self._ledger.until_durable()
        return [event, tally.for_peer() if order else tally.erased]

    async def _erase_rest_here(
        self,
        context: RpcContext,
        session: dict[str, Any] | None,
        owner: bytes,
        order: list[Any] | None = None,
    ) -> PackedTally:
        caller = self._permit_erasure(session, owner)
        unpacked = self._unpack_order(owner, order)
        tally = await self._eraser.finish(caller, unpacked)
        return tally.for_peer() if order else tally.erased

    def _permit_erasure(self, session: dict[str, Any] | None, owner: bytes) -> Caller | None:
        """Return the caller if this enforcer's policy lets them erase. An ErasureRequest has none."""
        if session is None:
            return None
        caller = unpack_session(self._sign_in, session).caller
        self._authorizer.permit(caller, rules.ERASE, "erase", owner)
        return caller

    # Export.

    async def records(
        self, session: Session, owner: bytes, owners: list[bytes], wanted: str
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        arguments: dict[str, Any] = {"session": pack_session(session), "owner": owner}
        if self._may_send_reach(owners):
            arguments["owners"] = owners
        if not self._health.awaits_upgrade:
            arguments["lists"] = [wanted]
        async with self._locks.every_shard() as fanout:
            for client in fanout.clients:
                async for page in client.stream("export", **arguments):
                    yield page

    async def _export_here(
        self,
        context: RpcContext,
        session: dict[str, Any],
        owner: bytes,
        owners: list[bytes] | None = None,
        lists: Sequence[str] = LISTS,
    ) -> AsyncIterator[list[dict[str, Any]]]:
        asker = unpack_session(self._sign_in, session)
        self._authorizer.permit(asker.caller, rules.EXPORT, "export", owner)
        async for page in self._exporter.records(asker, owners or self._reach_as_spelt(owner), lists):
            yield page

    async def has_damage(self) -> bool:
        if self._health.awaits_upgrade:
            return self._catalog.has_damage
        calls = [self._peers.call(member, "has-damage") for member in self._state.topology.primaries]
        return any(await gather_results(calls))

    async def _has_damage_here(self, context: RpcContext) -> bool:
        return self._catalog.has_damage

    async def former_keys(self, owners: list[bytes]) -> dict[bytes, int]:
        if self._health.awaits_upgrade:
            return await self._exporter.former_keys(owners)
        async with self._locks.every_shard() as fanout:
            found = await fanout.each("former-keys", owners=owners)
        return {key: instant for pairs in found for key, instant in pairs}

    async def _former_keys_here(self, context: RpcContext, owners: list[bytes]) -> list[tuple[bytes, int]]:
        return list((await self._exporter.former_keys(owners)).items())

    # The search.

    async def identifiers(self, owners: list[bytes]) -> list[bytes]:
        async with self._locks.every_shard() as fanout:
            found = await fanout.each("identifiers", owners=owners)
        return sorted({term for terms in found for term in terms})

    async def _identifiers_here(self, context: RpcContext, owners: list[bytes]) -> list[bytes]:
        return await self._searcher.identifiers(owners)

    async def search(
        self, session: Session | None, owner: bytes, order: SearchOrder, add: Callable[[SearchPage], None]
    ) -> None:
        packed_session = pack_session(session) if session else None

        async def follow(client: RpcClient) -> None:
            async for page in client.stream(
                "search-records", session=packed_session, owner=owner, order=list(order)
            ):
                add(page)

        async with self._locks.every_shard() as fanout:
            await gather_results(map(follow, fanout.clients))

    async def _search_here(
        self, context: RpcContext, session: dict[str, Any] | None, owner: bytes, order: list[Any]
    ) -> AsyncIterator[SearchPage]:
        caller = None
        if session is not None:
            caller = unpack_session(self._sign_in, session).caller
            self._authorizer.permit(caller, rules.SEARCH, "search", owner)
        async for page in self._searcher.search(caller, SearchOrder(*order)):
            yield page

    # Look-ups.

    async def look_up(self, owner: bytes, owners: list[bytes], own: int, waits: bool) -> IdLookup:
        async def ask(member: Member) -> IdLookup:
            if self._state.is_of_first_release(member):
                return await self._look_up_in_first_release(member, owner, owners)
            fields = await self._peers.call(
                member, LOOK_UP_ID, owner=owner, owners=owners, own=own, waits=waits
            )
            return IdLookup(*fields)

        return IdLookup.of_all(await gather_results(map(ask, self._state.topology.primaries)))

    async def _look_up_in_first_release(self, member: Member, owner: bytes, owners: list[bytes]) -> IdLookup:
        record_count = await self._peers.call(member, COUNT_OWNERS_RECORDS, owner=owner)
        counts = await self._peers.call(member, COUNT_STORE)
        return IdLookup(
            is_known=record_count > 0,
            similar=[],
            ids=[None] * len(owners),
            unattributed=counts["unattributed"],
        )

    async def _look_up_here(
        self, context: RpcContext, owner: bytes, owners: list[bytes], own: int, waits: bool
    ) -> list[Any]:
        return list(await self._known_ids.look_up(owner, owners, own, waits))

    async def inventory(self, owners: list[bytes], retention: int | None) -> list[Row]:
        self._health.require_upgraded("a preview")
        async with self._locks.every_shard() as fanout:
            return merged(await fanout.each("inventory", owners=owners, retention=retention))

    async def _inventory_here(
        self, context: RpcContext, owners: list[bytes], retention: int | None
    ) -> list[Row]:
        return await self._inventory.take(owners, retention)

    # Talking to the first release.

    def _may_send_reach(self, owners: list[bytes]) -> bool:
        """Return whether every enforcer takes a list of owners. Raise if one does not, and it is needed."""
        if len(owners) > 1:
            self._health.require_upgraded("a request that covers several ids")
        return self._health.store_format >= ITEMS_FORMAT

    def _reach_as_spelt(self, owner: bytes) -> list[bytes]:
        return [self._catalog.subject(owner).pseudonym]

    def _unpack_order(self, owner: bytes, order: list[Any] | None) -> Order:
        if order:
            return Order(*order)
        return Order(self._reach_as_spelt(owner), self._catalog.policies.holds, blocked_until=0)


def _add_tallies(packed_tallies: list[PackedTally]) -> ErasureTally:
    total = ErasureTally()
    for packed in packed_tallies:
        total.add(ErasureTally(erased=packed) if isinstance(packed, int) else ErasureTally.from_peer(packed))
    return total
