"""Single sign-on: OpenID Connect's authorization code flow with PKCE, with or without a client secret."""

import base64
import hmac
import json
import secrets
from typing import NamedTuple

from aiohttp import web

from gdpruler.errors import AuthenticationError, CommandError, GdprulerError
from gdpruler.http import pages
from gdpruler.http.console.signin import (
    cookie_name,
    open_visit,
    place_to_return_to,
    posted_form,
    refusal_page,
    store_name,
)
from gdpruler.http.documents import html_response
from gdpruler.http.interfaces import SIGN_IN
from gdpruler.http.oidc import VERIFIER
from gdpruler.monitor.monitor import Claims, lacking_claims, with_userinfo
from gdpruler.resources.issuers import Oidc, StaffOidc

CALLBACK = "/console/sso/callback"
ATTEMPT_SECONDS = 600
REFUSAL_CHARACTERS = 300
routes = web.RouteTableDef()


class Attempt(NamedTuple):
    """Kept in a cookie, so that strangers who begin to sign in take up no memory here."""

    entity: str
    redirect_uri: str
    state: str
    nonce: str
    code_verifier: str
    onward: str = "/"

    def pack(self) -> str:
        return base64.urlsafe_b64encode(json.dumps(self).encode()).decode().rstrip("=")

    @classmethod
    def unpack(cls, cookie: str) -> "Attempt":
        try:
            return cls(*map(str, json.loads(base64.urlsafe_b64decode(f"{cookie}=="))))
        except (ValueError, TypeError, RecursionError):
            raise CommandError("this sign-in was not begun here, or took too long: try again") from None


def _issuer(request: web.Request, entity: str) -> Oidc | StaffOidc:
    issuer = request.app[SIGN_IN].issuers().get(entity)
    if issuer is None:
        raise CommandError("single sign-on is not set up for that role")
    return issuer


def _onward(request: web.Request, location: str) -> web.Response:
    """A page, not a redirect. A form may not be redirected to another site, and a redirect that began on
    another site carries no strict cookie."""
    response = html_response(pages.render("onward", store=store_name(request), location=location))
    response.headers["Refresh"] = f"0; url={location}"
    return response


@routes.post("/console/sso")
async def begin(request: web.Request) -> web.Response:
    # Authlib takes 0.2 s to load, which only stores that use it should pay.
    from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
    from authlib.oauth2.rfc7636 import create_s256_code_challenge

    # Behind a proxy only the browser knows the public address. The issuer checks it against its own list.
    origin = request.headers.get("Origin") or str(request.url.origin())
    try:
        entity = (await posted_form(request, "entity")).text("entity") or ""
        issuer = _issuer(request, entity)
        # If the secret is missing, say so before the person has typed a password.
        request.app[SIGN_IN].client_secret(issuer)
        provider = request.app[VERIFIER].provider(issuer)
        endpoint = await provider.endpoint("authorization_endpoint")
    except GdprulerError as error:
        return refusal_page(request, error)
    state, nonce, code_verifier = (secrets.token_urlsafe(32) for _ in range(3))
    onward = place_to_return_to(request.query.get("next"))
    attempt = Attempt(entity, origin + CALLBACK, state, nonce, code_verifier, onward)
    location = prepare_grant_uri(
        endpoint,
        issuer.console_client_id,
        "code",
        attempt.redirect_uri,
        provider.scopes_for(issuer),
        attempt.state,
        nonce=attempt.nonce,
        code_challenge=create_s256_code_challenge(attempt.code_verifier),
        code_challenge_method="S256",
    )
    response = _onward(request, location)
    response.set_cookie(
        f"{cookie_name(request)}-sso",
        attempt.pack(),
        max_age=ATTEMPT_SECONDS,
        httponly=True,
        samesite="Lax",
        secure=request.secure or None,
    )
    return response


def _is_same(given: object, expected: str) -> bool:
    return hmac.compare_digest(str(given).encode(errors="replace"), expected.encode(errors="replace"))


async def _redeem(request: web.Request, attempt: Attempt, issuer: Oidc | StaffOidc) -> Claims:
    """Return the verified claims of whoever the issuer has sent back."""
    answer = request.query
    client_id = issuer.console_client_id
    verifier = request.app[VERIFIER]
    provider = verifier.provider(issuer)
    if not _is_same(answer.get("state"), attempt.state) or answer.get("iss", issuer.issuer) != issuer.issuer:
        raise AuthenticationError("the answer is for another sign-in: try again")
    if not answer.get("code"):
        # The code alone may mislead: Entra calls an unknown scope `invalid_client`.
        cause = ": ".join(filter(None, (answer.get("error", "no code"), answer.get("error_description"))))
        raise AuthenticationError(f"the issuer refused the sign-in: {cause[:REFUSAL_CHARACTERS]}")
    grant = {
        "grant_type": "authorization_code",
        "code": answer["code"],
        "redirect_uri": attempt.redirect_uri,
        "code_verifier": attempt.code_verifier,
    }
    tokens = await provider.redeem(grant, request.app[SIGN_IN].client_secret(issuer))
    claims = await verifier.verify_any_size(tokens.id_token, issuer, client_id)
    if not _is_same(claims.get("nonce"), attempt.nonce) or claims.get("azp", client_id) != client_id:
        raise AuthenticationError("the issuer's token is for another sign-in: try again")
    userinfo = await provider.userinfo(tokens.access_token) if lacking_claims(claims, issuer) else None
    return claims if userinfo is None else with_userinfo(claims, userinfo, issuer)


@routes.get(CALLBACK, allow_head=False)
async def finish(request: web.Request) -> web.Response:
    name = f"{cookie_name(request)}-sso"
    try:
        attempt = Attempt.unpack(request.cookies.get(name, ""))
        issuer = _issuer(request, attempt.entity)
        claims = _redeem(request, attempt, issuer)
        session = await request.app[SIGN_IN].with_claims(attempt.entity, issuer, claims)
        response = open_visit(request, _onward(request, place_to_return_to(attempt.onward)), session, None)
    except GdprulerError as error:
        response = refusal_page(request, error)
    response.del_cookie(name, secure=request.secure or None)
    return response
