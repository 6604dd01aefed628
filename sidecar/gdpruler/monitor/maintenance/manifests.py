"""Puts a bundle of resources into force.

The slow part, which may fail, runs in a thread and changes nothing. The rest never waits, so no request sees
half of a policy. It also needs no disk: the caller syncs the ledger afterwards.
"""

from __future__ import annotations

import asyncio
from typing import NamedTuple

from gdpruler.audit.settings import LogSettings
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Roster, roster_of
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.declaring import Declarer, OwnerManifests
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.policies import Policies
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.storage.store import Store


class _PreparedBundle(NamedTuple):
    digest: str
    policies: Policies
    roster: Roster
    owners: OwnerManifests


class PolicyInstaller:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        health: Health,
        aliases: Aliases,
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._log = recorder.log
        self._declarer = Declarer(store.ledger, health, recorder, ledger, aliases)
        self._installing = asyncio.Lock()

    @property
    def serial(self) -> int:
        return self._configuration.bundle.serial

    async def install(self, bundle: Bundle) -> None:
        """Put the bundle into force. If a rule does not compile, it raises and changes nothing."""
        async with self._installing:
            prepared = await asyncio.to_thread(self._prepare, bundle)
            if prepared.digest != self._configuration.directory.digest:
                self._put_in_force(bundle, prepared)
            self._configuration.use(bundle)

    async def install_again(self) -> None:
        """Put the bundle in force into force again, after a move has changed the pseudonyms."""
        async with self._installing:
            bundle = self._configuration.bundle
            self._put_in_force(bundle, await asyncio.to_thread(self._prepare, bundle))

    async def declare_again(self) -> None:
        """Bring the ledger into line with the bundle in force, after events from other enforcers."""
        async with self._installing:
            bundle = self._configuration.bundle
            prepared = await asyncio.to_thread(self._prepare, bundle)
            self._declarer.declare(prepared.owners, prepared.policies, bundle.serial)

    def _prepare(self, bundle: Bundle) -> _PreparedBundle:
        policies = Policies(bundle.policies)
        owners = OwnerManifests(bundle, policies, self._store.addresses)
        return _PreparedBundle(bundle.digest, policies, roster_of(bundle), owners)

    def _put_in_force(self, bundle: Bundle, prepared: _PreparedBundle) -> None:
        spec = bundle.store.spec
        upkeep = self._store.upkeep
        owners = prepared.owners
        self._declarer.declare(owners, prepared.policies, bundle.serial)
        upkeep.terms.begin_change()
        grace_ms = parse_duration(spec.erasure.reattribution_grace)
        upkeep.terms.use_policies(prepared.policies, spec.indexes, grace_ms)
        upkeep.memory.configure(spec.limits.memory_bytes, spec.limits.cache_bytes)
        self._authorizer.use_profile(spec.profile)
        self._configuration.use_policy(prepared.digest, prepared.roster, owners.ids, owners.spellings)
        self._log.configure(LogSettings.of(spec.audit))
        self._log.record("policy", digest=prepared.digest, serial=bundle.serial)
