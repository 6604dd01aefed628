"""The parts of the monitor that every transaction and executor uses."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.listing import Listing
from gdpruler.monitor.execution.writing import Stamper
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.store import Store


class Services:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        notifier: Notifier,
    ) -> None:
        self.store = store
        self.health = health
        self.configuration = configuration
        self.authorizer = authorizer
        self.recorder = recorder
        self.notifier = notifier
        self.listing = Listing(store, health, authorizer, recorder)
        self.stamper = Stamper(store.catalog, authorizer, recorder)
        self.serves_slot: Callable[[int], bool] | None = None  # None without shards

    def restrict_to_slots(self, serves_slot: Callable[[int], bool]) -> None:
        self.serves_slot = serves_slot
