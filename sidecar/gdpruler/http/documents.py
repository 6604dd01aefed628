"""Exports, reports and log searches to take away: as JSON, as CSV, or as a page that stands alone."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from aiohttp import web

from gdpruler.http import pages
from gdpruler.http.interfaces import AUDIT
from gdpruler.http.pages.spreadsheets import LOG_COLUMNS, Rows, csv_text, in_columns, report_rows
from gdpruler.http.requests import Parameters
from gdpruler.http.responses import in_pages, send, stream
from gdpruler.monitor.monitor import Session

DOCUMENT_PARAMETERS = ("format",)
_LONG_LIST = {"export": "records", "breach": "affected", "processing": "activities"}


def html_response(text: str, status: int = 200) -> web.Response:
    body = text.encode(errors="backslashreplace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8")


def attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


async def _send_csv(request: web.Request, rows: AsyncIterator[Rows], name: str) -> web.StreamResponse:
    async def chunks() -> AsyncIterator[bytes]:
        yield "".encode("utf-8-sig")  # without this mark, Excel reads UTF-8 as a local code page
        async for page in rows:
            yield csv_text(page).encode()

    return await send(
        request, chunks(), {"Content-Type": "text/csv; charset=utf-8", **attachment(f"{name}.csv")}
    )


async def as_document(
    request: web.Request,
    given: Parameters,
    kind: str,
    make: Callable[[], Awaitable[dict[str, Any]]],
    *,
    save: bool = False,
) -> web.StreamResponse:
    formats = ("json", "html") if kind == "export" else ("json", "html", "csv")
    form = given.choice("format", *formats)
    headers = attachment(f"{kind}.{form}") if save else {}
    document = await make()
    if form == "csv":
        return await _send_csv(request, in_pages(await asyncio.to_thread(report_rows, kind, document)), kind)
    if form == "html":
        response = html_response(await asyncio.to_thread(pages.render_document, kind, document))
        response.headers.update(headers)
        return response
    items = document.pop(_LONG_LIST[kind])
    return await stream(request, document, _LONG_LIST[kind], in_pages(items), headers)


async def log_download(request: web.Request, session: Session, given: Parameters) -> web.StreamResponse:
    """Send every entry that matches, oldest first. A damaged log gives an error, never a shorter file."""
    audit = request.app[AUDIT]
    form = given.choice("format", "json", "csv")
    search = given.search(audit, newest_first=False)
    entries = audit.all_pages(session, search, given.raw("key") or None, given.raw("owner") or None)
    if form == "json":
        return await stream(request, {}, "entries", entries, attachment("log.json"))

    async def rows() -> AsyncIterator[Rows]:
        yield [LOG_COLUMNS]
        async for page in entries:
            yield in_columns(page, LOG_COLUMNS)

    return await _send_csv(request, rows(), "log")
