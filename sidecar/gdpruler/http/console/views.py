"""The overview, the log and the reports. Each asks the monitor as the viewer, and shows what it may see."""

import asyncio
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from gdpruler import limits
from gdpruler.errors import CommandError, GdprulerError, IntegrityError
from gdpruler.http.console import chart
from gdpruler.http.console.people import person_page
from gdpruler.http.console.signin import Viewer, redirect, signed_in
from gdpruler.http.documents import as_document, log_download
from gdpruler.http.requests import LOG_PARAMETERS, Parameters, parameters
from gdpruler.policy.facts import OFFICER
from gdpruler.text import ids_in_file

routes = web.RouteTableDef()
LOG_ROWS = 50
# name: (seconds in a bar, bars, seconds between labels)
RANGES = {"1h": (60, 60, 600), "5m": (5, 60, 60), "24h": (1800, 48, 14_400), "7d": (10_800, 56, chart.DAY)}


@routes.get("/")
@routes.get("/console/overview", allow_head=False)
@signed_in
async def home(viewer: Viewer) -> web.Response:
    session = viewer.session
    if session.owner is not None:
        return await person_page(viewer, session.owner)
    if session.role == OFFICER and viewer.request.path == "/":
        return redirect("/console/owner")
    chosen = parameters(viewer.request, "range").choice("range", *RANGES)
    values: dict[str, Any] = {"range": chosen, "protection": viewer.status.protection()}
    bar_seconds, bars, label_seconds = RANGES[chosen]
    try:
        activity = await viewer.audit.activity(session, bar_seconds * 10**6, bars)
        values["activity"] = activity
        values["chart"] = chart.draw(activity["timeline"], label_seconds)
    except GdprulerError as error:  # the state of the log matters most when the log cannot be read
        values["problem"] = str(error)
    return viewer.page("overview", state=await viewer.status.of_store(session), **values)


@routes.get("/console/log", allow_head=False)
@signed_in
async def log(viewer: Viewer) -> web.StreamResponse:
    given = parameters(viewer.request, *LOG_PARAMETERS, "format", "before", "damage")
    asked = {name: given.text(name) or "" for name in LOG_PARAMETERS if name != "after"}
    key = given.raw("key") or None
    owner = given.raw("owner") or None
    is_secret = key is not None and viewer.audit.is_secret(key)
    if is_secret:
        asked["key"] = ""
    faults: list[IntegrityError] = []
    try:
        search = replace(given.search(viewer.audit, newest_first=True), on_fault=faults.append)
    except CommandError as error:
        return viewer.page("log", 400, asked=asked, problem=str(error))
    if given.text("format"):
        return await log_download(viewer.request, viewer.session, given)
    before = given.number("before", 0, 1 << 62)
    if before is not None:
        search = replace(search, newest_first=False, after=before)
    entries, further = await viewer.audit.page(viewer.session, search, LOG_ROWS, key, owner)
    has_older = further is not None
    has_newer = search.after is not None
    if before is not None:
        entries.reverse()
        has_older, has_newer = has_newer, has_older

    def link(is_wanted: bool, name: str, row: int) -> str | None:
        if not (is_wanted and entries) or is_secret:
            return None
        return urlencode({**asked, name: entries[row]["position"]}, errors="surrogateescape")

    return viewer.page(
        "log",
        asked=asked,
        entries=entries,
        older=link(has_older, "after", -1),
        newer=link(has_newer, "before", 0),
        faults=list(map(str, faults)),
        scope=await viewer.audit.scope(viewer.session, search, owner),
    )


@routes.get("/console/reports", allow_head=False)
@signed_in
async def report_forms(viewer: Viewer) -> web.Response:
    return _report_forms(viewer)


def _report_forms(viewer: Viewer, problem: str = "", typed: Parameters | None = None) -> web.Response:
    entities = viewer.audit.reportable_entities(viewer.session)
    values = {"entities": entities, "problem": problem, "typed": dict(typed.pairs()) if typed else {}}
    return viewer.page("reports", 400 if problem else 200, **values)


@routes.get("/console/reports/processing", allow_head=False)
@signed_in
async def processing_report(viewer: Viewer) -> web.StreamResponse:
    given = parameters(viewer.request, "format", "entity", "since", "until")
    make = partial(viewer.audit.processing_report, viewer.session)
    if given.text("format"):
        return await as_document(viewer.request, given, "processing", make, save=True)
    return viewer.page("processing", document=await make(), query=viewer.request.rel_url.raw_query_string)


@routes.get("/console/reports/breach", allow_head=False)
@routes.post("/console/reports/breach")
@signed_in
async def breach_report(viewer: Viewer) -> web.StreamResponse:
    """Make the report. A posted form has a file of ids, which puts names to pseudonyms."""
    request = viewer.request
    given = parameters(request, "format", "entity", "since", "until")
    viewer.audit.permit_overseer(viewer.session, "report")
    query = request.rel_url.raw_query_string
    chosen = given
    ids: list[bytes] = []
    if request.method == "POST":
        fields = await viewer.form_with_file(limits.REPORT_IDS_BYTES)
        ids = await asyncio.to_thread(ids_in_file, fields.get("ids", b""))
        chosen = Parameters(urlencode({"format": fields.get("format", b"")}), "format")
    entity = (given.text("entity") or "").strip()
    make = partial(
        viewer.audit.breach_report, viewer.session, entity, given.text("since"), given.text("until"), ids
    )
    try:
        if chosen.text("format"):
            return await as_document(request, chosen, "breach", make, save=True)
        # A link could not save the report with its names, since the file is not kept.
        return viewer.page("breach", document=await make(), query=None if ids else query, asked=query)
    except CommandError as error:
        return _report_forms(viewer, str(error), given)
