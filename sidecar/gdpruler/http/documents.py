"""Exports and reports, as JSON or as a page that stands alone."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

from gdpruler.http import pages
from gdpruler.http.requests import Parameters
from gdpruler.http.responses import in_pages, stream

DOCUMENT_PARAMETERS = ("format",)
_LONG_LIST = {"export": "records", "breach": "affected", "processing": "activities"}


def html_response(text: str, status: int = 200) -> web.Response:
    body = text.encode(errors="backslashreplace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8")


async def as_document(
    request: web.Request,
    given: Parameters,
    kind: str,
    make: Callable[[], Awaitable[dict[str, Any]]],
    *,
    save: bool = False,
) -> web.StreamResponse:
    form = given.choice("format", "json", "html")
    headers = {"Content-Disposition": f'attachment; filename="{kind}.{form}"'} if save else {}
    document = await make()
    if form == "html":
        response = html_response(await asyncio.to_thread(pages.render_document, kind, document))
        response.headers.update(headers)
        return response
    items = document.pop(_LONG_LIST[kind])
    return await stream(request, document, _LONG_LIST[kind], in_pages(items), headers)
