"""Key generations: which are in use, and adding and retiring them.

Retiring a generation destroys its key, and whatever it still seals is lost. So it is refused unless the whole
index shows no record under that key, and the engine has the newer seals on disk.
"""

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
    """Rotates the keys of the whole store, however many shards it has."""

    async def report(self, session: Session) -> dict[str, Any]: ...

    async def change(self, session: Session, retire: int | None) -> dict[str, Any]:
        """Retire a generation, or with None add one."""

    async def confirm_unused(self, generations: Collection[int]) -> None:
        """Raise unless these keys can be destroyed."""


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

    def keep_with(self, keeper: Callable[[Keyring], None]) -> None:
        """Let this enforcer change its own keys. The keeper stores a keyring durably."""
        self.keeper = keeper

    async def usage(self) -> dict[int, int]:
        """Return how many records each generation seals."""
        await self._store.catalog.indexed()
        return self._store.generations()

    def use(self, keyring: Keyring) -> None:
        """Take a newer keyring of this store. It raises if that lacks a generation that is in use."""
        old = self._store.keyring
        if keyring == old:
            return
        if keyring.id != old.id or keyring.contradicts(old):
            raise CommandError("these are another store's keys")
        self._require_unused(old.generations.keys() - keyring.generations.keys())
        self._store.upkeep.use_keyring(keyring)
        self._recorder.log.record("keys", generations=sorted(keyring.generations))

    def keep(self, keyring: Keyring) -> None:
        """Store the keyring durably, and then use it."""
        self._require_unused(self._store.keyring.generations.keys() - keyring.generations.keys())
        keeper = self._require_keeper()
        try:
            keeper(keyring)
        except OSError as error:
            raise Unavailable(f"the keyring cannot be written: {error.strerror}") from None
        self.use(keyring)

    async def report(self, session: Session) -> dict[str, Any]:
        self._authorizer.permit(session.caller, rules.ADMINISTER, "keys")
        self._health.require_serving()
        usage = await self.usage()
        return {
            "current": self._store.keyring.current,
            "generations": {str(number): count for number, count in sorted(usage.items())},
        }

    async def change(
        self, session: Session, retire: int | None, rotation: Rotation | None = None
    ) -> dict[str, Any]:
        """Retire a generation, or with None add one. With shards, `rotation` asks all of them first."""
        await self.report(session)  # which checks the caller's rights
        self._require_keeper()
        if retire is None:
            self._rotate(session)
        else:
            await self._retire(session, retire, rotation or self)
        await self._recorder.log.flush()
        return await self.report(session)

    async def confirm_unused(self, generations: Collection[int]) -> None:
        await self._store.catalog.indexed()
        self._require_unused(generations)
        await self.make_durable()

    async def make_durable(self) -> None:
        """Get every write onto the engine's disk, so that no crash brings back a record under an old key."""
        await self._store.until_stored()
        await self._store.engine.purge(rewrites=self._configuration.rewrites_files)
        self._health.require_serving()

    def _rotate(self, session: Session) -> None:
        self._recorder.require_writable()
        keyring = self._store.keyring.rotated()
        self.keep(keyring)
        self._recorder.note(session.caller, "rotate", details={"generation": keyring.current})

    async def _retire(self, session: Session, generation: int, rotation: Rotation) -> None:
        self._store.keyring.without(generation)  # it raises for a generation that cannot be retired at all
        await rotation.confirm_unused([generation])
        self._recorder.require_writable()
        self.keep(self._store.keyring.without(generation))
        self._recorder.note(session.caller, "retire", details={"generation": generation})

    def _require_keeper(self) -> Callable[[Keyring], None]:
        if self.keeper is None:
            raise CommandError(
                "the operator keeps this store's keys: set spec.keys.generation and retireBelow"
            )
        return self.keeper

    def _require_unused(self, generations: Collection[int]) -> None:
        if generations and self._store.catalog.is_rebuilding:
            raise Unavailable("no key can be retired while the index is being rebuilt")
        self._store.catalog.bring_up_to_date()
        for generation, count in self._store.generations().items():
            if count and generation in generations:
                raise CommandError(f"key generation {generation} still seals {count} records")
