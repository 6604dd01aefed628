"""The search for a person in the console: starting one, watching its progress, and reading what it found."""

import asyncio
import secrets
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from gdpruler.http.console.guards import doubt_page
from gdpruler.http.console.signin import Viewer, redirect, signed_in
from gdpruler.http.console.visits import WatchedSearch
from gdpruler.http.requests import Parameters, Refusal, parameters
from gdpruler.monitor.monitor import PersonSearch
from gdpruler.policy.explaining import as_text
from gdpruler.policy.names import check_owner

routes = web.RouteTableDef()
# A search that ends this soon needs no page for its progress.
QUICK_SECONDS = 1


def search_with_terms(form: Parameters) -> PersonSearch:
    """Return a search for the form's further terms, of which each line has one."""
    lines = (form.raw("terms") or b"").splitlines()
    return PersonSearch([line for line in lines if line.strip()], reports_keys=True)


def progress_url(name: str) -> str:
    return f"/console/search?{urlencode({'search': name})}"


def receipt_url(receipt: dict[str, Any], owner: bytes, search_name: str | None = None) -> str:
    query = {"receipt": receipt["id"], "id": owner} | ({"search": search_name} if search_name else {})
    return f"/console/receipt?{urlencode(query)}"


@routes.post("/console/search")
@signed_in
async def start(viewer: Viewer) -> web.Response:
    form = await viewer.form("terms", "exact")
    owner = check_owner(parameters(viewer.request, "id").raw("id") or b"")
    viewer.rights.permit_search(viewer.session, owner)
    if doubt := await doubt_page(viewer, owner, form):
        return doubt
    search = search_with_terms(form)
    name = secrets.token_urlsafe(12)
    task = viewer.visit.once(name, lambda: viewer.rights.search(viewer.session, owner, search))
    viewer.visit.watch(name, WatchedSearch(owner, search, task, erases=False))
    await asyncio.wait([task], timeout=QUICK_SECONDS)
    return redirect(progress_url(name))


@routes.get("/console/search", allow_head=False)
@signed_in
async def progress(viewer: Viewer) -> web.Response:
    name = parameters(viewer.request, "search").text("search") or ""
    watched = viewer.visit.watched(name)
    if watched is None:
        raise Refusal(
            404, "not_found", "this search is no longer at hand: look the person up, and search again"
        )
    viewer.rights.permit_search(viewer.session, watched.owner)
    values: dict[str, Any] = {
        "owner": as_text(watched.owner),
        "target": urlencode({"id": watched.owner}),
        "watched": watched,
    }
    if not watched.task.done():
        response = viewer.page("searching", **values)
        response.headers["Refresh"] = "1"
        return response
    result = watched.task.result()
    if watched.erases:
        return redirect(receipt_url(result, watched.owner, name))
    return viewer.page("search", result=result, **values)
