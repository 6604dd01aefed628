"""Builds the parts that a store is made of. Only code inside `storage` may use them."""

from __future__ import annotations

from collections.abc import Collection

from gdpruler.keyring import Keyring
from gdpruler.storage.acknowledgements import Acknowledgements
from gdpruler.storage.capacity import Capacity
from gdpruler.storage.clock import Clock
from gdpruler.storage.commits import Committer
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.index.primary import Index
from gdpruler.storage.items import Items
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.rebuild import Indexer
from gdpruler.storage.records.addresses import Addresses
from gdpruler.storage.records.sealing import Sealer
from gdpruler.storage.staging import Stager
from gdpruler.storage.working_set import WorkingSet


class Internals:
    def __init__(
        self, engine: Engine, keyring: Keyring, clock: Clock, indexes: Collection[str], *, by_slot: bool
    ) -> None:
        self.engine = engine
        self.clock = clock
        self.addresses = Addresses(keyring)
        self.sealer = Sealer(keyring)
        self.ledger = LedgerState()
        self.index = Index(self.addresses, self.ledger, indexes, by_slot=by_slot)
        self.acknowledgements = Acknowledgements()
        self.working_set = WorkingSet(self.acknowledgements, self.index.note_read)
        self.items = Items(self.index, self.working_set, self.ledger, self.addresses)
        self.capacity = Capacity(engine, self.index, self.ledger, self.working_set)
        stager = Stager(self.index, self.working_set, self.items, self.sealer, clock)
        self.commits = Committer(engine, stager, self.working_set, self.capacity, self.acknowledgements)
        self.indexer = Indexer(engine, self.index, self.commits, self.sealer, clock, self.ledger)
