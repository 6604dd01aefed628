"""Builds the table from the engine, under the ledger, and settles writes whose outcome was lost."""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Iterable

from gdpruler.errors import IntegrityError
from gdpruler.policy.facts import Principal
from gdpruler.storage.engines.interface import ignore
from gdpruler.storage.index.entries import Entry, Group
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.records.addresses import ADDRESS_BYTES, is_ours, part_address
from gdpruler.storage.records.metadata import unpack_metadata, unpack_shape
from gdpruler.storage.records.sealing import has_clear_value, version_of
from gdpruler.storage.store import SMALL_VALUE_BYTES, Doubt, Store

_READ_BATCH = 250


class Loader:
    def __init__(self, store: Store, corrections: Corrections) -> None:
        self.store = store
        self.corrections = corrections
        self.revived: list[bytes] = []  # the addresses of records that the ledger had removed
        self.orphans: list[bytes] = []  # the addresses of parts that no record refers to
        self._groups: dict[tuple[object, ...], Group] = {}
        self._now = store.clock.now()

    async def load(self) -> None:
        table, engine = self.store.table, self.store.engine
        for batch in engine.scan():
            keys = list(filter(is_ours, batch))
            addresses = [key for key in keys if len(key) == ADDRESS_BYTES]
            for key in keys:
                if len(key) > ADDRESS_BYTES:
                    table.parts.setdefault(key[:ADDRESS_BYTES], set()).add(
                        int.from_bytes(key[ADDRESS_BYTES:])
                    )
            for start in range(0, len(addresses), _READ_BATCH):
                some = addresses[start : start + _READ_BATCH]
                for address, blob in zip(some, engine.read(some), strict=True):
                    self.admit(address, blob or b"")
            await asyncio.sleep(0)
        table.ordered(0)
        if table.parts:
            collections = {e.address for names in table.names for e in names.values() if e.group.shape.kind}
            self.orphans = list(table.parts.keys() - collections - table.damaged.keys())
        self.remove_revived()

    def admit(self, address: bytes, blob: bytes) -> None:
        store, table = self.store, self.store.table
        try:
            content = store.sealer.open(address, blob)
        except IntegrityError:
            table.damaged[address] = self._likely_owner(blob)
            return
        db, name, owner, packed, written, pinned, ttl = unpack_metadata(content)
        if name in table.names[db]:
            return
        version, subject = version_of(blob), table.subject(owner)
        if version > store.clock.version:
            store.clock.version = version
        shape = None
        if (reference := address + subject.pseudonym) in self.corrections:
            if self.corrections.is_deleted(reference, version):
                self.revived.append(address)
                return
            shape = unpack_shape(packed)
            pins, pinned = self.corrections.repinned(reference, version, shape.stamp.pins, pinned)
            shape = shape._replace(stamp=shape.stamp._replace(pins=pins))
        if version <= subject.erased:
            self.revived.append(address)
            return
        if version <= store.standing.retentions.last_change:
            shape = table.with_later_retentions(shape or unpack_shape(packed), name, version)
        policy = table.policies.match(name)[0]
        clear, large = has_clear_value(blob), len(blob) > SMALL_VALUE_BYTES + 1024
        key = (db, policy, shape or packed, clear, large)
        group = self._groups.get(key)
        if group is None:
            group = self._groups[key] = table.group(db, policy, shape or unpack_shape(packed), clear, large)
        entry = Entry(name, address, subject, group, version, written or version, pinned, ttl)
        table.add(entry)
        table.schedule(entry, self._now)

    def remove_revived(self) -> None:
        revived = set(self.revived)
        for address in revived.union(self.orphans):
            parts = [part_address(address, part_id) for part_id in self.store.table.parts.pop(address, ())]
            self.store.engine.write({}, [address, *parts] if address in revived else parts, ignore, None)

    def _likely_owner(self, blob: bytes) -> Principal | None:
        try:
            return unpack_metadata(self.store.sealer.salvage(blob))[2]
        except (IntegrityError, ValueError, struct.error):
            return None


def settle(store: Store, events: Iterable[Event]) -> None:
    """Take from the engine whichever of the doubted versions it has. Any other stays an integrity fault."""
    if not store.doubts:
        return
    by_address: dict[bytes, list[Doubt]] = {}
    for doubt in store.doubts:
        by_address.setdefault(doubt.address, []).append(doubt)
    table, loader = store.table, Loader(store, Corrections(events, by_address))
    for address, doubts in by_address.items():
        part_ids = list({part_id for doubt in doubts for part_id in doubt.parts})
        blob, *parts = store.engine.read([address, *(part_address(address, part_id) for part_id in part_ids)])
        held = table.parts.pop(address, set()).difference(part_ids)
        if held := held.union(part_id for part_id, part in zip(part_ids, parts, strict=True) if part):
            table.parts[address] = held
        if (version_of(blob) if blob else 0) in {version for doubt in doubts for version in doubt.versions}:
            entry = table.names[doubts[0].db].get(doubts[0].name)
            if entry is not None and entry.address == address:
                table.remove(entry)
            if blob:
                loader.admit(address, blob)
    store.doubts.clear()
    loader.remove_revived()
