"""Errors as statuses, and large results as a stream."""

import asyncio
import logging
import traceback
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

from aiohttp import web

from gdpruler.errors import AuthenticationError, Denied, GdprulerError, IntegrityError, Unavailable
from gdpruler.http.requests import Refusal
from gdpruler.text import readable_json

# Until this much is ready nothing is sent, so that most failures still get their own status.
BUFFER_BYTES = 1 << 20
WRITE_SECONDS = 30

log = logging.getLogger(__name__)


def describe(error: Exception) -> tuple[int, dict[str, str]]:
    if isinstance(error, Denied):
        return 403, {"reason": error.reason, "message": error.message}
    if isinstance(error, Refusal):
        return error.status, {"reason": error.reason, "message": str(error)}
    if isinstance(error, web.HTTPException):
        return error.status, {"reason": error.reason.lower().replace(" ", "_"), "message": error.reason}
    for kind, status, reason in (
        (AuthenticationError, 401, "unauthenticated"),
        (Unavailable, 503, "unavailable"),
        (IntegrityError, 500, "integrity"),
        (GdprulerError, 400, "bad_request"),
    ):
        if isinstance(error, kind):
            if error.code == "WRONGTYPE":
                status = 409
                reason = "wrong_type"
            return status, {"reason": reason, "message": str(error)}
    # The exception's own text may quote a key or a value.
    log.error("%s in a request:\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
    return 500, {"reason": "internal", "message": "the request failed; the enforcer's log has the place"}


def error_response(error: Exception) -> web.Response:
    status, body = describe(error)
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status, {})
    if isinstance(error, web.HTTPMethodNotAllowed):
        headers = {"Allow": error.headers["Allow"]}
    return web.json_response(body, status=status, headers=headers)


async def stream(
    request: web.Request,
    fields: Mapping[str, Any],
    name: str,
    pages: AsyncIterator[list[Any]],
    headers: Mapping[str, str] | None = None,
    ending: Callable[[], dict[str, Any]] | None = None,
) -> web.StreamResponse:
    """`fields`, with the pages as one JSON list under `name`."""

    async def chunks() -> AsyncIterator[bytes]:
        yield readable_json({**fields, name: []})[:-2].encode()
        separator = b""
        async for page in pages:
            if page:
                yield separator + readable_json(page)[1:-1].encode()
                separator = b", "
        # What is known only now, such as damage that was met on the way.
        yield b"], " + readable_json(ending())[1:].encode() if ending else b"]}"

    return await send(
        request, chunks(), {"Content-Type": "application/json; charset=utf-8", **(headers or {})}
    )


async def send(
    request: web.Request, chunks: AsyncIterator[bytes], headers: Mapping[str, str]
) -> web.StreamResponse:
    """A failure after the status has gone out cuts the connection, so that a part never looks whole."""
    response = web.StreamResponse(headers=headers)
    buffer = bytearray()
    try:
        async for chunk in chunks:
            buffer += chunk
            if len(buffer) >= BUFFER_BYTES:
                await response.prepare(request)
                await _write(response, buffer)
                buffer = bytearray()
        if not response.prepared:
            return web.Response(body=bytes(buffer), headers=headers)
        await _write(response, buffer)
    except Exception as error:
        if not response.prepared:
            raise
        if not isinstance(error, OSError):
            log.warning("a streamed response was cut short: %s", describe(error)[1]["reason"])
        if request.transport:
            request.transport.abort()
    return response


async def _write(response: web.StreamResponse, data: bytearray) -> None:
    for start in range(0, len(data), BUFFER_BYTES):
        async with asyncio.timeout(WRITE_SECONDS):
            await response.write(data[start : start + BUFFER_BYTES])
        await asyncio.sleep(0)


async def in_pages(items: list[Any], size: int = 256) -> AsyncIterator[list[Any]]:
    for start in range(0, len(items), size):
        yield items[start : start + size]
