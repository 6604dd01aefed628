"""Talks to OpenID Connect issuers, and verifies their tokens."""

import asyncio
import json
import logging
import math
import re
import ssl
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import aiohttp
import jwt
from aiohttp import web

from gdpruler.errors import AuthenticationError, Unavailable
from gdpruler.resources.issuers import Issuer, require_secure_url

TOKEN_BYTES = 12 << 10
DOCUMENT_BYTES = 1 << 20
FETCH_SECONDS = 5
REFRESH_SECONDS = 300
# Anyone can send a token with an unknown key id, so that must not mean a request to the issuer each time.
RETRY_SECONDS = 5
STALE_SECONDS = 3600
CLOCK_SKEW_SECONDS = 30
ISSUERS = 64
_FAILURES = (aiohttp.ClientError, OSError, ValueError, KeyError, TypeError, RecursionError)

log = logging.getLogger(__name__)


class _BadAnswer(ValueError):
    """Its text is safe to show: it quotes nothing but an error code."""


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

    async def id_token(self, request_body: str) -> str:
        """Redeems an authorization code."""
        try:
            return str((await self._fetch(await self.endpoint("token_endpoint"), request_body))["id_token"])
        except _FAILURES as error:
            cause = error if isinstance(error, _BadAnswer) else type(error).__name__
            raise AuthenticationError(f"the issuer gave no ID token: {cause}") from None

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

    async def _fetch(self, url: str, form: str | None = None) -> Any:
        tls = ssl.create_default_context(cadata=self.settings.ca_bundle) if url.startswith("https") else True
        method, headers = (
            ("POST", {"Content-Type": "application/x-www-form-urlencoded"}) if form else ("GET", {})
        )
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
            code = re.search(rb'"error"\s*:\s*"(\w{1,40})"', body)
            raise _BadAnswer(f"HTTP status {response.status}" + (f", {code[1].decode()}" if code else ""))
        return json.loads(body)


class TokenVerifier:
    """A call gives a token's claims, or raises."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.provider = lru_cache(ISSUERS)(lambda settings: IdentityProvider(settings, clock))

    async def __call__(self, token: str | bytes, settings: Issuer, audience: str) -> dict[str, Any]:
        if len(token) > TOKEN_BYTES:
            raise AuthenticationError(f"a token has at most {TOKEN_BYTES} bytes")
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
    try:
        claims = jwt.decode(
            token,
            jwt.PyJWK(key, algorithm),
            algorithms=[algorithm],
            issuer=issuer,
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
