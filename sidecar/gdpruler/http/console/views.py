"""The console's pages. Each asks the monitor as the viewer, so it shows only what that role may see."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from gdpruler.errors import CommandError, Denied, GdprulerError, IntegrityError
from gdpruler.http.console import chart
from gdpruler.http.console.signin import Viewer, redirect, signed_in
from gdpruler.http.documents import as_document
from gdpruler.http.pages import sentence
from gdpruler.http.requests import LOG_PARAMETERS, Parameters, parameters
from gdpruler.monitor.monitor import logging_off, parse_change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import CONTROLLER, OWNER
from gdpruler.policy.names import check_owner

routes = web.RouteTableDef()
LOG_ROWS = 50
RECORD_ROWS = 200
# name: (seconds in a bar, bars, seconds between labels)
RANGES = {"1h": (60, 60, 600), "5m": (5, 60, 60), "24h": (1800, 48, 14_400), "7d": (10_800, 56, chart.DAY)}


def _owner(viewer: Viewer, given: Parameters) -> bytes:
    return check_owner(given.raw("id") or viewer.session.owner or b"")


@routes.get("/")
@signed_in
async def home(viewer: Viewer) -> web.Response:
    monitor, session = viewer.monitor, viewer.session
    if session.owner is not None:
        return await _owner_page(viewer, session.owner)
    chosen = parameters(viewer.request, "range").choice("range", *RANGES)
    values: dict[str, Any] = {"range": chosen, "protection": monitor.reports.protection()}
    bar_seconds, bars, label_seconds = RANGES[chosen]
    try:
        activity = values["activity"] = await monitor.summaries.activity(session, bar_seconds * 10**6, bars)
        values["chart"] = chart.draw(activity["timeline"], label_seconds)
    except GdprulerError as error:  # the state of the log matters most when the log cannot be read
        values["problem"] = str(error)
    return viewer.page("overview", state=await monitor.census.store_status(session), **values)


@routes.get("/console/log", allow_head=False)
@signed_in
async def log(viewer: Viewer) -> web.Response:
    monitor, given = viewer.monitor, parameters(viewer.request, *LOG_PARAMETERS)
    asked = {name: given.text(name) or "" for name in LOG_PARAMETERS if name != "after"}
    key, owner = given.raw("key") or None, given.raw("owner") or None
    is_secret = key is not None and monitor.is_secret(key)
    if is_secret:
        asked["key"] = ""
    faults: list[IntegrityError] = []
    try:
        search = replace(given.search(monitor, newest_first=True), on_fault=faults.append)
    except CommandError as error:
        return viewer.page("log", 400, asked=asked, problem=str(error))
    entries, after = await monitor.log.page(viewer.session, search, LOG_ROWS, key, owner)
    older = (
        None if after is None or is_secret else urlencode({**asked, "after": after}, errors="surrogateescape")
    )
    return viewer.page("log", asked=asked, entries=entries, older=older, faults=list(map(str, faults)))


async def _owner_page(viewer: Viewer, owner: bytes, warnings: Sequence[str] = ()) -> web.Response:
    monitor, session = viewer.monitor, viewer.session
    values: dict[str, Any] = {"consent": await monitor.rights.consent(session, owner), "records": []}
    recipients, faults, periods = await monitor.log.recipients_for(session, owner)
    linked = await monitor.rights.alias(session, owner, []) if session.role == CONTROLLER else {}
    read = monitor.rights.first_records if session.role == OWNER else monitor.summaries.records
    try:
        values["records"] = await read(session, owner, RECORD_ROWS + 1)
    except Denied as denial:
        values["problem"] = denial.message
    return viewer.page(
        "owner",
        owner=as_text(owner),
        target=urlencode({"id": owner}),
        choices=monitor.summaries.choices(session, owner),
        recipients=recipients,
        faults=faults,
        logging_off=logging_off(periods, values["records"]),
        aliases=linked.get("aliases"),
        warnings=warnings,
        most=RECORD_ROWS,
        **values,
    )


@routes.get("/console/owner", allow_head=False)
@signed_in
async def owner_page(viewer: Viewer) -> web.Response:
    given = parameters(viewer.request, "id")
    if not (given.raw("id") or viewer.session.owner):
        return viewer.page("find")
    return await _owner_page(viewer, _owner(viewer, given))


@routes.post("/console/consent")
@signed_in
async def consent(viewer: Viewer) -> web.Response:
    form, owner = await viewer.form("change", "item"), _owner(viewer, parameters(viewer.request, "id"))
    change = parse_change(form.text("change") or "", form.names("item"))
    in_force = await viewer.monitor.rights.consent(viewer.session, owner, change)
    if "warnings" in in_force:
        return await _owner_page(viewer, owner, in_force["warnings"])
    return redirect(f"/console/owner?{urlencode({'id': owner})}#consent")


@routes.post("/console/export")
@signed_in
async def export(viewer: Viewer) -> web.StreamResponse:
    form, owner = await viewer.form("format"), _owner(viewer, parameters(viewer.request, "id"))
    make = viewer.monitor.rights.export
    return await as_document(viewer.request, form, "export", lambda: make(viewer.session, owner), save=True)


def _erase_page(viewer: Viewer, owner: bytes, status: int = 200, **values: Any) -> web.Response:
    return viewer.page("erase", status, owner=as_text(owner), target=urlencode({"id": owner}), **values)


@routes.get("/console/erase", allow_head=False)
@signed_in
async def confirm_erasure(viewer: Viewer) -> web.Response:
    owner = _owner(viewer, parameters(viewer.request, "id"))
    viewer.monitor.rights.permit_erasure(viewer.session, owner)
    return _erase_page(viewer, owner)


@routes.post("/console/erase")
@signed_in
async def erase(viewer: Viewer) -> web.Response:
    form = await viewer.form("confirm", "block", "exact")
    owner, block = _owner(viewer, parameters(viewer.request, "id")), (form.text("block") or "").strip()
    # A text field cannot hold line breaks, which an id can.
    if (form.text("confirm") or "").split() != as_text(owner).split():
        return _erase_page(viewer, owner, 400, problem="That is not the same id. Nothing was erased.")
    try:
        receipt = await viewer.monitor.rights.erase(viewer.session, owner, block or None, form.flag("exact"))
    except CommandError as error:
        return _erase_page(viewer, owner, 400, problem=sentence(str(error)))
    return _erase_page(viewer, owner, receipt=receipt)


@routes.get("/console/reports", allow_head=False)
@signed_in
async def report_forms(viewer: Viewer) -> web.Response:
    viewer.monitor.permit_overseer(viewer.session, "report")
    bundle = viewer.monitor.configuration.bundle
    return viewer.page(
        "reports", entities=[e.metadata.name for e in (*bundle.processors, *bundle.controllers)]
    )


@routes.get("/console/reports/{kind:processing|breach}", allow_head=False)
@signed_in
async def report(viewer: Viewer) -> web.StreamResponse:
    monitor, session, kind = viewer.monitor, viewer.session, viewer.request.match_info["kind"]
    given = parameters(viewer.request, "format", "entity", "since", "until")

    async def make() -> dict[str, Any]:
        if kind == "processing":
            return await monitor.reports.processing(session)
        entity = (given.text("entity") or "").strip()
        return await monitor.reports.breach(session, entity, given.text("since"), given.text("until"))

    if given.text("format"):
        return await as_document(viewer.request, given, kind, make, save=True)
    return viewer.page(kind, document=await make(), query=viewer.request.rel_url.raw_query_string)
