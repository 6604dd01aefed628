"""The routes for an owner's rights, the log and the reports."""

import asyncio
import re
from functools import partial
from typing import Any

from aiohttp import web

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.http.documents import DOCUMENT_PARAMETERS, as_document, export_download, log_download
from gdpruler.http.interfaces import AUDIT, DESK, RIGHTS
from gdpruler.http.requests import (
    LOG_PARAMETERS,
    SMALL_BODY_BYTES,
    Parameters,
    Refusal,
    json_object,
    path_bytes,
    read_body,
    signed_in,
)
from gdpruler.monitor.monitor import Desk, PersonSearch, Session, parse_change
from gdpruler.text import ids_in_file, readable_json

routes = web.RouteTableDef()
PAGE_ENTRIES = 1000
MOST_PAGE_ENTRIES = 10_000
_OPTION_IN_BODY = re.compile(
    rb'"(block|exact|search|terms?|reference)"\s*:|(^|&)(block|exact|search|term|reference)='
)
_OWNER = "/v1/owners/{id:[^/]+}"


def _owner(request: web.Request) -> bytes:
    return path_bytes(request, to_end=False)


def _terms(given: Parameters) -> list[bytes]:
    return [term.encode(errors="surrogateescape") for term in given.all("term")]


def _search_first(given: Parameters) -> PersonSearch | None:
    if given.flag("search"):
        return PersonSearch(_terms(given))
    if given.all("term"):
        raise CommandError("term goes only with search=true")
    return None


@routes.post(f"{_OWNER}/search")
async def search_for_person(request: web.Request) -> web.Response:
    """The terms may be in the body, which keeps them out of the logs of proxies."""
    session, given = await signed_in(request, "term")
    body = await read_body(request, SMALL_BODY_BYTES)
    terms = _terms(given) + (_texts(body, "terms", "ann@example.org") if body else [])
    search = PersonSearch(terms, reports_keys=True)
    result = await request.app[RIGHTS].search(session, _owner(request), search)
    return web.json_response(result, dumps=readable_json)


@routes.get(f"{_OWNER}/export", allow_head=False)
async def export(request: web.Request) -> web.StreamResponse:
    session, given = await signed_in(request, *DOCUMENT_PARAMETERS, "exact", "search", "term", "reference")
    rights = request.app[RIGHTS]
    parts = rights.export(
        session, _owner(request), given.flag("exact"), _search_first(given), given.reference()
    )
    return await export_download(request, given, parts)


@routes.get(f"{_OWNER}/consent", allow_head=False)
async def consent(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    return web.json_response(await request.app[RIGHTS].consent(session, _owner(request)))


@routes.post(f"{_OWNER}/consent")
async def change_consent(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    body = json_object(await read_body(request, SMALL_BODY_BYTES), "change", "items", "reference")
    verb = body.get("change")
    items = body.get("items", [])
    if not (
        isinstance(verb, str) and isinstance(items, list) and all(isinstance(item, str) for item in items)
    ):
        raise CommandError('expected a body like {"change": "WITHDRAW", "items": ["marketing"]}')
    reference = body.get("reference")
    if not isinstance(reference, str | None):
        raise CommandError("the reference must be a text")
    change = parse_change(verb, items)
    in_force = await request.app[RIGHTS].consent(session, _owner(request), change, reference=reference)
    return web.json_response(in_force)


@routes.post(f"{_OWNER}/erasure")
async def erasure(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "block", "exact", "search", "term", "reference")
    if _OPTION_IN_BODY.search(await read_body(request, SMALL_BODY_BYTES)):
        raise CommandError(
            "search, term, reference, block and exact go in the URL, as in ?block=1h&exact=true"
        )
    receipt = await request.app[RIGHTS].erase(
        session,
        _owner(request),
        given.text("block"),
        given.flag("exact"),
        _search_first(given),
        given.reference(),
    )
    return web.json_response(receipt)


def _texts(body: bytes, name: str, example: str) -> list[bytes]:
    """Return the list of texts that is a body's only field."""
    texts = json_object(body, name).get(name)
    if not (isinstance(texts, list) and all(isinstance(each, str) for each in texts)):
        raise CommandError(f'expected a body like {{"{name}": ["{example}"]}}')
    try:
        return [each.encode() for each in texts]
    except UnicodeEncodeError:
        raise CommandError(f"one of the {name} is not valid Unicode") from None


def _ids(body: bytes) -> list[bytes]:
    ids = _texts(body, "ids", "device-81")
    if not ids:
        raise CommandError('expected a body like {"ids": ["device-81"]}, with at least one id')
    return ids


@routes.get(f"{_OWNER}/aliases", allow_head=False)
async def aliases(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    return web.json_response(await request.app[RIGHTS].alias(session, _owner(request), []))


@routes.post(f"{_OWNER}/aliases")
async def link(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "exact")
    ids = _ids(await read_body(request, SMALL_BODY_BYTES))
    linked = await request.app[RIGHTS].alias(session, _owner(request), ids, given.flag("exact"))
    return web.json_response(linked)


@routes.delete(f"{_OWNER}/aliases")
async def part(request: web.Request) -> web.Response:
    """Some clients cannot send a body with DELETE, so the ids may be in the URL too."""
    session, given = await signed_in(request, "alias")
    body = await read_body(request, SMALL_BODY_BYTES)
    ids = [each.encode(errors="surrogateescape") for each in given.all("alias")]
    if body:
        ids += _ids(body)
    return web.json_response(await request.app[RIGHTS].unalias(session, _owner(request), ids))


@routes.get("/v1/audit", allow_head=False)
async def audit(request: web.Request) -> web.Response:
    session, given = await signed_in(request, *LOG_PARAMETERS, "limit", "order")
    order = given.choice("order", "oldest", "newest")
    search = given.search(request.app[AUDIT], newest_first=order == "newest")
    limit = given.number("limit", 1, MOST_PAGE_ENTRIES) or PAGE_ENTRIES
    entries, after = await request.app[AUDIT].page(
        session, search, limit, given.raw("key"), given.raw("owner")
    )
    scope = await request.app[AUDIT].scope(session, search, given.raw("owner"))
    return web.json_response({"entries": entries, "next": after, **scope})


@routes.get("/v1/audit/download", allow_head=False)
async def download(request: web.Request) -> web.StreamResponse:
    session, given = await signed_in(request, *LOG_PARAMETERS, *DOCUMENT_PARAMETERS, "damage")
    return await log_download(request, session, given)


@routes.get("/v1/requests", allow_head=False)
async def handled(request: web.Request) -> web.Response:
    session, given = await signed_in(
        request, "owner", "entity", "reference", "since", "until", "after", "limit"
    )
    limit = given.number("limit", 1, MOST_PAGE_ENTRIES) or PAGE_ENTRIES
    search = given.search(request.app[AUDIT], newest_first=True)
    entries, after = await request.app[AUDIT].handled_requests(session, search, limit, given.raw("owner"))
    scope = await request.app[AUDIT].scope_of_requests(session, search, given.raw("owner"))
    return web.json_response({"entries": entries, "next": after, **scope})


async def find_receipt(desk: Desk, session: Session, receipt_id: str) -> dict[str, Any]:
    if not re.fullmatch(r"[0-9a-f]{8,64}", receipt_id):
        raise CommandError("that is not the id of a receipt")
    found = await desk.receipt(session, receipt_id)
    if found is None:
        raise Refusal(404, "not_found", "the log holds no such receipt")
    return found


@routes.get("/v1/receipts/{receipt}", allow_head=False)
async def receipt(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    return web.json_response(await find_receipt(request.app[DESK], session, request.match_info["receipt"]))


@routes.get("/v1/reports/processing", allow_head=False)
async def processing(request: web.Request) -> web.StreamResponse:
    session, given = await signed_in(request, *DOCUMENT_PARAMETERS)
    make = partial(request.app[AUDIT].processing_report, session)
    return await as_document(request, given, "processing", make)


@routes.get("/v1/reports/breach", allow_head=False)
@routes.post("/v1/reports/breach")
async def breach(request: web.Request) -> web.StreamResponse:
    """A body is a file of ids, to put names to the pseudonyms of people whose data is gone."""
    session, given = await signed_in(request, *DOCUMENT_PARAMETERS, "entity", "since", "until")
    entity = given.text("entity") or ""
    request.app[AUDIT].permit_overseer(session, "report")
    ids = await asyncio.to_thread(ids_in_file, await read_body(request, limits.REPORT_IDS_BYTES))
    make = partial(
        request.app[AUDIT].breach_report, session, entity, given.text("since"), given.text("until"), ids
    )
    return await as_document(request, given, "breach", make)
