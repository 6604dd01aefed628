"""Checks that a transaction may use a key just now, whatever the policy says."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.execution.services import Services
from gdpruler.storage.records.addresses import slot_of

_NO_SLOT: Final = -1


class KeyGuard:
    def __init__(self, services: Services) -> None:
        # Most transactions need no check: the store is healthy, has no shards, and wakes no client.
        self.is_needed = False
        self._services = services
        self._health = services.health
        self._watchers = services.notifier.watchers
        self._slot = _NO_SLOT  # of the keys used so far
        self._script_depth = 0

    def review(self) -> None:
        """Find out whether the next keys need `check`."""
        self.is_needed = (
            self._services.serves_slot is not None
            or not self._health.is_serving
            or bool(self._watchers.ready)
        )

    def check(self, db: int, name: bytes) -> None:
        self._health.require_serving()
        serves_slot = self._services.serves_slot
        if serves_slot is not None:
            self._require_slot(slot_of(name), serves_slot)
        watchers = self._watchers
        if watchers.ready and (db, name) in watchers.ready and not watchers.is_serving:
            raise NotLoaded([])  # clients that were blocked on this key come first

    def forget_slot(self) -> None:
        """Let the next request use any slot."""
        self._slot = _NO_SLOT

    def enter_script(self) -> None:
        self._script_depth += 1

    def leave_script(self) -> None:
        self._script_depth -= 1

    def _require_slot(self, slot: int, serves_slot: Callable[[int], bool]) -> None:
        """Catch the keys that a script did not declare. Requests are routed by the declared ones."""
        if not serves_slot(slot):
            if self._script_depth:
                raise CommandError("Script attempted to access a non local key in a cluster node")
            raise Unavailable(f"slot {slot} is moving")
        if self._slot != _NO_SLOT and self._slot != slot:
            raise CommandError("Script attempted to access keys that do not hash to the same slot")
        self._slot = slot
