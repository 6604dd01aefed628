"""The table of one node, which can let go of a slot without looking at the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from gdpruler.storage.index.entries import Bag, Entry
from gdpruler.storage.index.primary import Table
from gdpruler.storage.ledger.state import Standing
from gdpruler.storage.records.addresses import TAG_BYTES, Addresses, slot_tags


class _Slot(Bag):
    __slots__ = ()

    def __init__(self) -> None:
        super().__init__(indexed=True)

    def _held(self, items: list[Entry]) -> list[Entry]:
        return [entry for entry in items if entry.version]


class SlottedTable(Table):
    def __init__(self, addresses: Addresses, standing: Standing, indexes: Collection[str]) -> None:
        self._slots: defaultdict[bytes, _Slot] = defaultdict(_Slot)
        super().__init__(addresses, standing, indexes)

    def add(self, entry: Entry) -> None:
        super().add(entry)
        self._slots[entry.address[:TAG_BYTES]].add(entry)

    def remove(self, entry: Entry) -> None:
        super().remove(entry)
        self._slots[entry.address[:TAG_BYTES]].left()

    def in_slot(self, slot: int) -> list[Entry]:
        held = self._slots.get(slot_tags()[slot])
        return held.members() if held else []

    def forget(self, slots: Collection[int]) -> None:
        """The engine's records are left as they are."""
        for slot in slots:
            for entry in self.in_slot(slot):
                self.parts.pop(entry.address, None)
                self.remove(entry)
        tags = {slot_tags()[slot] for slot in slots}
        for address in [address for address in self.damaged if address[:TAG_BYTES] in tags]:
            del self.damaged[address]
            self.parts.pop(address, None)
