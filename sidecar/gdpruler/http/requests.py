"""Reading a request: who sends it, its parameters and its body, all within limits."""

import asyncio
import base64
import json
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from gdpruler import limits
from gdpruler.audit.entries import OUTCOMES, Search, operations_named
from gdpruler.errors import AuthenticationError, CommandError, GdprulerError
from gdpruler.http.interfaces import SIGN_IN
from gdpruler.monitor.monitor import AuditInterface, Session
from gdpruler.policy.names import check_reference

SMALL_BODY_BYTES = 64 << 10
BODY_SECONDS = 60
SESSION_PARAMETERS = ("purpose", "as", "db")
LOG_PARAMETERS = (
    "key",
    "owner",
    "entity",
    "operation",
    "purposeIs",
    "reference",
    "outcome",
    "since",
    "until",
    "after",
)
_OUTCOMES: dict[str, dict[str, Any]] = {"": {}, **OUTCOMES}


class Refusal(GdprulerError):
    """A request that HTTP itself has a status for."""

    def __init__(self, status: int, reason: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.reason = reason


class Parameters:
    """Unknown ones are refused: a misspelt `as` or `owner` would widen what a request covers."""

    def __init__(self, encoded: str, *known: str) -> None:
        try:
            self._pairs = parse_qsl(
                encoded, keep_blank_values=True, errors="surrogateescape", max_num_fields=256
            )
        except ValueError:
            raise CommandError("a request has at most 256 parameters") from None
        if any(name not in known for name, _ in self._pairs):
            raise CommandError(f"unknown parameter: this takes {', '.join(known) or 'none'}")

    def pairs(self) -> list[tuple[str, str]]:
        return list(self._pairs)

    def all(self, name: str) -> list[str]:
        return [value for given, value in self._pairs if given == name]

    def text(self, name: str) -> str | None:
        values = self.all(name)
        if len(values) > 1:
            raise CommandError(f"give {name} only once")
        return values[0] if values else None

    def raw(self, name: str) -> bytes | None:
        value = self.text(name)
        return None if value is None else value.encode(errors="surrogateescape")

    def choice(self, name: str, *choices: str) -> str:
        """The first choice is the default."""
        value = self.text(name) or choices[0]
        if value not in choices:
            raise CommandError(f"{name} is one of {', '.join(filter(None, choices))}")
        return value

    def flag(self, name: str) -> bool:
        """Given with no value, it is true."""
        return self.text(name) == "" or self.choice(name, "false", "true") == "true"

    def number(self, name: str, least: int, most: int) -> int | None:
        value = self.text(name)
        if value is None:
            return None
        if not (value.isascii() and value.isdigit() and len(value) < 20 and least <= int(value) <= most):
            raise CommandError(f"{name} is a whole number from {least} to {most}")
        return int(value)

    def names(self, name: str) -> list[str]:
        return [item.strip() for value in self.all(name) for item in value.split(",")]

    def reference(self) -> str | None:
        """Return the reference. An empty one is a form's field that was not filled in."""
        given = (self.raw("reference") or b"").strip()
        return check_reference(given) if given else None

    def search(
        self, audit: AuditInterface, *, newest_first: bool, default_since: str | None = None
    ) -> Search:
        """Return the search of the log that the parameters describe."""
        since, until = audit.window(self.text("since") or default_since, self.text("until"))
        return Search(
            entity=(self.text("entity") or "").strip() or None,
            operations=operations_named(self.text("operation")),
            purpose=(self.text("purposeIs") or "").strip() or None,
            reference=self.reference(),
            since=since,
            until=until,
            newest_first=newest_first,
            after=self.number("after", 0, 1 << 62),
            **_OUTCOMES[self.choice("outcome", *_OUTCOMES)],
        )


def parameters(request: web.Request, *known: str) -> Parameters:
    return Parameters(request.rel_url.raw_query_string, *known)


def path_bytes(request: web.Request, *, to_end: bool) -> bytes:
    """What follows `/v1/<collection>/`. aiohttp's own decoding cannot give bytes that are not UTF-8."""
    rest = request.rel_url.raw_path.split("/", 3)[3]
    return unquote_to_bytes((rest if to_end else rest.partition("/")[0]).encode(errors="surrogateescape"))


async def read_body(request: web.Request, most: int) -> bytes:
    too_large = Refusal(413, "too_large", f"this request's body has at most {most} bytes")
    if (request.content_length or 0) > most:
        raise too_large
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise Refusal(415, "bad_request", "send the body without a Content-Encoding")
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.content.iter_any():
                body += chunk
                if len(body) > most:
                    raise too_large
    except TimeoutError:
        raise Refusal(408, "timeout", f"the body did not arrive within {BODY_SECONDS} seconds") from None
    except web.RequestPayloadError:
        raise CommandError("the body is not well formed") from None
    return bytes(body)


def json_object(body: bytes, *known: str) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise CommandError("the body is not JSON") from None
    if not isinstance(document, dict) or document.keys() - set(known):
        raise CommandError(f"expected a JSON object with {' and '.join(known)}")
    return document


def certificate_key(request: web.Request) -> bytes | None:
    tls = request.get_extra_info("ssl_object")
    certificate = tls.getpeercert(binary_form=True) if tls else None
    if not certificate:
        return None
    key = x509.load_der_x509_certificate(certificate).public_key()
    return key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


async def _authenticate(request: web.Request) -> Session:
    sign_in = request.app[SIGN_IN]
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    credentials = given.strip().encode(errors="surrogateescape")
    if scheme.lower() == "bearer":
        return await sign_in.with_any_token(None, credentials)
    if scheme.lower() == "basic":
        try:
            name, _, token = base64.b64decode(credentials, validate=True).partition(b":")
        except ValueError:
            raise AuthenticationError("the Basic credentials are not base64") from None
        return await sign_in.with_any_token(name.decode(errors="replace"), token)
    if not scheme and (key := certificate_key(request)):
        return sign_in.with_key(key)
    raise AuthenticationError("send Authorization: Bearer <token>, or a registered client certificate")


async def signed_in(request: web.Request, *known: str) -> tuple[Session, Parameters]:
    """Return the session of one API request, with its `as`, `purpose` and `db`, and the parameters."""
    session = await _authenticate(request)
    given = parameters(request, *known, *SESSION_PARAMETERS)
    session.select(given.number("db", 0, limits.DATABASES - 1) or 0)
    if (owner := given.raw("as")) is not None:
        session.act_for(owner)
    if purposes := given.names("purpose"):
        session.declare(purposes)
    return session, given
