"""Who may sign in under one version of the policy, and who is asking.

Decisions are cached on a `Caller`, and callers are cached in a `Directory`. So whenever a cached decision
might no longer be right, the directory is replaced as a whole. Every session notices that at its next
request, checks its credential again, and gets a new caller with an empty cache.
"""

from __future__ import annotations

from typing import Any, Final, NamedTuple

from gdpruler.audit.entries import PERSON, Context
from gdpruler.policy.decision import Decision
from gdpruler.policy.entities import Identity
from gdpruler.policy.facts import OWNER, Principal, Requester
from gdpruler.policy.policies import Policy
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.spelling import canonical_id
from gdpruler.policy.terms import Terms
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.credentials import hash_token, public_key_der
from gdpruler.resources.issuers import Oidc, StaffOidc
from gdpruler.resources.models import Entity
from gdpruler.storage.records.addresses import Addresses

# A token's SHA-256 in hex, a ServiceAccount's subject, a public key in DER, or what `sign_on_key` gives.
Credential = str | bytes
# The most entries in a cache of callers or decisions. A full cache is emptied.
CACHED: Final = 10_000
# The issuer of data owners' tokens is listed under this name, which no entity can have.
OWNERS_ISSUER: Final = ""


class Roster(NamedTuple):
    """Those who may sign in under one bundle of manifests."""

    by_name: dict[str, Identity]
    by_credential: dict[Credential, Identity]
    # The OIDC issuers, by the name of the entity that each signs people in as.
    issuers: dict[str, Oidc | StaffOidc]


def roster_of(bundle: Bundle) -> Roster:
    """List the bundle's entities. It changes nothing, so it may run in a thread."""
    by_name: dict[str, Identity] = {}
    by_credential: dict[Credential, Identity] = {}
    for entity in bundle.entities:
        identity = Identity.of(entity)
        by_name[identity.name] = identity
        credential = _credential_of(entity)
        if credential is not None:
            by_credential[credential] = identity
        written = entity.spec.credential
        if written and written.second_token_sha256:
            by_credential[written.second_token_sha256] = identity
    return Roster(by_name, by_credential, issuers_of(bundle))


def issuers_of(bundle: Bundle) -> dict[str, Oidc | StaffOidc]:
    issuers: dict[str, Oidc | StaffOidc] = {}
    staff: list[Entity] = [*bundle.officers, *bundle.regulators]
    for entity in staff:
        credential = entity.spec.credential
        if credential and credential.oidc:
            issuers[entity.metadata.name] = credential.oidc
    if bundle.store.spec.oidc:
        issuers[OWNERS_ISSUER] = bundle.store.spec.oidc
    return issuers


def sign_on_key(name: str, settings: StaffOidc) -> str:
    """Return the credential of staff who sign in through an issuer.

    It changes with the settings, which ends the sessions that began under the old ones.
    """
    return f"oidc:{name}:{hash_token(settings.model_dump_json(exclude_defaults=True))}"


def _credential_of(entity: Entity) -> Credential | None:
    credential = entity.spec.credential
    if not credential:
        return None
    if credential.token_sha256:
        return credential.token_sha256
    if credential.public_key:
        return public_key_der(credential.public_key)
    if credential.service_account:
        return credential.service_account.subject
    if credential.oidc:
        return sign_on_key(entity.metadata.name, credential.oidc)
    return None


def is_same_entity(one: Identity, other: Identity) -> bool:
    """Return whether two identities are one entity, though its purposes or settings may have changed."""
    return one.role == other.role and one.name == other.name and one.owner == other.owner


class Directory:
    """Hands out the callers of one version of the policy. `digest` is empty until a policy is in force."""

    def __init__(self, addresses: Addresses, digest: str, roster: Roster) -> None:
        self.addresses = addresses
        self.digest = digest
        self.by_name: dict[str, Identity] = roster.by_name
        self.by_credential: dict[Credential, Identity] = roster.by_credential
        self.issuers: dict[str, Oidc | StaffOidc] = roster.issuers
        self._roster = roster
        self._requesters: dict[object, Requester] = {}
        self._callers: dict[object, Caller] = {}

    def renewed(self) -> Directory:
        """Return a directory of the same entities, with nothing cached."""
        return Directory(self.addresses, self.digest, self._roster)

    def caller(
        self,
        identity: Identity,
        declared: frozenset[str] | None,
        acting_for: bytes | None,
        importing: bool = False,
    ) -> Caller:
        """Return the caller that all sessions with these settings share."""
        key: object = (identity, declared, acting_for, importing)
        caller = self._callers.get(key)
        if caller is None:
            if len(self._callers) >= CACHED:
                self._callers.clear()
                self._requesters.clear()
            caller = Caller(self, identity, declared, acting_for, importing)
            self._callers[key] = caller
        return caller

    def requester(
        self, identity: Identity, declared: frozenset[str] | None, acting: bool, importing: bool
    ) -> Requester:
        """Return what the rules know of a caller. Equal ones are one object, to cache decisions by."""
        key: object = OWNER if identity.role == OWNER else (identity, declared, acting, importing)
        requester = self._requesters.get(key)
        if requester is None:
            requester = identity.requester(declared, acting=acting, importing=importing)
            self._requesters[key] = requester
        return requester


class Caller:
    """An identity with its declared purposes, perhaps acting for an owner."""

    def __init__(
        self,
        directory: Directory,
        identity: Identity,
        declared: frozenset[str] | None,
        acting_for: bytes | None,
        importing: bool,
        details: dict[str, Any] | None = None,
    ) -> None:
        owner = acting_for or identity.owner
        self.directory = directory
        self.identity = identity
        self.requester = directory.requester(identity, declared, acting_for is not None, importing)
        # The person to whose records the caller is confined, if it is confined.
        self.owner: bytes | None = owner
        self.principal: Principal = identity.name if owner is None else owner
        # The ids that mean this caller. The flag is set for the canonical form of its id, which counts
        # only under a DataPolicy that gives the ids a format.
        self.spellings: dict[Principal, bool] = {self.principal: False}
        if owner is not None:
            canonical = canonical_id(owner)
            if canonical != owner:
                self.spellings[canonical] = True
        # What the authorizer has plainly allowed, each with the log's context if it is monitored.
        self.grants: dict[tuple[object, ...], Context | None] = {}
        # What all of this caller's entries in the log state.
        self.details = details
        self._declared = declared
        self._acting_for = acting_for
        self._importing = importing
        self._matches_purposes = declared is None and identity.declares_matching
        self._actor = b"" if owner is None else directory.addresses.pseudonym(owner)
        self._contexts: dict[object, Context] = {}

    @property
    def declares_registered_purposes(self) -> bool:
        return covers_all(self.requester.registered, self.requester.declared)

    def owns(self, owner: Principal, terms: Terms) -> bool:
        """Return whether `owner`, on a record with these terms, means this caller."""
        needs_format = self.spellings.get(owner)
        if needs_format is None:
            return False
        return not needs_format or terms.has_id_format

    def requester_under(self, policy: Policy | None) -> Requester:
        """Return the requester for a record under `policy`, whose purposes an entity may adopt."""
        if not self._matches_purposes:
            return self.requester
        purposes = self.identity.matching(policy)
        return self.directory.requester(
            self.identity, purposes, self._acting_for is not None, self._importing
        )

    def with_details(self, details: dict[str, Any]) -> Caller:
        """Return a caller for one request, all of whose entries in the log have these details."""
        return Caller(
            self.directory, self.identity, self._declared, self._acting_for, self._importing, details
        )

    def context(
        self,
        operation: str,
        decision: Decision,
        policy: Policy | None = None,
        db: int = 0,
        reads: bool = False,
        details: dict[str, Any] | None = None,
    ) -> Context:
        """Return the context of a log entry. One without details of its own is made once, and reused."""
        if details:
            return self._new_context(operation, decision, policy, db, reads, details)
        key: object = (operation, decision, policy, db, reads)
        context = self._contexts.get(key)
        if context is None:
            context = self._new_context(operation, decision, policy, db, reads, self.details)
            self._contexts[key] = context
        return context

    def _new_context(
        self,
        operation: str,
        decision: Decision,
        policy: Policy | None,
        db: int,
        reads: bool,
        details: dict[str, Any] | None,
    ) -> Context:
        if self.identity.person:
            details = {**(details or {}), PERSON: self.identity.person}
        return Context(
            entity=self.requester.entity,
            role=self.identity.role,
            operation=operation,
            purposes=tuple(sorted(self.requester_under(policy).declared)),
            allowed=decision.allowed,
            reason=decision.reason,
            digest=self.directory.digest,
            policy=policy.name if policy else "",
            db=db,
            actor=self._actor,
            reads=reads and decision.allowed,
            secret=bool(policy and policy.secret_keys),
            details=details,
        )
