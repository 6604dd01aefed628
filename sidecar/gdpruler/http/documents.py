"""Exports, reports and log searches to take away: as JSON, as CSV, or as a page that stands alone."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace
from typing import Any

from aiohttp import web

from gdpruler.errors import IntegrityError
from gdpruler.export_parts import ExportJson, Part
from gdpruler.http import pages
from gdpruler.http.interfaces import AUDIT, STATUS
from gdpruler.http.pages.spreadsheets import LOG_COLUMNS, Rows, csv_text, in_columns, note_rows, report_rows
from gdpruler.http.requests import Parameters
from gdpruler.http.responses import in_pages, send, stream
from gdpruler.monitor.monitor import Session
from gdpruler.pacing import giving_way
from gdpruler.policy.times import format_time

DOCUMENT_PARAMETERS = ("format",)
_FILE_NAMES = {"export": "copy-of-data", "breach": "breach-report", "processing": "record-of-processing"}
_INCOMPLETE = "this file is incomplete: damaged parts of the log are left out, and are listed at its end"
_LONG_LIST = {"breach": "affected", "processing": "activities"}


def html_response(text: str, status: int = 200) -> web.Response:
    body = text.encode(errors="backslashreplace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8")


def attachment(request: web.Request, what: str, suffix: str, time: str | None = None) -> dict[str, str]:
    """Name a download by what it is, its store, and its time, which by default is now."""
    status = request.app[STATUS]
    when = _in_file_name(time or format_time(status.now()))
    name = f"{_FILE_NAMES.get(what, what)}-{status.store_name()}-{when}"
    return {"Content-Disposition": f'attachment; filename="{name}.{suffix}"'}


def _in_file_name(time: str | None) -> str:
    return f"{time[:19].replace(':', '')}Z" if time else ""


async def _send_csv(request: web.Request, rows: AsyncIterator[Rows], name: str) -> web.StreamResponse:
    async def chunks() -> AsyncIterator[bytes]:
        yield "".encode("utf-8-sig")  # without this mark, Excel reads UTF-8 as a local code page
        async for page in rows:
            yield csv_text(page).encode()

    return await send(
        request, chunks(), {"Content-Type": "text/csv; charset=utf-8", **attachment(request, name, "csv")}
    )


async def as_document(
    request: web.Request,
    given: Parameters,
    kind: str,
    make: Callable[[], Awaitable[dict[str, Any]]],
    *,
    save: bool = False,
) -> web.StreamResponse:
    form = given.choice("format", "json", "html", "csv")
    headers = attachment(request, kind, form) if save else {}
    document = await make()
    if form == "csv":
        return await _send_csv(request, in_pages(await asyncio.to_thread(report_rows, kind, document)), kind)
    if form == "html":
        response = html_response(await asyncio.to_thread(pages.render_document, kind, document))
        response.headers.update(headers)
        return response
    items = document.pop(_LONG_LIST[kind])
    return await stream(request, document, _LONG_LIST[kind], in_pages(items), headers)


async def export_download(
    request: web.Request, given: Parameters, parts: AsyncGenerator[Part, None], *, save: bool = False
) -> web.StreamResponse:
    form = given.choice("format", "json", "html")
    writer = pages.ExportHtml() if form == "html" else ExportJson()

    async def chunks() -> AsyncIterator[bytes]:
        async for part in parts:
            async for piece in giving_way(writer.add(part)):
                yield piece.encode(errors="backslashreplace")

    headers = {"Content-Type": f"{'text/html' if form == 'html' else 'application/json'}; charset=utf-8"}
    async with aclosing(parts):
        return await send(request, chunks(), headers | (attachment(request, "export", form) if save else {}))


async def log_download(request: web.Request, session: Session, given: Parameters) -> web.StreamResponse:
    """Send every entry that matches, oldest first.

    A damaged log gives an error, never a shorter file. With `damage=skip` it gives what can be read, in a
    file that says in its name and at its start that it is incomplete.
    """
    audit = request.app[AUDIT]
    form = given.choice("format", "json", "csv")
    skips_damage = given.choice("damage", "fail", "skip") == "skip"
    faults: list[IntegrityError] = []
    search = replace(
        given.search(audit, newest_first=False), on_fault=faults.append if skips_damage else None
    )
    owner = given.raw("owner") or None
    scope = await audit.scope(session, search, owner)
    if skips_damage:
        scope["caveats"].insert(0, _INCOMPLETE)
    entries = audit.all_pages(session, search, given.raw("key") or None, owner)
    name = _log_file_name(scope, is_incomplete=skips_damage)

    def damage() -> list[str]:
        return [str(fault) for fault in faults]

    if form == "json":
        headers = attachment(request, name, "json")
        return await stream(request, scope, "entries", entries, headers, lambda: {"faults": damage()})

    async def rows() -> AsyncIterator[Rows]:
        yield [LOG_COLUMNS, *note_rows(scope["caveats"])]
        async for page in entries:
            yield in_columns(page, LOG_COLUMNS)
        yield note_rows(damage())

    return await _send_csv(request, rows(), name)


def _log_file_name(scope: dict[str, Any], *, is_incomplete: bool) -> str:
    parts = ["incomplete-log" if is_incomplete else "log"]
    for word, end in (("from", "since"), ("to", "until")):
        if scope[end]:
            parts += [word, _in_file_name(scope[end])]
    return "-".join(parts)
