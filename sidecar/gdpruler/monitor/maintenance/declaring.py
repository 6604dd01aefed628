"""Enters into the ledger what the manifests declare: owners' choices, their aliases, and retentions.

The ledger keeps these because they outlast the manifests. A DataOwner that is deleted keeps its refusals, and
a retention that is lengthened again extends nothing. Only a difference is entered, so an unchanged manifest
never undoes what an owner has done since.
"""

from __future__ import annotations

import logging

from gdpruler.audit.entries import system_context
from gdpruler.errors import CommandError
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.health import ITEMS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.consent import Declared, as_stored
from gdpruler.policy.entities import declared_by
from gdpruler.policy.policies import Policies
from gdpruler.policy.spelling import folded
from gdpruler.resources.bundle import Bundle
from gdpruler.storage.ledger.state import DECLARE, IF_FORMATTED, RETENTION, LedgerState
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES, Addresses

logger = logging.getLogger(__name__)

# Stands for the retentions where the ledger expects an owner.
_NO_OWNER = b""


class OwnerManifests:
    """What a bundle's DataOwners say, in the ledger's terms. It may be built in a thread."""

    def __init__(self, bundle: Bundle, policies: Policies, addresses: Addresses) -> None:
        # The ids by pseudonym, the aliases by id, and both by their folded form.
        self.ids: dict[bytes, bytes] = {}
        self.aliases: dict[bytes, list[bytes]] = {}
        self.spellings: dict[bytes, list[bytes]] = {}
        # By the owner as the ledger names them.
        self.declared: dict[bytes, Declared] = {}
        # From DataOwners that were refused. Only their objections and restrictions count.
        self.objectors: list[tuple[bytes, Declared]] = []
        for owner in bundle.owners:
            owner_id = owner.id.encode()
            self.ids[addresses.pseudonym(owner_id)] = owner_id
            self.aliases[owner_id] = [alias.encode() for alias in owner.spec.aliases]
            for name in (owner_id, *self.aliases[owner_id]):
                self.spellings.setdefault(folded(name), []).append(name)
            for in_ledger in _ledger_owners(owner_id, policies, addresses):
                self.declared[in_ledger] = declared_by(owner)
        for objector in bundle.objectors:
            for in_ledger in _ledger_owners(objector.id.encode(), policies, addresses):
                self.objectors.append((in_ledger, declared_by(objector)))


def _ledger_owners(owner_id: bytes, policies: Policies, addresses: Addresses) -> list[bytes]:
    owners = [addresses.pseudonym(owner_id)]
    spelling = policies.other_spelling(owner_id)
    if spelling is not None:
        owners.append(addresses.pseudonym(spelling) + IF_FORMATTED)
    return owners


class Declarer:
    def __init__(
        self, state: LedgerState, health: Health, recorder: Recorder, ledger: LedgerWriter, aliases: Aliases
    ) -> None:
        self._state = state
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._aliases = aliases

    def declare(self, manifests: OwnerManifests, policies: Policies, serial: int) -> None:
        """Enter whatever differs from the ledger. `serial` orders the bundle among other enforcers'."""
        # Owners come first: a retention that arrives together with a restriction deletes nothing of it.
        for owner, declared in self._wanted(manifests).items():
            if not self._is_overtaken(owner, serial):
                aliases = self._follow_aliases(owner, manifests, policies)
                self._declare_owner(owner, declared, aliases, serial)
        self._declare_patterns(policies, serial)

    def _wanted(self, manifests: OwnerManifests) -> dict[bytes, Declared]:
        wanted = dict(manifests.declared)
        for deleted in self._state.declared - manifests.declared.keys():
            wanted[deleted] = self._state.own_consent(deleted).declared._replace(present=False)
        for owner, refused in manifests.objectors:
            so_far = wanted.get(owner, self._state.own_consent(owner).declared)
            wanted[owner] = so_far._replace(
                objections=so_far.objections | refused.objections,
                restricted=so_far.restricted or refused.restricted,
            )
        return wanted

    def _is_overtaken(self, owner: bytes, serial: int) -> bool:
        replication = self._ledger.replication
        return replication is not None and replication.has_newer_manifest(owner, serial)

    def _declare_owner(
        self, owner: bytes, declared: Declared, aliases: list[bytes] | None, serial: int
    ) -> None:
        if aliases is None and declared == self._state.own_consent(owner).declared:
            return
        alias_fields = {} if aliases is None else {"aliases": aliases}
        self._ledger.enter(DECLARE, owner=owner, declared=as_stored(declared), serial=serial, **alias_fields)
        context = system_context("consent", change="DataOwner", **self._state.own_consent(owner).describe())
        self._recorder.add(context, pseudonym=owner[:PSEUDONYM_BYTES])

    def _declare_patterns(self, policies: Policies, serial: int) -> None:
        has_changed = (
            policies.layout != self._state.retentions.current
            or policies.sources != self._state.attribution.sources
            or policies.sharing != self._state.attribution.sharing
        )
        if has_changed and not self._is_overtaken(_NO_OWNER, serial):
            # An earlier release passes over this field.
            sharing = {"sharing": policies.sharing} if policies.sharing else {}
            self._ledger.enter(
                RETENTION, patterns=policies.layout, sources=policies.sources, serial=serial, **sharing
            )

    def _follow_aliases(
        self, owner: bytes, manifests: OwnerManifests, policies: Policies
    ) -> list[bytes] | None:
        """Link and unlink by a change of a DataOwner's `aliases`. Return the new list, or None for no change.

        Only a change links, so that an unchanged manifest does not undo an erasure or a GDPR.UNALIAS.
        """
        owner_id = manifests.ids.get(owner)
        before = self._state.declared_aliases.get(owner, [])
        if self._health.store_format < ITEMS_FORMAT:
            return None
        if owner_id is None or not (before or manifests.aliases[owner_id]):
            return None
        own = self._aliases.owners(owner_id, policies)
        # For each alias: its pseudonym, and then perhaps that of another spelling.
        listed = [self._aliases.owners(alias, policies) for alias in manifests.aliases[owner_id]]
        after = {each for alias in listed for each in alias}
        self._aliases.part(self._aliases.person(own), set(before) - after)
        for alias in listed:
            is_new = alias[0] not in before
            if is_new and not self._link(owner, own, alias):
                after.difference_update(alias)  # so that it is tried again with the next change
        return None if sorted(after) == before else sorted(after)

    def _link(self, owner: bytes, own: list[bytes], alias: list[bytes]) -> bool:
        try:
            self._aliases.link(own, [alias])
        except CommandError:
            logger.warning("an alias of a DataOwner is refused: it is someone else's, or one too many")
            self._recorder.add(system_context("alias", refused=True), pseudonym=owner)
            return False
        return True
