"""Turns credentials into sessions."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Final

from gdpruler.audit.entries import Context
from gdpruler.errors import AuthenticationError, Unavailable
from gdpruler.monitor.auth import service_accounts
from gdpruler.monitor.auth.claims import Claims, member_named_by, owner_named_by
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.callers import OWNERS_ISSUER, Credential, Directory, sign_on_key
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.entities import Identity
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OWNER, PROCESSOR
from gdpruler.resources.credentials import hash_token
from gdpruler.resources.issuers import Issuer, Oidc, StaffOidc
from gdpruler.storage.clock import SECOND

# From a token, its issuer and the audience that it must name, to its verified claims.
VerifyToken = Callable[[str, Issuer, str], Awaitable[Claims]]
# Anyone can fail to sign in, so failures must not be able to fill the audit volume.
LOGGED_FAILURES_PER_SECOND: Final = 10


class SignIn:
    def __init__(self, configuration: Configuration, recorder: Recorder) -> None:
        self._configuration = configuration
        self._recorder = recorder
        self._verify_token: VerifyToken | None = None
        self._second = 0
        self._failures_this_second = 0

    def verify_tokens_with(self, verify_token: VerifyToken) -> None:
        """Let people sign in with OIDC tokens. The monitor itself makes no call to an issuer."""
        self._verify_token = verify_token

    def session(self, identity: Identity, credential: Credential | None, expires: float = 0) -> Session:
        """Make the session of a caller who has been authenticated already."""
        return Session(self._configuration, self._recorder, identity, credential, expires)

    def with_token(self, name: str | None, token: str | bytes) -> Session:
        """Sign in with a registered token, or with that of a registered ServiceAccount.

        `name` may carry purposes, as in `recommender+recommendations`.
        """
        directory = self._directory()
        login, *purposes = (name or "").split("+")
        credential = hash_token(token)
        if credential not in directory.by_credential:
            credential = self._verified_account(login, token) or credential
        identity = directory.by_credential.get(credential)
        # Clients send a bare password as the user `default`.
        if identity is None or login not in ("", "default", identity.name):
            self._note_failure(login)
            raise AuthenticationError
        session = self.session(identity, credential)
        if purposes:
            session.declare_at_sign_in(purposes)
        return session

    def with_key(self, public_key: bytes) -> Session:
        """Sign in with the key of a client certificate, in DER."""
        identity = self._directory().by_credential.get(public_key)
        if identity is None:
            raise AuthenticationError("the client certificate's key is not registered")
        return self.session(identity, public_key)

    async def with_any_token(self, name: str | None, token: str | bytes) -> Session:
        """Sign in as `with_token` does, or with an OIDC token, which may take a call to its issuer.

        An OIDC token is a data owner's, unless `name` is an entity with an issuer of its own.
        """
        issuer = self._issuer_of(name, token)
        if issuer is None or self._verify_token is None:
            return self.with_token(name, token)
        text = token if isinstance(token, str) else token.decode("latin-1")
        return await self.with_claims(name or "", issuer, self._verify_token(text, issuer, issuer.audience))

    async def with_claims(self, name: str, issuer: Oidc | StaffOidc, verified: Awaitable[Claims]) -> Session:
        """Sign in whom an issuer's claims name. If `verified` fails, that is logged as a failed sign-in."""
        try:
            claims = await verified
            if isinstance(issuer, StaffOidc):
                session = self._staff_session(name, issuer, claims)
            else:
                session = self._owner_session(name, issuer, claims)
        except AuthenticationError:
            self._note_failure(name)
            raise
        session.check()
        return session

    def needs_issuer(self, name: str | None, token: str | bytes) -> bool:
        """Return whether only `with_any_token` can check this token."""
        return self._verify_token is not None and self._issuer_of(name, token) is not None

    def issuers(self) -> dict[str, Oidc | StaffOidc]:
        """Return the OIDC issuers, by the entity that each signs people in as. The owners' has no name."""
        return self._configuration.directory.issuers

    def client_secret(self, issuer: Issuer) -> str | None:
        """Return the console's secret at the issuer, or None if the console is a public client there."""
        if issuer.client_secret_ref is None:
            return None
        secret = self._configuration.bundle.client_secrets.get(issuer.client_secret_id)
        if secret is None:
            raise Unavailable(
                "single sign-on lacks the client secret that the manifest's clientSecretRef names"
            )
        return secret

    def permit_console(self, session: Session) -> None:
        if session.role == PROCESSOR:
            message = "the console is for data owners, privacy officers, controllers and regulators"
            raise self._recorder.refuse(session.caller, "console", "role", message)

    def _staff_session(self, name: str, issuer: StaffOidc, claims: Claims) -> Session:
        credential = sign_on_key(name, issuer)
        entity = self._directory().by_credential.get(credential)
        if entity is None:
            raise AuthenticationError
        identity = entity._replace(person=member_named_by(claims, issuer))
        return self.session(identity, credential, float(claims["exp"]))

    def _owner_session(self, name: str, issuer: Oidc, claims: Claims) -> Session:
        owner = owner_named_by(claims, issuer)
        is_named = name.encode(errors="replace") in (b"", b"default", owner)
        # The manifests may have changed while the token was verified.
        if not is_named or issuer != self._configuration.spec.oidc:
            raise AuthenticationError
        return self.session(Identity(OWNER, as_text(owner), owner), None, float(claims["exp"]))

    def _issuer_of(self, name: str | None, token: str | bytes) -> Oidc | StaffOidc | None:
        """Return the issuer that must verify the token, if it is a JWT and no registered credential."""
        directory = self._configuration.directory
        issuer = directory.issuers.get(name or OWNERS_ISSUER) or directory.issuers.get(OWNERS_ISSUER)
        if issuer is None:
            return None
        raw = token.encode() if isinstance(token, str) else token
        if raw.count(b".") != 2:
            return None
        if hash_token(token) in directory.by_credential or self._claimed_account(token):
            return None
        return issuer

    def _claimed_account(self, token: str | bytes) -> str | None:
        """Return the registered ServiceAccount that the token claims to be of. Nothing is verified."""
        subject = service_accounts.claimed_subject(token)
        return subject if subject in self._configuration.directory.by_credential else None

    def _verified_account(self, login: str, token: str | bytes) -> str | None:
        """Return the token's registered ServiceAccount, if it claims one. It raises if the claim is false."""
        subject = self._claimed_account(token)
        if subject is None:
            return None
        try:
            service_accounts.verify(token, self._configuration.bundle.account_issuer)
        except AuthenticationError as error:
            self._note_failure(login)
            raise error from None
        return subject

    def _note_failure(self, login: str) -> None:
        second = self._recorder.clock.now() // SECOND
        if second != self._second:
            self._second = second
            self._failures_this_second = 0
        self._failures_this_second += 1
        if self._failures_this_second > LOGGED_FAILURES_PER_SECOND:
            self._recorder.count_denied("credentials")
            return
        # A data owner's name is personal data, and an unknown name may be a mistyped token.
        known = self._configuration.directory.by_name.get(login)
        entity = known.name if known and known.role != OWNER else ""
        self._recorder.add(Context(entity, "anonymous", "auth", allowed=False, reason="credentials"))

    def _directory(self) -> Directory:
        if not self._configuration.directory.digest:
            raise Unavailable("the enforcer is starting")
        return self._configuration.directory
