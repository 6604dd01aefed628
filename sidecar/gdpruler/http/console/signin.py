"""Signing in to the console, and what every page behind the sign-in shares."""

import asyncio
import email
import hmac
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from aiohttp import web
from aiohttp.typedefs import Handler

from gdpruler.errors import AuthenticationError, CommandError, GdprulerError
from gdpruler.http import pages
from gdpruler.http.console.visits import Visit, Visits
from gdpruler.http.documents import html_response
from gdpruler.http.interfaces import AUDIT, DESK, RIGHTS, SIGN_IN, STATUS
from gdpruler.http.requests import SMALL_BODY_BYTES, Parameters, Refusal, certificate_key, read_body
from gdpruler.http.responses import describe
from gdpruler.monitor.monitor import AuditInterface, Desk, Rights, Session, StatusInterface

VISITS = web.AppKey("visits", Visits)
routes = web.RouteTableDef()
_is_console_page = re.compile(r"/console/[a-z/]{1,40}(?:\?[\w%&=+.~*-]{0,2000})?", re.ASCII).fullmatch


@dataclass(frozen=True)
class Viewer:
    """One request of somebody who is signed in to the console."""

    request: web.Request
    session: Session
    visit: Visit

    @property
    def rights(self) -> Rights:
        return self.request.app[RIGHTS]

    @property
    def desk(self) -> Desk:
        return self.request.app[DESK]

    @property
    def audit(self) -> AuditInterface:
        return self.request.app[AUDIT]

    @property
    def status(self) -> StatusInterface:
        return self.request.app[STATUS]

    def page(self, template: str, status: int = 200, **values: Any) -> web.Response:
        identity = self.session.identity
        shared = {"name": identity.person or identity.name, "role": identity.role, "csrf": self.visit.csrf}
        return html_response(
            pages.render(template, store=store_name(self.request), viewer=shared, **values), status
        )

    async def form(self, *known: str) -> Parameters:
        """Read a posted form. There is no other way to, so that none goes without its CSRF check."""
        form = await posted_form(self.request, "csrf", *known)
        self._check_csrf(form.raw("csrf"))
        return form

    async def form_with_file(self, most_bytes: int) -> dict[str, bytes]:
        """Read a form that was posted with a file, as `form` does."""
        if self.request.content_type != "multipart/form-data":
            raise CommandError("expected a form with a file")
        heading = f"Content-Type: {self.request.headers['Content-Type']}\r\n\r\n".encode(errors="replace")
        body = await read_body(self.request, most_bytes)
        fields = await asyncio.to_thread(_fields_of, heading + body)
        self._check_csrf(fields.get("csrf"))
        return fields

    def _check_csrf(self, given: bytes | None) -> None:
        if not hmac.compare_digest(given or b"", self.visit.csrf.encode()):
            raise Refusal(403, "csrf", "this form is out of date: go back, reload the page and try again")


def _fields_of(multipart: bytes) -> dict[str, bytes]:
    fields = {}
    for part in email.message_from_bytes(multipart).walk():
        content = part.get_payload(decode=True)
        if isinstance(content, bytes):
            fields[str(part.get_param("name", header="Content-Disposition"))] = content
    return fields


def redirect(location: str) -> web.Response:
    return web.Response(status=303, headers={"Location": location})


def store_name(request: web.Request) -> str:
    return request.app[STATUS].store_name()


def cookie_name(request: web.Request) -> str:
    """Cookies ignore ports, so several stores on one host each need their own."""
    return f"{'__Host-' if request.secure else ''}gdpruler-{store_name(request)}"


async def posted_form(request: web.Request, *known: str) -> Parameters:
    return Parameters((await read_body(request, SMALL_BODY_BYTES)).decode(errors="replace"), *known)


def place_to_return_to(given: str | None) -> str:
    """Return where a sign-in leads: to the page that was asked for, if that is one of the console's."""
    return given if given and _is_console_page(given) else "/"


async def _page_behind(request: web.Request) -> str:
    """Return the page from which this request can be made again. An action is never repeated unasked."""
    if request.method == "GET":
        return request.raw_path
    query = request.rel_url.raw_query_string
    if request.path == "/console/consent":
        form = await posted_form(request, "csrf", "change", "item", "previewed", "exact")
        change = [(name, value) for name, value in form.pairs() if name in ("change", "item")]
        return f"{request.path}?{query}&{urlencode(change, errors='surrogateescape')}"
    has_own_page = request.path in ("/console/erase", "/console/reports/breach") or "link=" in query
    return request.raw_path if has_own_page else f"/console/owner?{query}"


async def _ask_to_sign_in(request: web.Request, has_ended: bool) -> web.Response:
    if request.path == "/console/sign-out" or (request.path == "/" and not has_ended):
        return _sign_in_page(request, 200 if request.path == "/" else 401)
    message = "Your sign-in has expired or was revoked. Please sign in again." if has_ended else ""
    if request.method != "GET":
        message = "That was not done, because your sign-in had ended. Sign in, and you can then do it again."
    try:
        onward = await _page_behind(request)
    except GdprulerError:
        onward = None
    return _sign_in_page(request, 401, message, onward)


def _sign_in_page(
    request: web.Request, status: int, message: str = "", onward: str | None = None
) -> web.Response:
    place = place_to_return_to(onward or request.query.get("next"))
    values = {
        "onward": "" if place == "/" else f"?{urlencode({'next': place})}",
        "single_sign_on": list(request.app[SIGN_IN].issuers()),
        "certificate": bool(certificate_key(request)),
    }
    return html_response(pages.render("signin", store=store_name(request), message=message, **values), status)


def refusal_page(request: web.Request, error: GdprulerError) -> web.Response:
    status, problem = describe(error)
    return _sign_in_page(request, status, pages.sentence(problem["message"]))


def open_visit(
    request: web.Request, response: web.Response, session: Session, token: bytes | None
) -> web.Response:
    visits = request.app[VISITS]
    name = cookie_name(request)
    visits.close(request.cookies.get(name, ""))
    cookie = visits.open(
        (session.role, session.name, session.identity.person), session if token is None else token
    )
    response.set_cookie(name, cookie, httponly=True, samesite="Strict", secure=request.secure or None)
    return response


async def _session(request: web.Request, token: bytes | Session) -> Session:
    if isinstance(token, Session):
        token.check()
        return token.fork()
    sign_in = request.app[SIGN_IN]
    key = None if token else certificate_key(request)
    session = sign_in.with_key(key) if key else await sign_in.with_any_token(None, token)
    sign_in.permit_console(session)
    return session


def signed_in(view: Callable[[Viewer], Awaitable[web.StreamResponse]]) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        visits = request.app[VISITS]
        cookie = request.cookies.get(cookie_name(request), "")
        visit = visits.find(cookie)
        viewer = None
        if visit is None:
            return await _ask_to_sign_in(request, has_ended=bool(cookie))
        try:
            viewer = Viewer(request, await _session(request, visit.token), visit)
            return await view(viewer)
        except AuthenticationError:
            visits.close(cookie)
            return await _ask_to_sign_in(request, has_ended=True)
        except GdprulerError as error:
            if viewer is None:
                return refusal_page(request, error)
            status, problem = describe(error)
            return viewer.page("problem", status, problem=problem)

    return handle


@routes.post("/console/sign-in")
async def sign_in(request: web.Request) -> web.Response:
    token = ((await posted_form(request, "token")).raw("token") or b"").strip()
    try:
        session = await _session(request, token)
    except AuthenticationError:
        return _sign_in_page(request, 401, "That token is not valid for this store.")
    except GdprulerError as error:
        return refusal_page(request, error)
    return open_visit(request, redirect(place_to_return_to(request.query.get("next"))), session, token)


@routes.post("/console/sign-out")
@signed_in
async def sign_out(viewer: Viewer) -> web.Response:
    await viewer.form()
    request = viewer.request
    response = redirect("/")
    request.app[VISITS].close(request.cookies[cookie_name(request)])
    response.del_cookie(cookie_name(request), secure=request.secure or None)
    return response
