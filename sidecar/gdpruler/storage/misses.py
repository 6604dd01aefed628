"""The reasons, other than data that is not loaded, for which a command waits and is then run again."""

from __future__ import annotations

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.storage.index.entries import Entry


class IndexIncomplete(NotLoaded):
    """The command needs the whole index, which is being rebuilt."""

    def __init__(self) -> None:
        super().__init__([])


class NoRoom(NotLoaded):
    """The store is full, and eviction is about to make room."""

    def __init__(self) -> None:
        super().__init__([])


class ItemsNotReady(NotLoaded):
    """The collection's items are yet to be indexed, or some are erased or expired and yet to be deleted."""

    def __init__(self, entry: Entry) -> None:
        super().__init__([(entry.db, entry.name, None)])
        self.entry = entry
