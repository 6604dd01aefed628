"""Key generations: which are in use, and adding and retiring them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, Protocol

from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.storage.store import Store


class Rotation(Protocol):
    """For the whole store, however many shards it has."""

    async def report(self, session: Session) -> dict[str, Any]: ...

    async def change(self, session: Session, retire: int | None) -> dict[str, Any]:
        """Retires a generation, or with None adds one."""

    async def confirm_unused(self, generations: Collection[int]) -> None:
        """Raises unless these keys can be destroyed."""


class Keys:
    """This enforcer's keys, and the `Rotation` of a store that has no other."""

    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
    ) -> None:
        # Stores a keyring durably. Under an operator there is none here: the store's spec drives rotation.
        self.keeper: Callable[[Keyring], None] | None = None
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder

    async def usage(self) -> dict[int, int]:
        await self._store.indexed()
        return self._store.generations()

    def use(self, keyring: Keyring) -> None:
        old = self._store.sealer.keyring
        if keyring == old:
            return
        if keyring.id != old.id or keyring.contradicts(old):
            raise CommandError("these are another store's keys")
        self._require_unused(old.generations.keys() - keyring.generations.keys())
        self._store.sealer.use(keyring)
        self._store.index.scans_wanted += 1
        self._recorder.log.record("keys", generations=sorted(keyring.generations))

    def keep(self, keyring: Keyring) -> None:
        """Stores it, and then uses it."""
        self._require_unused(self._store.sealer.keyring.generations.keys() - keyring.generations.keys())
        try:
            self._keeper()(keyring)
        except OSError as error:
            raise Unavailable(f"the keyring cannot be written: {error.strerror}") from None
        self.use(keyring)

    async def report(self, session: Session) -> dict[str, Any]:
        self._authorizer.permit(session.caller, rules.ADMINISTER, "keys")
        self._health.require_serving()
        usage = sorted((await self.usage()).items())
        return {
            "current": self._store.sealer.generation,
            "generations": {str(n): count for n, count in usage},
        }

    async def change(
        self, session: Session, retire: int | None, rotation: Rotation | None = None
    ) -> dict[str, Any]:
        await self.report(session)
        self._keeper()
        if retire is not None:
            self._store.sealer.keyring.without(retire)
            await (rotation or self).confirm_unused([retire])
        self._recorder.require_writable()
        keyring = self._store.sealer.keyring
        keyring = keyring.rotated() if retire is None else keyring.without(retire)
        self.keep(keyring)
        details = {"generation": keyring.current if retire is None else retire}
        self._recorder.note(session.caller, "rotate" if retire is None else "retire", details=details)
        await self._recorder.log.flush()
        return await self.report(session)

    async def confirm_unused(self, generations: Collection[int]) -> None:
        await self._store.indexed()
        self._require_unused(generations)
        await self.make_durable()

    async def make_durable(self) -> None:
        """Before a key is destroyed: a crash must not bring back records that it sealed."""
        await self._store.commits.drained()
        await self._store.engine.purge(rewrites=self._configuration.rewrites_files)
        self._health.require_serving()

    def _keeper(self) -> Callable[[Keyring], None]:
        if self.keeper is None:
            raise CommandError(
                "the operator keeps this store's keys: set spec.keys.generation and retireBelow"
            )
        return self.keeper

    def _require_unused(self, generations: Collection[int]) -> None:
        if generations and self._store.index.unindexed.slots:
            raise Unavailable("no key can be retired while the index is being rebuilt")
        self._store.commits.close()
        for generation, count in self._store.generations().items():
            if count and generation in generations:
                raise CommandError(f"key generation {generation} still seals {count} records")
