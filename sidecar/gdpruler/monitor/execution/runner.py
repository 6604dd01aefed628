"""Makes executors, and runs a transaction for a caller that can await."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.errors import GdprulerError, OutcomeUnknown, Unavailable
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.services import Services
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.store import Store

Result = TypeVar("Result")


class Runner:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        notifier: Notifier,
    ) -> None:
        self._services = Services(store, health, configuration, authorizer, recorder, notifier)
        self.notifier = notifier
        self.listing = self._services.listing

    def restrict_to_slots(self, serves_slot: Callable[[int], bool]) -> None:
        """With shards, refuse each key whose slot is not this enforcer's at that moment."""
        self._services.restrict_to_slots(serves_slot)

    def serves_slot(self, slot: int) -> bool:
        serves_slot = self._services.serves_slot
        return serves_slot is None or serves_slot(slot)

    def transaction(self) -> Transaction:
        return Transaction(self._services)

    def executor(self) -> Executor:
        return Executor(self.transaction(), self._services)

    async def atomically(self, work: Callable[[Executor], Result]) -> Result:
        """Run `work` as one transaction, again and again until it has all its data at hand.

        Its result or error comes only once the engine has every write that it made or saw, and once the
        audit log is as durable as the store asks.
        """
        executor = self.executor()
        recorder = self._services.recorder
        was_logging = recorder.log.state.writable
        try:
            return await _attempt_until_loaded(executor, work)
        finally:
            awaited_commit = executor.transaction.finish()
            await answer(self._services.store.acknowledgements.when_acknowledged, awaited_commit)
            if was_logging:
                await recorder.logged()

    async def for_client(self, work: Callable[[Executor], Result]) -> Result:
        """Run a client's command as `atomically` does, but raise `Unavailable` only if it had no effect.

        After a failure of the engine it waits until that is known, or raises `OutcomeUnknown`.
        """
        executor = self.executor()
        was_logging = self._services.recorder.log.state.writable
        try:
            return await _attempt_until_loaded(executor, work)
        finally:
            awaited_commit = executor.transaction.finish()
            await answer(self._services.store.acknowledgements.when_known, awaited_commit)
            if was_logging:
                await self._until_logged(may_have_written=awaited_commit != 0)

    async def _until_logged(self, *, may_have_written: bool) -> None:
        try:
            await self._services.recorder.logged()
        except Unavailable as error:
            if may_have_written:
                raise OutcomeUnknown(str(error)) from None
            raise


async def _attempt_until_loaded(executor: Executor, work: Callable[[Executor], Result]) -> Result:
    transaction = executor.transaction
    while True:
        transaction.begin()
        try:
            return work(executor)
        except NotLoaded as miss:
            loaded = answer(transaction.wait, miss)
        except GdprulerError:
            raise  # the executor has taken back what must not stay
        except BaseException:
            transaction.roll_back()
            raise
        await loaded
