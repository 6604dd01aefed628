"""A signed-in connection or request.

A session keeps its `Caller` for as long as the caller's directory is the one in force. After any change of
the policy, the next request checks the credential again, so a revocation takes effect at once. A session
whose token can expire keeps no caller, and so looks at the clock for each request.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Final, NamedTuple

from gdpruler.errors import Denied, SignedOut, Unavailable
from gdpruler.monitor.callers import Caller, Credential, is_same_entity
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.entities import Identity
from gdpruler.policy.facts import CONTROLLER, PROCESSOR
from gdpruler.policy.filters import OWNER as OWNER_FIELD
from gdpruler.policy.filters import Filter
from gdpruler.policy.names import check_all, check_owner, check_purpose
from gdpruler.policy.query import Query, parse_query
from gdpruler.policy.rules import REASONS
from gdpruler.resources.fields import name_of_key
from gdpruler.resources.issuers import Oidc
from gdpruler.storage.clock import SECOND

# In these queries, `objPurIs` selects records and declares nothing.
_FILTERING_OPERATIONS: Final = ("putm", "deletem", "getlogs")


class SessionSettings(NamedTuple):
    """What a client can change after it has signed in."""

    db: int
    acting_for: bytes | None
    declared: frozenset[str] | None


class Session:
    def __init__(
        self,
        configuration: Configuration,
        recorder: Recorder,
        identity: Identity,
        credential: Credential | None,
        expires: float = 0,
    ) -> None:
        """Begin the session of someone who has signed in.

        `credential` is None for an owner who came with an issuer's token. `expires` is in Unix seconds.
        """
        self.identity = identity
        self.credential = credential
        self.expires = expires
        self.db = 0
        self.acting_for: bytes | None = None
        self.declared: frozenset[str] | None = None
        self._declared_at_sign_in: frozenset[str] | None = None
        self._importing = False
        self._caller: Caller | None = None
        self._configuration = configuration
        self._recorder = recorder
        self._owners_issuer: Oidc | None = configuration.spec.oidc

    @property
    def role(self) -> str:
        return self.identity.role

    @property
    def name(self) -> str:
        return self.identity.name

    @property
    def owner(self) -> bytes | None:
        """The person to whose records the session is confined, if it is confined."""
        return self.acting_for or self.identity.owner

    @property
    def caller(self) -> Caller:
        return self.current_caller()

    def current_caller(self) -> Caller:
        """Return who is asking under the policy in force. It raises if the session may no longer ask."""
        caller = self._caller
        if caller is not None and caller.directory is self._configuration.directory:
            return caller
        return self._look_up_caller()

    def _look_up_caller(self) -> Caller:
        self.check()
        configuration = self._configuration
        if configuration.is_stale and self.role == PROCESSOR:
            raise Unavailable("the policy is older than maxPolicyAge, so processors are refused")
        if self.acting_for is not None and not self.identity.acts_for_owners:
            raise self._refuse_acting_for(self.acting_for)
        caller = configuration.directory.caller(
            self.identity, self.declared, self.acting_for, self._importing
        )
        self._caller = None if self.expires else caller
        return caller

    def check(self) -> None:
        """Raise `SignedOut` if the credential has expired or been revoked. Else update the identity."""
        configuration = self._configuration
        if self._caller is not None and self._caller.directory is configuration.directory:
            return
        can_expire = self.credential is None or self.expires != 0
        if can_expire and self._recorder.clock.now() >= self.expires * SECOND:
            raise SignedOut("the token has expired")
        if self.credential is None:
            if configuration.spec.oidc != self._owners_issuer:
                raise SignedOut("the token has expired")
            return
        identity = configuration.directory.by_credential.get(self.credential)
        if identity is None or not is_same_entity(identity, self.identity):
            raise SignedOut("the credential has been revoked")
        person = self.identity.person
        self.identity = identity._replace(person=person) if person else identity

    def is_same_entity(self, other: Session) -> bool:
        return is_same_entity(self.identity, other.identity)

    # Settings.

    def select(self, db: int) -> None:
        self.db = db

    def act_for(self, owner: bytes | None) -> None:
        """Confine the session to one owner's records, or with None end that."""
        self.check()
        if owner is not None:
            owner = check_owner(owner)
            if not self.identity.acts_for_owners:
                raise self._refuse_acting_for(owner)
        self.acting_for = owner
        self._caller = None

    def declare(self, purposes: frozenset[str] | set[str] | list[str] | None) -> None:
        """Declare the purposes of later requests. None goes back to what was declared at sign-in."""
        self.check()
        declared = self._declared_at_sign_in if purposes is None else check_all(check_purpose, purposes)
        if self.role not in (CONTROLLER, PROCESSOR):
            return
        caller = self._configuration.directory.caller(self.identity, declared, self.acting_for)
        if purposes is not None and not (declared and caller.declares_registered_purposes):
            reason = "purpose_not_registered"
            raise self._recorder.refuse(caller, "purpose", reason, REASONS[reason])
        self.declared = declared
        self._caller = None

    def declare_at_sign_in(self, purposes: list[str]) -> None:
        """Declare purposes, and make them the ones that `declare(None)` goes back to."""
        self.declare(purposes)
        self._declared_at_sign_in = self.declared

    def honour_erasures(self, importing: bool) -> None:
        """Begin or end an import, in which whoever was ever erased is refused, as if still blocked."""
        self._importing = importing
        self._caller = None

    def save(self) -> SessionSettings:
        return SessionSettings(self.db, self.acting_for, self.declared)

    def restore(self, settings: SessionSettings) -> None:
        """Take settings without checking them: this session's own from before, or another enforcer's."""
        self.db = settings.db
        if settings.acting_for != self.acting_for or settings.declared != self.declared:
            self.acting_for = settings.acting_for
            self.declared = settings.declared
            self._caller = None

    def fork(self) -> Session:
        """Return a copy, for one request that changes the settings for itself alone."""
        fork = Session(self._configuration, self._recorder, self.identity, self.credential, self.expires)
        fork.db = self.db
        fork.acting_for = self.acting_for
        fork.declared = self.declared
        fork._declared_at_sign_in = self._declared_at_sign_in
        fork._importing = self._importing
        fork._caller = self._caller
        fork._owners_issuer = self._owners_issuer
        return fork

    # Queries of the policy language.

    def parse_query(self, text: bytes | str) -> Query:
        """Parse a query as this session means it.

        The paper names an owner by a key, as in `alice_key`. Where an owner names themselves so, the
        result has their id.
        """
        raw = text.encode(errors="surrogateescape") if isinstance(text, str) else text
        query = parse_query(raw, self._configuration.value_limit)
        if self.identity.owner is None or not (query.owner or query.filters):
            return query
        owner = self._id_behind(query.owner) if query.owner else query.owner
        filters = [self._with_own_id(condition) for condition in query.filters]
        return replace(query, owner=owner, filters=filters)

    def for_query(self, query: Query) -> Session:
        """Return the session that runs a query: as its `sessionKey`, with its `objPurIs` declared.

        In a query that changes or reads only metadata, `objPurIs` is a mere filter.
        """
        session = self._as_named(query.session_key)
        if query.purposes is None or query.operation in _FILTERING_OPERATIONS:
            return session
        if query.metadata and session.role != PROCESSOR:
            return session
        declaring = session.fork()
        declaring.restore(SessionSettings(session.db, session.acting_for, query.purposes))
        return declaring

    def _with_own_id(self, condition: Filter) -> Filter:
        if condition.field != OWNER_FIELD:
            return condition
        return condition._replace(value=frozenset([self._id_behind(name) for name in condition.value]))

    def _id_behind(self, name: bytes) -> bytes:
        own = self.identity.owner
        return own if own is not None and self._is_own_key(name) else name

    def _is_own_key(self, key: bytes) -> bool:
        # To a controller that acts for owners, `web_key` may be somebody's id, so it must stay that.
        if self.identity.acts_for_owners:
            return False
        own = self.identity.owner
        if own is not None:
            return key == own + b"_key"
        return b"_" in key and name_of_key(key.decode(errors="replace")) in (self.name, self.role)

    def _as_named(self, session_key: bytes | None) -> Session:
        if session_key is None or session_key == self.owner:
            return self
        # A controller's own name always means the controller, never an owner with that id.
        if session_key == self.name.encode() or self._is_own_key(session_key):
            return self
        if self.acting_for is not None:
            message = "it acts for another owner"
            raise self._recorder.refuse(self.caller, "as", "not_owner", message, session_key)
        session = self.fork()
        session.act_for(session_key)
        return session

    def _refuse_acting_for(self, owner: bytes) -> Denied:
        caller = self._configuration.directory.caller(self.identity, self.declared, None)
        message = (
            "that is not who signed in, and only a controller with actForOwners may act in another's name"
        )
        return self._recorder.refuse(caller, "as", "role", message, owner)
