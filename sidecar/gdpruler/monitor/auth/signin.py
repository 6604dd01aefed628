"""Turns credentials into sessions."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from gdpruler.audit.entries import NO_KEY, NO_OWNER, Context
from gdpruler.errors import AuthenticationError, Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core
from gdpruler.policy.entities import Identity
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OWNER
from gdpruler.policy.names import check_owner
from gdpruler.resources.credentials import hash_token
from gdpruler.storage.clock import SECOND

# From an OIDC token to the owner's id and the token's expiry, in Unix seconds.
TokenVerifier = Callable[[str], Awaitable[tuple[bytes, float]]]
# Anyone can fail to sign in, so failures must not be able to fill the audit volume.
LOGGED_FAILURES_PER_SECOND = 10


class SignIn:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._second = self._failures = 0

    def with_token(self, name: str | None, token: str | bytes) -> Session:
        """`name` may carry purposes, as in `recommender+recommendations`."""
        directory, credential = self._directory_ready().directory, hash_token(token)
        login, *purposes = (name or "").split("+")
        identity = directory.by_credential.get(credential)
        # Clients send a bare password as the user `default`.
        if identity is None or login not in ("", "default", identity.name):
            raise self.failure(login)
        session = Session(self._core, identity, credential)
        if purposes:
            session.declare(purposes)
            session.declared_at_login = session.declared
        return session

    def with_key(self, public_key: bytes) -> Session:
        identity = self._directory_ready().directory.by_credential.get(public_key)
        if identity is None:
            raise AuthenticationError("the client certificate's key is not registered")
        return Session(self._core, identity, public_key)

    def as_owner(self, owner: bytes, expires: float) -> Session:
        session = Session(self._core, Identity(OWNER, as_text(check_owner(owner)), owner), None, expires)
        session.check()
        return session

    def is_for_issuer(self, token: str | bytes) -> bool:
        is_jwt = (token.encode() if isinstance(token, str) else token).count(b".") == 2
        return (
            is_jwt
            and self._core.spec.oidc is not None
            and hash_token(token) not in self._core.directory.by_credential
        )

    def failure(self, login: str = "") -> AuthenticationError:
        core, now = self._core, self._core.clock.now()
        core.denied["credentials"] += 1
        self._failures = self._failures + 1 if now // SECOND == self._second else 1
        self._second = now // SECOND
        if self._failures <= LOGGED_FAILURES_PER_SECOND:
            known = core.directory.by_name.get(login)
            entity = known.name if known and known.role != OWNER else ""
            core.log.add(
                (
                    now,
                    Context(entity, "anonymous", "auth", allowed=False, reason="credentials"),
                    NO_KEY,
                    NO_OWNER,
                )
            )
        return AuthenticationError()

    def _directory_ready(self) -> Core:
        if not self._core.directory.digest:
            raise Unavailable("the enforcer is starting")
        return self._core
