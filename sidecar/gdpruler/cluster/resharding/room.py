"""Keeps a move of slots within the key budget of the enforcer that receives them.

Redis would take the keys whether or not that enforcer's index can. It would then refuse every write, or run
out of memory at each start. So the source estimates what the keys take in its own index, and asks first.
"""

from __future__ import annotations

import math

from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.topology import Member
from gdpruler.errors import CommandError, Unavailable
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.store import Store

# A move fills an index no further than this. The rest is for clients' writes, and for the estimate's error.
MOST_SHARE = 0.95
_CALL = "index-room"


class IndexRoom:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._store = store
        self._peers = peers
        peers.offer(_CALL, self._fits_here)

    async def require(self, target: Member, key_count: int) -> None:
        """Raise unless the target's index has room for so many of the keys in this node's engine."""
        if not key_count:
            return
        index_bytes = await self._estimate_bytes(key_count)
        try:
            fits = await self._peers.call(target, _CALL, index_bytes=index_bytes)
        except Unavailable as error:
            if f"does not know the call `{_CALL}`" in str(error):
                return  # an earlier release cannot tell, and an upgrade may be waiting for this move
            raise
        if not fits:
            # It has no counts, since a message that keeps changing passes for progress.
            raise CommandError(
                f"the keys do not fit into the key budget of {target.label}, so they stay where they are: "
                "raise its enforcer's memory limit, delete data, or keep more shards"
            )

    async def _estimate_bytes(self, key_count: int) -> int:
        engine = self._store.engine
        assert isinstance(engine, RedisEngine)
        await self._store.catalog.indexed()
        (all_keys,) = await engine.admin(("DBSIZE",))
        return math.ceil(self._store.capacity.record_bytes * key_count / max(int(all_keys), key_count))

    async def _fits_here(self, context: RpcContext, index_bytes: int) -> bool:
        catalog = self._store.catalog
        capacity = self._store.capacity
        await catalog.indexed()
        # A cache makes room by itself.
        evictable_bytes = capacity.record_bytes * capacity.evictable_count / max(catalog.record_count, 1)
        return capacity.index_bytes - evictable_bytes + index_bytes <= capacity.index_limit * MOST_SHARE
