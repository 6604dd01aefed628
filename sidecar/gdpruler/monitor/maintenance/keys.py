"""Key generations: which are in use, and adding and retiring them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core
from gdpruler.monitor.requests import ALLOWED
from gdpruler.policy import rules


class Keys:
    def __init__(self, core: Core) -> None:
        # Stores a keyring durably. Under an operator there is none here: the store's spec drives rotation.
        self.keeper: Callable[[Keyring], None] | None = None
        self._core = core

    def usage(self) -> dict[int, int]:
        """How many records each generation still seals."""
        counts = dict.fromkeys(self._core.store.sealer.keyring.generations, 0)
        for group in self._core.table.groups:
            counts[group.shape.generation] = counts.get(group.shape.generation, 0) + group.size
        return counts

    def use(self, keyring: Keyring) -> None:
        core, old = self._core, self._core.store.sealer.keyring
        if keyring == old:
            return
        if keyring.id != old.id or keyring.contradicts(old):
            raise CommandError("these are another store's keys")
        self._require_unused(keyring)
        core.store.sealer.use(keyring)
        core.directory = core.directory.renewed()
        core.table.upheavals += 1
        core.log.record("keys", generations=sorted(keyring.generations))

    def status(self, session: Session) -> dict[str, Any]:
        self._core.permit(session.caller, rules.ADMINISTER, "keys")
        self._core.require_serving()
        current = self._core.store.sealer.generation
        return {
            "current": current,
            "generations": {str(n): count for n, count in sorted(self.usage().items())},
        }

    async def report(self, session: Session) -> dict[str, Any]:
        """`status`, in a cluster over all shards."""
        return self.status(session)

    async def change(self, session: Session, retire: int | None) -> dict[str, Any]:
        """Retire a generation, or with None add one."""
        core = self._core
        self.status(session)
        if self.keeper is None:
            raise CommandError(
                "the operator keeps this store's keys: set spec.keys.generation and retireBelow"
            )
        if retire is not None:
            self._require_unused(core.store.sealer.keyring.without(retire))
            await self.confirm_unused([retire])
        core.require_log()
        keyring = core.store.sealer.keyring
        keyring = keyring.rotated() if retire is None else keyring.without(retire)
        self._require_unused(keyring)
        try:
            self.keeper(keyring)
        except OSError as error:
            raise Unavailable(f"the keyring cannot be written: {error.strerror}") from None
        self.use(keyring)
        details = {"generation": keyring.current if retire is None else retire}
        core.note(session.caller, "rotate" if retire is None else "retire", ALLOWED, details=details)
        await core.log.flush()
        return self.status(session)

    async def confirm_unused(self, generations: Collection[int]) -> None:
        """Raises unless these keys can be destroyed, in a cluster as far as every shard goes."""
        for generation, count in self.usage().items():
            if count and generation in generations:
                raise CommandError(f"key generation {generation} still seals {count} records")
        await self.make_durable()

    async def make_durable(self) -> None:
        """Before a key is destroyed: a crash must not bring back records that it sealed."""
        await self._core.engine_answered()
        await self._core.store.engine.purge()
        self._core.require_serving()

    def _require_unused(self, keyring: Keyring) -> None:
        for generation, count in self.usage().items():
            if count and generation not in keyring.generations:
                raise CommandError(f"key generation {generation} still seals {count} records")
