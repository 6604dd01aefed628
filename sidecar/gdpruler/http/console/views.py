"""The overview, the log and the reports. Each asks the monitor as the viewer, and shows what it may see."""

from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from gdpruler.errors import CommandError, GdprulerError, IntegrityError
from gdpruler.http.console import chart
from gdpruler.http.console.people import person_page
from gdpruler.http.console.signin import Viewer, redirect, signed_in
from gdpruler.http.documents import as_document, log_download
from gdpruler.http.requests import LOG_PARAMETERS, parameters
from gdpruler.policy.facts import OFFICER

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
    given = parameters(viewer.request, *LOG_PARAMETERS, "format")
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
    entries, after = await viewer.audit.page(viewer.session, search, LOG_ROWS, key, owner)
    older = (
        None if after is None or is_secret else urlencode({**asked, "after": after}, errors="surrogateescape")
    )
    return viewer.page("log", asked=asked, entries=entries, older=older, faults=list(map(str, faults)))


@routes.get("/console/reports", allow_head=False)
@signed_in
async def report_forms(viewer: Viewer) -> web.Response:
    return viewer.page("reports", entities=viewer.audit.reportable_entities(viewer.session))


@routes.get("/console/reports/{kind:processing|breach}", allow_head=False)
@signed_in
async def report(viewer: Viewer) -> web.StreamResponse:
    session = viewer.session
    kind = viewer.request.match_info["kind"]
    given = parameters(viewer.request, "format", "entity", "since", "until")

    async def make() -> dict[str, Any]:
        if kind == "processing":
            return await viewer.audit.processing_report(session)
        entity = (given.text("entity") or "").strip()
        return await viewer.audit.breach_report(session, entity, given.text("since"), given.text("until"))

    if given.text("format"):
        return await as_document(viewer.request, given, kind, make, save=True)
    return viewer.page(kind, document=await make(), query=viewer.request.rel_url.raw_query_string)
