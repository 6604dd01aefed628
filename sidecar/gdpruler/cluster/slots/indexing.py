"""Reads the records of some slots into the table, under the ledger."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from itertools import chain

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.slots.table import SlottedTable
from gdpruler.errors import Unavailable
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.rebuild import Loader
from gdpruler.storage.records.addresses import ADDRESS_BYTES, is_ours
from gdpruler.storage.store import Store

_READ_BATCH = 250


async def index(
    store: Store,
    engine: ClusterEngine,
    table: SlottedTable,
    corrections: Corrections,
    slots: Sequence[int],
    is_wanted: Callable[[], bool],
) -> int:
    """Deletes the records that the ledger has removed, and counts them."""
    addresses, revived = [], []
    parts: dict[bytes, set[int]] = {}
    for key in filter(is_ours, chain.from_iterable(engine.keys_in(slots))):
        if len(key) == ADDRESS_BYTES:
            addresses.append(key)
        else:
            parts.setdefault(key[:ADDRESS_BYTES], set()).add(int.from_bytes(key[ADDRESS_BYTES:]))
    unclaimed = dict(parts)
    for start in range(0, len(addresses), _READ_BATCH):
        # A loader keeps groups, which a new policy would outdate while we yield.
        loader, some = Loader(store, corrections), addresses[start : start + _READ_BATCH]
        for address, blob in zip(some, engine.read(some), strict=True):
            if address in unclaimed:
                table.parts[address] = unclaimed.pop(address)
            loader.admit(address, blob or b"")
        loader.remove_revived()
        revived += loader.revived
        await _yield(is_wanted)
    strings = {e.address for slot in slots if parts for e in table.in_slot(slot) if not e.group.shape.kind}
    table.parts.update(unclaimed)
    loader = Loader(store, corrections)
    loader.orphans = [*unclaimed, *(strings & table.parts.keys())]
    loader.remove_revived()
    await _yield(is_wanted)
    return len(revived)


async def _yield(is_wanted: Callable[[], bool]) -> None:
    await asyncio.sleep(0)
    if not is_wanted():
        raise Unavailable("the slots changed hands")
