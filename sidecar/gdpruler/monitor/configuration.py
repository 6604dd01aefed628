"""The resources that are in force."""

import time

from gdpruler.monitor.callers import Directory
from gdpruler.resources.bundle import Bundle
from gdpruler.storage.records.addresses import Addresses


class Configuration:
    def __init__(self, bundle: Bundle, addresses: Addresses) -> None:
        self.directory = Directory(addresses)
        self.declared_owners: dict[bytes, bytes] = {}  # the DataOwners' ids, by pseudonym
        self.spellings: dict[bytes, list[bytes]] = {}  # the same, by their folded form
        self.is_stale = False  # older than maxPolicyAge
        self.use(bundle)

    def use(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.spec = spec = bundle.store.spec
        self.value_limit = spec.limits.max_value_bytes
        self.is_strict = spec.audit.durability == "Strict"
        self.confirm()

    def confirm(self) -> None:
        """Its source has just said that it is still current."""
        self._confirmed = time.monotonic()

    @property
    def age(self) -> float:
        return time.monotonic() - self._confirmed
