"""One person's page, and the requests that are answered on it."""

import asyncio
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from gdpruler.audit.receipts import owner_hash
from gdpruler.errors import CommandError, Denied
from gdpruler.http import pages
from gdpruler.http.console.guards import doubt_page, in_plain_words
from gdpruler.http.console.searches import QUICK_SECONDS, progress_url, receipt_url, search_with_terms
from gdpruler.http.console.signin import Viewer, redirect, signed_in, store_name
from gdpruler.http.console.visits import WatchedSearch
from gdpruler.http.documents import attachment, export_download, html_response
from gdpruler.http.pages import words
from gdpruler.http.requests import Parameters, parameters
from gdpruler.http.rights import find_receipt
from gdpruler.monitor.monitor import logging_off, parse_change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OWNER
from gdpruler.policy.names import check_owner
from gdpruler.policy.typed_durations import in_short_form
from gdpruler.resources.durations import parse_duration

routes = web.RouteTableDef()
RECORD_ROWS = 200
REQUEST_ROWS = 50
_NO_DURATION = "write a length of time, such as 30 days, six months or 1 year 6 months"
_NO_LENGTH = "a time limit must be longer than that. To delete the data now, erase it"
BLOCKS = ("1d", "30d", "1y")
REQUEST_KINDS = {"": None, "export": {"export"}, "erase": {"erase"}, "consent": {"consent"}}


def owner_in(viewer: Viewer, given: Parameters) -> bytes:
    # A form's field cannot carry an id that is not UTF-8, so `target` carries the id in its URL encoding.
    if target := given.text("target"):
        given = Parameters(target, "id")
    return check_owner(given.raw("id") or viewer.session.owner or b"")


def about(owner: bytes) -> dict[str, Any]:
    return {"owner": as_text(owner), "target": urlencode({"id": owner})}


async def _erasure_form(viewer: Viewer, owner: bytes, typed: Parameters | None = None) -> dict[str, Any]:
    preview = await viewer.desk.erasure_preview(viewer.session, owner)
    return {
        "preview": preview,
        "typed": dict(typed.pairs()) if typed else {},
        "aliases": preview["aliases"],
        "reached": viewer.desk.fingerprint(viewer.session, owner),
        "blocks": _blocks(viewer.status.block_after_erasure()),
        "once": secrets.token_urlsafe(16),
        **about(owner),
    }


def _blocks(stores_own: str) -> list[str]:
    """Return the blocks to offer. The first is the one chosen: the store's own, or a day if it has none."""
    if not parse_duration(stores_own):
        return list(BLOCKS)
    return [stores_own, *(block for block in BLOCKS if block != stores_own)]


async def _first_records(viewer: Viewer, owner: bytes) -> list[dict[str, Any]]:
    """Return one record more than a page shows, if there is one. Only their owner is shown their values."""
    if viewer.session.role == OWNER:
        return await viewer.rights.first_records(viewer.session, owner, RECORD_ROWS + 1)
    return await viewer.audit.records_of(viewer.session, owner, RECORD_ROWS + 1)


async def person_page(
    viewer: Viewer, owner: bytes, warnings: Sequence[str] = (), refused: dict[str, str] | None = None
) -> web.Response:
    """Show a person. `refused` has the `form` that was refused, what was `typed`, and the `message`."""
    session = viewer.session
    values: dict[str, Any] = {"consent": await viewer.rights.consent(session, owner), "records": []}
    history = await viewer.audit.person_history(session, owner, REQUEST_ROWS)
    try:
        values["records"] = await _first_records(viewer, owner)
    except Denied as denial:
        values["problem"] = denial.message
    return viewer.page(
        "owner",
        400 if refused else 200,
        refused=refused,
        choices=viewer.audit.choices(session, owner),
        recipients=history.recipients,
        faults=history.faults,
        logging_off=logging_off(history.logging_off, values["records"]),
        handled=history.handled,
        older=history.older,
        warnings=warnings,
        most=RECORD_ROWS,
        **await _erasure_form(viewer, owner),
        **values,
    )


@routes.get("/console/owner", allow_head=False)
@signed_in
async def person(viewer: Viewer) -> web.Response:
    given = parameters(viewer.request, "id")
    if not (given.raw("id") or viewer.session.owner):
        return await handled_requests(viewer, Parameters(""))
    return await person_page(viewer, owner_in(viewer, given))


@routes.get("/console/requests", allow_head=False)
@signed_in
async def requests(viewer: Viewer) -> web.Response:
    return await handled_requests(
        viewer, parameters(viewer.request, "kind", "reference", "since", "until", "after")
    )


async def handled_requests(viewer: Viewer, given: Parameters) -> web.Response:
    """Show the desk: a box to find a person, above the requests of the last month or of the dates given."""
    viewer.audit.permit_overseer(viewer.session, "getlogs")
    asked = {name: given.text(name) or "" for name in ("kind", "reference", "since", "until")}
    if given.text("since") is None and not asked["reference"]:
        asked["since"] = words.days_before(viewer.status.now(), 30)
    values: dict[str, Any] = {"asked": asked, "is_empty": await viewer.status.is_empty()}
    try:
        kinds = REQUEST_KINDS[given.choice("kind", *REQUEST_KINDS)]
        search = given.search(viewer.audit, newest_first=True, default_since=asked["since"])
    except CommandError as error:
        return viewer.page("find", 400, problem=str(error), **values)
    faults: list[Exception] = []
    search = replace(search, operations=frozenset(kinds) if kinds else None, on_fault=faults.append)
    handled, after = await viewer.audit.handled_requests(viewer.session, search, REQUEST_ROWS)
    older = None if after is None else urlencode({**asked, "after": after})
    values["scope"] = await viewer.audit.scope_of_requests(viewer.session, search)
    return viewer.page("find", handled=handled, older=older, faults=list(map(str, faults)), **values)


@routes.get("/console/consent", allow_head=False)
@signed_in
async def confirm_change(viewer: Viewer) -> web.Response:
    """Says what a change would do, and changes nothing."""
    given = parameters(viewer.request, "id", "target", "change", "item")
    owner = owner_in(viewer, given)
    verb = (given.text("change") or "").upper()
    items = given.names("item")
    if verb == "RETAIN":
        typed = given.text("item") or ""
        items = [in_short_form(typed)]
        if message := _fault_in_limit(items[0]):
            refused = {"form": "limit", "typed": typed, "message": message}
            return await person_page(viewer, owner, refused=refused)
    return await _confirmation(viewer, owner, verb, items)


def _fault_in_limit(text: str) -> str | None:
    try:
        length = parse_duration(text)
    except CommandError:
        return _NO_DURATION
    # A bare 0 means no limit, as in every duration. "zero days" means the opposite.
    return _NO_LENGTH if not length and text != "0" else None


async def _confirmation(
    viewer: Viewer, owner: bytes, verb: str, items: list[str], *, has_grown: bool = False
) -> web.Response:
    change = parse_change(verb, items)
    viewer.rights.permit_change(viewer.session, owner, change)
    stored = []
    if verb == "RETAIN":
        stored = await viewer.desk.retention_preview(viewer.session, owner, change.retention)
    values = {"verb": verb, "items": items, "stored": stored, "has_grown": has_grown}
    reached = viewer.desk.fingerprint(viewer.session, owner)
    return viewer.page("confirm", 409 if has_grown else 200, reached=reached, **values, **about(owner))


def _exceeds_preview(viewer: Viewer, owner: bytes, form: Parameters, count: int) -> bool:
    """Return whether more would be deleted than the confirmed page said, or under other ids."""
    previewed = form.number("previewed", 0, 1 << 62)
    if previewed is not None and count > previewed:
        return True
    return form.text("reached") not in (None, viewer.desk.fingerprint(viewer.session, owner))


@routes.post("/console/consent")
@signed_in
async def change_consent(viewer: Viewer) -> web.Response:
    form = await viewer.form("change", "item", "previewed", "reached", "exact", "reference")
    owner = owner_in(viewer, parameters(viewer.request, "id"))
    change = parse_change(form.text("change") or "", form.names("item"))
    viewer.rights.permit_change(viewer.session, owner, change)
    if doubt := await doubt_page(viewer, owner, form):
        return doubt
    if change.verb == "RETAIN" and form.text("previewed") is not None:
        stored = await viewer.desk.retention_preview(viewer.session, owner, change.retention)
        if _exceeds_preview(viewer, owner, form, sum(row["due"] for row in stored)):
            return await _confirmation(viewer, owner, change.verb, form.names("item"), has_grown=True)
    in_force = await viewer.rights.consent(viewer.session, owner, change, reference=form.reference())
    if "warnings" in in_force:
        return await person_page(viewer, owner, in_force["warnings"])
    return redirect(f"/console/owner?{urlencode({'id': owner})}#consent")


@routes.post("/console/export")
@signed_in
async def export(viewer: Viewer) -> web.StreamResponse:
    form = await viewer.form("format", "exact", "reference")
    owner = owner_in(viewer, parameters(viewer.request, "id"))
    if doubt := await doubt_page(viewer, owner, form):
        return doubt
    parts = viewer.rights.export(viewer.session, owner, exact=True, reference=form.reference())
    return await export_download(viewer.request, form, parts, save=True)


@routes.get("/console/erase", allow_head=False)
@signed_in
async def confirm_erasure(viewer: Viewer) -> web.Response:
    owner = owner_in(viewer, parameters(viewer.request, "id"))
    viewer.rights.permit_erasure(viewer.session, owner)
    return viewer.page("erase", **await _erasure_form(viewer, owner))


@routes.post("/console/erase")
@signed_in
async def erase(viewer: Viewer) -> web.Response:
    form = await viewer.form(
        "confirm", "block", "exact", "once", "search", "terms", "previewed", "reached", "reference"
    )
    owner = owner_in(viewer, parameters(viewer.request, "id"))
    block = (form.text("block") or "").strip()
    viewer.rights.permit_erasure(viewer.session, owner)
    try:
        # A text field cannot take line breaks, which an id can.
        if (form.text("confirm") or "").split() != as_text(owner).split():
            raise CommandError("that is not the same id. Nothing was erased")
        name = form.text("once") or secrets.token_hex()
        if not viewer.visit.has_begun((owner, name)):
            await _require_as_previewed(viewer, owner, form)
        search = search_with_terms(form) if form.flag("search") else None
        reference = form.reference()
        erasure = viewer.visit.once(
            (owner, name),
            lambda: viewer.rights.erase(
                viewer.session, owner, block or None, form.flag("exact"), search, reference
            ),
        )
        if search is not None:
            viewer.visit.watch(name, WatchedSearch(owner, search, erasure, erases=True))
            await asyncio.wait([erasure], timeout=QUICK_SECONDS)
            if not erasure.done():
                return redirect(progress_url(name))
        receipt = await asyncio.shield(erasure)
    except CommandError as error:
        return viewer.page(
            "erase", 400, refusal=in_plain_words(error), **await _erasure_form(viewer, owner, form)
        )
    return redirect(receipt_url(receipt, owner, name if search else None))


async def _require_as_previewed(viewer: Viewer, owner: bytes, form: Parameters) -> None:
    if form.text("previewed") is None:
        return
    preview = await viewer.desk.erasure_preview(viewer.session, owner)
    if _exceeds_preview(
        viewer, owner, form, sum(row["count"] for row in preview["stored"] if not row["hold"])
    ):
        raise CommandError(
            "nothing was erased, because data would now go that you were not shown. This is the new preview"
        )


@routes.get("/console/receipt", allow_head=False)
@signed_in
async def receipt(viewer: Viewer) -> web.Response:
    """A receipt names nobody. The page names the person if `id` is the one that it was made for."""
    given = parameters(viewer.request, "receipt", "id", "format", "search")
    found = await find_receipt(viewer.desk, viewer.session, given.text("receipt") or "")
    owner = given.raw("id")
    form = given.choice("format", "", "json", "html")
    values: dict[str, Any] = {
        "receipt": found,
        "owner": as_text(owner) if owner and owner_hash(found["id"], owner) == found["ownerSha256"] else None,
        "contacts": viewer.audit.contacts(),
    }
    if not form:
        # The receipt has only counts. The keys are shown to whoever erased, and are not saved with it.
        watched = viewer.visit.watched(given.text("search") or "")
        if watched is not None and watched.owner == owner:
            values["found"] = watched.search.describe()
        return viewer.page("receipt", query=viewer.request.rel_url.raw_query_string, **values)
    response = (
        web.json_response(found)
        if form == "json"
        else html_response(pages.render("receipt", store=store_name(viewer.request), **values))
    )
    response.headers.update(attachment(viewer.request, "receipt", form, found["time"]))
    return response
