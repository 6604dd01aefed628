"""Talks to OpenID Connect issuers, and verifies their tokens."""

import asyncio
import base64
import json
import logging
import math
import re
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from urllib.parse import quote

import aiohttp
import jwt
from aiohttp import web

from gdpruler.errors import AuthenticationError, Unavailable
from gdpruler.resources.issuers import Issuer, Oidc, StaffOidc, require_secure_url

TOKEN_BYTES = 12 << 10
DOCUMENT_BYTES = 1 << 20
FETCH_SECONDS = 5
REFRESH_SECONDS = 300
# Anyone can send a token with an unknown key id, so that must not mean a request to the issuer each time.
RETRY_SECONDS = 5
STALE_SECONDS = 3600
CLOCK_SKEW_SECONDS = 30
ISSUERS = 64
_GOOGLE = "https://accounts.google.com"
_FAILURES = (aiohttp.ClientError, OSError, ValueError, KeyError, TypeError, RecursionError)

log = logging.getLogger(__name__)


class _BadAnswer(ValueError):
    """Its text is safe to show: it quotes nothing but error codes."""

    @classmethod
    def of(cls, status: int, body: bytes) -> "_BadAnswer":
        # A description may repeat the request, with its client secret. Entra's number says as much.
        found = (re.search(rb'"error"\s*:\s*"([a-z_]{1,40})"', body), re.search(rb"\b(AADSTS\d{4,9}):", body))
        parts = [f"HTTP status {status}", *(code[1].decode() for code in found if code)]
        if re.search(rb"invalid_client|unauthorized_client|client_secret", body):
            parts.append("so check the client's id and clientSecretRef")
        return cls(", ".join(parts))


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, _BadAnswer) else type(error).__name__


@dataclass(frozen=True)
class IssuedTokens:
    id_token: str = field(repr=False)
    access_token: str = field(repr=False)  # empty if the issuer gave none


class IdentityProvider:
    """One issuer: its endpoints, and its signing keys, kept fresh."""

    def __init__(self, settings: Issuer, clock: Callable[[], float]) -> None:
        self.settings = settings
        self._clock = clock
        self._keys: list[dict[str, Any]] = []
        self._metadata: dict[str, Any] = {}
        self._fetched = -math.inf
        self._tried = -math.inf
        self._discovered = -math.inf
        self._fetching = asyncio.Lock()
        self._discovering = asyncio.Lock()

    async def endpoint(self, name: str) -> str:
        async with self._discovering:
            if self._clock() - self._discovered > (REFRESH_SECONDS if self._metadata else RETRY_SECONDS):
                await self._discover()
        try:
            return require_secure_url(str(self._metadata[name]))
        except (KeyError, ValueError):
            raise Unavailable(f"the OIDC issuer cannot be reached, or names no usable {name}") from None

    def scopes_for(self, settings: Oidc | StaffOidc) -> list[str]:
        """Return the scopes for which the console asks. Call `endpoint` first, which discovers the issuer."""
        scopes = dict.fromkeys(("openid", *settings.scopes))
        if "oid" in settings.needed_claims:
            scopes["profile"] = None
        # Only Entra has this field. It sends groups unasked, and refuses a sign-in that asks for them.
        # `scopes_supported` would not do, since issuers need not list every scope there.
        if "msgraph_host" in self._metadata:
            scopes.pop("groups", None)
        return list(scopes)

    async def redeem(self, grant: dict[str, str], client_secret: str | None) -> IssuedTokens:
        """Exchange an authorization code for tokens, which are not verified yet."""
        url = await self.endpoint("token_endpoint")
        client_id = self.settings.console_client_id
        try:
            if client_secret is None:
                answer = await self._fetch(url, grant | {"client_id": client_id})
            elif self._takes_basic():
                # Okta refuses a request that also names the client in its body.
                answer = await self._fetch(url, grant, _basic(client_id, client_secret))
            else:
                answer = await self._fetch(
                    url, grant | {"client_id": client_id, "client_secret": client_secret}
                )
            return IssuedTokens(str(answer["id_token"]), str(answer.get("access_token") or ""))
        except _FAILURES as error:
            raise AuthenticationError(f"the issuer gave no ID token: {_cause(error)}") from None

    async def userinfo(self, access_token: str) -> dict[str, Any] | None:
        """Return what the issuer says of the token's holder, or None if there is no way to ask."""
        if not access_token or not self._metadata.get("userinfo_endpoint"):
            return None
        url = await self.endpoint("userinfo_endpoint")
        try:
            answer = await self._fetch(url, authorization=f"Bearer {access_token}")
            if not isinstance(answer, dict):
                raise _BadAnswer("an answer that is no JSON object")
        except _FAILURES as error:
            raise Unavailable(f"the issuer's userinfo cannot be read: {_cause(error)}") from None
        return answer

    def _takes_basic(self) -> bool:
        """HTTP Basic is the standard's default, so only an issuer that rules it out gets the other way."""
        methods = self._metadata.get("token_endpoint_auth_methods_supported") or ()
        return "client_secret_basic" in methods or "client_secret_post" not in methods

    async def candidates(self, key_id: object) -> list[dict[str, Any]]:
        if self._clock() - self._fetched > REFRESH_SECONDS or not self._named(key_id):
            async with self._fetching:
                if self._clock() - self._tried > RETRY_SECONDS:
                    await self._refresh()
        if self._clock() - self._fetched > STALE_SECONDS:
            raise Unavailable("the OIDC issuer's keys cannot be fetched")
        return self._named(key_id)

    def _named(self, key_id: object) -> list[dict[str, Any]]:
        return [key for key in self._keys if key_id is None or key.get("kid") == key_id]

    async def _refresh(self) -> None:
        try:
            keys = (await self._fetch(self.settings.jwks_uri or await self.endpoint("jwks_uri")))["keys"]
            self._keys = [key for key in keys if isinstance(key, dict) and key.get("use", "sig") == "sig"]
            self._fetched = self._clock()
        except (Unavailable, *_FAILURES) as error:
            self._warn("keys", error)
        self._tried = self._clock()

    async def _discover(self) -> None:
        issuer = self.settings.issuer
        try:
            metadata = await self._fetch(f"{issuer.rstrip('/')}/.well-known/openid-configuration")
            if metadata["issuer"] != issuer:
                raise ValueError("it names another issuer")
            self._metadata = metadata
        except _FAILURES as error:
            self._warn("discovery document", error)
        self._discovered = self._clock()

    def _warn(self, what: str, error: Exception) -> None:
        log.warning(
            "cannot fetch the %s of %s: %s: %s", what, self.settings.issuer, type(error).__name__, error
        )

    async def _fetch(self, url: str, form: dict[str, str] | None = None, authorization: str = "") -> Any:
        tls = ssl.create_default_context(cadata=self.settings.ca_bundle) if url.startswith("https") else True
        method = "POST" if form else "GET"
        headers = {"Authorization": authorization} if authorization else {}
        async with (
            asyncio.timeout(FETCH_SECONDS),
            aiohttp.ClientSession(trust_env=True) as http,
            http.request(method, url, data=form, headers=headers, ssl=tls, allow_redirects=False) as response,
        ):
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > DOCUMENT_BYTES:
                    raise _BadAnswer(f"a document of more than {DOCUMENT_BYTES} bytes")
        if response.status != 200:
            raise _BadAnswer.of(response.status, bytes(body))
        return json.loads(body)


def _basic(client_id: str, client_secret: str) -> str:
    """Return the header of RFC 6749, section 2.3.1, in which both parts are escaped first."""
    pair = f"{quote(client_id, safe='')}:{quote(client_secret, safe='')}"
    return f"Basic {base64.b64encode(pair.encode()).decode()}"


class TokenVerifier:
    """A call gives a token's claims, or raises."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.provider = lru_cache(ISSUERS)(lambda settings: IdentityProvider(settings, clock))

    async def __call__(self, token: str | bytes, settings: Issuer, audience: str) -> dict[str, Any]:
        if len(token) > TOKEN_BYTES:
            raise AuthenticationError(f"a token has at most {TOKEN_BYTES} bytes")
        return await self.verify_any_size(token, settings, audience)

    async def verify_any_size(self, token: str | bytes, settings: Issuer, audience: str) -> dict[str, Any]:
        """Verify a token that came from the issuer itself. With 200 groups, one may pass a client's limit."""
        try:
            header = jwt.get_unverified_header(token)
        except (jwt.PyJWTError, ValueError, RecursionError):
            raise AuthenticationError from None
        algorithm = header.get("alg")
        if algorithm not in settings.algorithms:
            raise AuthenticationError("the token's algorithm is not one that the store accepts")
        for key in await self.provider(settings).candidates(header.get("kid")):
            if (claims := _claims(token, key, algorithm, settings.issuer)) is not None:
                # Cognito's access tokens have no `aud`.
                named = claims["aud"] if "aud" in claims else claims.get("client_id")
                if audience not in (named if isinstance(named, list) else [named]):
                    raise AuthenticationError("the token is not valid: it is for another audience")
                return claims
        raise AuthenticationError("the token is not signed by a key of the issuer")


VERIFIER = web.AppKey("verifier", TokenVerifier)


def _claims(token: str | bytes, key: dict[str, Any], algorithm: str, issuer: str) -> dict[str, Any] | None:
    """None if this key did not sign the token."""
    if key.get("alg", algorithm) != algorithm:
        return None
    # Google's tokens state its URL with or without the scheme.
    spellings = [issuer, issuer.removeprefix("https://")] if issuer == _GOOGLE else [issuer]
    try:
        claims = jwt.decode(
            token,
            jwt.PyJWK(key, algorithm),
            algorithms=[algorithm],
            issuer=spellings,
            leeway=CLOCK_SKEW_SECONDS,
            options={"require": ["exp", "iss"], "verify_sub": False, "verify_aud": False},
        )
    except jwt.InvalidSignatureError:
        return None
    except jwt.InvalidTokenError as error:
        raise AuthenticationError(f"the token is not valid: {error}") from None
    except (jwt.PyJWTError, ValueError, TypeError, OverflowError):
        return None
    # The leeway is for an issuer whose clock runs ahead. It never lengthens a token's life.
    if float(claims["exp"]) <= time.time():
        raise AuthenticationError("the token is not valid: it has expired")
    return claims
