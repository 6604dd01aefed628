"""Puts a bundle of resources into force."""

from __future__ import annotations

import asyncio
from typing import NamedTuple

from gdpruler.audit.entries import system_context
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Credential, Directory, identities_of
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.consent import Declared
from gdpruler.policy.entities import Identity, declared_by
from gdpruler.policy.policies import Policies
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import parse_quantity
from gdpruler.storage.ledger import state as events
from gdpruler.storage.records.addresses import Addresses
from gdpruler.storage.store import Store


class Prepared(NamedTuple):
    digest: str
    policies: Policies
    by_name: dict[str, Identity]
    by_credential: dict[Credential, Identity]
    owners: dict[bytes, bytes]
    declared: dict[bytes, Declared]
    objectors: list[tuple[bytes, Declared]]


def _prepare(addresses: Addresses, bundle: Bundle) -> Prepared:
    """The slow part, which changes nothing. It raises if a rule does not compile."""
    owners, declared = {}, {}
    for owner in bundle.owners:
        pseudonym = addresses.pseudonym(owner.id.encode())
        owners[pseudonym], declared[pseudonym] = owner.id.encode(), declared_by(owner)
    objectors = [(addresses.pseudonym(o.id.encode()), declared_by(o)) for o in bundle.objectors]
    return Prepared(
        bundle.digest, Policies(bundle.policies), *identities_of(bundle), owners, declared, objectors
    )


class PolicyInstaller:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._installing = asyncio.Lock()

    @property
    def serial(self) -> int:
        return self._configuration.bundle.serial

    async def install(self, bundle: Bundle) -> None:
        """The ledger is yet to be synced: nothing here can be slow or fail for want of a disk."""
        async with self._installing:
            prepared = await asyncio.to_thread(_prepare, self._store.addresses, bundle)
            if prepared.digest != self._configuration.directory.digest:
                self._put_in_force(bundle, prepared)
            self._configuration.use(bundle)

    async def declare_again(self) -> None:
        """For the bundle in force, after events from other enforcers."""
        async with self._installing:
            bundle = self._configuration.bundle
            self._declare(await asyncio.to_thread(_prepare, self._store.addresses, bundle), bundle.serial)

    async def check_age(self) -> None:
        configuration = self._configuration
        is_stale = 0 < parse_duration(configuration.spec.max_policy_age) < configuration.age * 1000
        if is_stale != configuration.is_stale:
            configuration.is_stale, configuration.directory = is_stale, configuration.directory.renewed()

    def _put_in_force(self, bundle: Bundle, prepared: Prepared) -> None:
        """Nothing here waits, so no request sees half of a policy."""
        store, index, log, spec = self._store, self._store.index, self._recorder.log, bundle.store.spec
        self._declare(prepared, bundle.serial)
        store.outdate()
        index.set_policies(prepared.policies)
        if index.indexes != frozenset(spec.indexes):
            index.set_indexes(spec.indexes)
        if any(group.clear for group in index.groups):
            index.scans_wanted += 1  # the scanner encrypts what may no longer be in the clear
        store.working_set.limit = spec.limits.cache_bytes
        store.working_set.evict_soon()
        self._authorizer.use_profile(spec.profile)
        self._configuration.declared_owners = prepared.owners
        self._configuration.directory = Directory(
            store.addresses, prepared.digest, prepared.by_name, prepared.by_credential
        )
        log.segment_bytes = parse_quantity(spec.audit.segment_size)
        log.retention_ms = parse_duration(spec.audit.retention)
        log.record("policy", digest=prepared.digest, serial=bundle.serial)

    def _declare(self, prepared: Prepared, serial: int) -> None:
        """Owners come first: a retention that arrives together with a restriction deletes nothing of it."""
        state, replication = self._store.ledger, self._ledger.replication

        def is_overtaken(owner: bytes) -> bool:
            return replication is not None and replication.has_newer_manifest(owner, serial)

        gone = state.declared - prepared.declared.keys()
        wanted = prepared.declared | {p: state.consent(p).declared._replace(present=False) for p in gone}
        for pseudonym, refused in prepared.objectors:
            held = wanted.get(pseudonym, state.consent(pseudonym).declared)
            wanted[pseudonym] = held._replace(
                objections=held.objections | refused.objections,
                restricted=held.restricted or refused.restricted,
            )
        for pseudonym, declared in wanted.items():
            if declared != state.consent(pseudonym).declared and not is_overtaken(pseudonym):
                self._ledger.enter(
                    events.DECLARE, owner=pseudonym, declared=declared.as_dict(), serial=serial
                )
                context = system_context("consent", change="DataOwner", **state.consent(pseudonym).describe())
                self._recorder.add(context, pseudonym=pseudonym)
        if prepared.policies.layout != state.retentions.current and not is_overtaken(b""):
            self._ledger.enter(events.RETENTION, patterns=prepared.policies.layout, serial=serial)
