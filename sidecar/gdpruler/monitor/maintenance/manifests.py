"""Puts a bundle of resources into force."""

from __future__ import annotations

import asyncio
from typing import NamedTuple

from gdpruler.audit.entries import NO_KEY, system_context
from gdpruler.monitor.auth.callers import Credential, Directory, identities_of
from gdpruler.monitor.core import Core
from gdpruler.policy.consent import Declared
from gdpruler.policy.entities import Identity, declared_by
from gdpruler.policy.policies import Policies
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import parse_quantity
from gdpruler.storage.ledger import state as standing


class Prepared(NamedTuple):
    digest: str
    policies: Policies
    by_name: dict[str, Identity]
    by_credential: dict[Credential, Identity]
    owners: dict[bytes, bytes]
    declared: dict[bytes, Declared]
    objectors: list[tuple[bytes, Declared]]


def _prepare(core: Core, bundle: Bundle) -> Prepared:
    """The slow part, which changes nothing. It raises if a rule does not compile."""
    owners, declared = {}, {}
    for owner in bundle.owners:
        pseudonym = core.store.addresses.pseudonym(owner.id.encode())
        owners[pseudonym], declared[pseudonym] = owner.id.encode(), declared_by(owner)
    objectors = [(core.store.addresses.pseudonym(o.id.encode()), declared_by(o)) for o in bundle.objectors]
    return Prepared(
        bundle.digest, Policies(bundle.policies), *identities_of(bundle), owners, declared, objectors
    )


async def put_in_force(core: Core, bundle: Bundle) -> None:
    prepared = await asyncio.to_thread(_prepare, core, bundle)
    if prepared.digest == core.directory.digest:
        return
    # From here on nothing waits, so no request sees half of a policy.
    spec = bundle.store.spec
    _declare(core, prepared, bundle.serial)
    core.configure(spec)
    core.declared_owners = prepared.owners
    core.table.set_policies(prepared.policies)
    if core.table.indexes != frozenset(spec.indexes):
        core.table.set_indexes(spec.indexes)
    if any(group.clear for group in core.table.groups):
        core.table.upheavals += 1  # the sweep encrypts what may no longer be in the clear
    core.directory = Directory(
        core.store.addresses, prepared.digest, prepared.by_name, prepared.by_credential
    )
    core.log.segment_bytes = parse_quantity(spec.audit.segment_size)
    core.log.retention_ms = parse_duration(spec.audit.retention)
    core.log.record("policy", digest=prepared.digest, serial=bundle.serial)


async def declare_again(core: Core, bundle: Bundle) -> None:
    """For the bundle in force, after entries from other enforcers."""
    _declare(core, await asyncio.to_thread(_prepare, core, bundle), bundle.serial)


def _declare(core: Core, prepared: Prepared, serial: int) -> None:
    state = core.store.standing
    if prepared.policies.layout != state.retentions.current and not state.has_newer_manifest(b"", serial):
        core.enter(standing.RETENTION, patterns=prepared.policies.layout, serial=serial)
    gone = {
        p: state.consent(p).declared._replace(present=False)
        for p in state.declared - prepared.declared.keys()
    }
    wanted = prepared.declared | gone
    for pseudonym, refused in prepared.objectors:
        held = wanted.get(pseudonym, state.consent(pseudonym).declared)
        wanted[pseudonym] = held._replace(
            objections=held.objections | refused.objections, restricted=held.restricted or refused.restricted
        )
    for pseudonym, declared in wanted.items():
        if declared != state.consent(pseudonym).declared and not state.has_newer_manifest(pseudonym, serial):
            core.enter(standing.DECLARE, owner=pseudonym, declared=declared.as_dict(), serial=serial)
            context = system_context("consent", change="DataOwner", **state.consent(pseudonym).describe())
            core.log.add((core.clock.now(), context, NO_KEY, pseudonym))
