"""The routes for an owner's rights, the log and the reports."""

import re
from functools import partial
from typing import Any

from aiohttp import web

from gdpruler.errors import CommandError
from gdpruler.http.documents import DOCUMENT_PARAMETERS, as_document, log_download
from gdpruler.http.interfaces import AUDIT, DESK, RIGHTS
from gdpruler.http.requests import (
    LOG_PARAMETERS,
    SMALL_BODY_BYTES,
    Refusal,
    json_object,
    path_bytes,
    read_body,
    signed_in,
)
from gdpruler.monitor.monitor import Desk, Session, parse_change

routes = web.RouteTableDef()
PAGE_ENTRIES = 1000
MOST_PAGE_ENTRIES = 10_000
_OWNER = "/v1/owners/{id:[^/]+}"


def _owner(request: web.Request) -> bytes:
    return path_bytes(request, to_end=False)


@routes.get(f"{_OWNER}/export", allow_head=False)
async def export(request: web.Request) -> web.StreamResponse:
    session, given = await signed_in(request, *DOCUMENT_PARAMETERS, "exact")
    make = partial(request.app[RIGHTS].export, session, _owner(request), given.flag("exact"))
    return await as_document(request, given, "export", make)


@routes.get(f"{_OWNER}/consent", allow_head=False)
async def consent(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    return web.json_response(await request.app[RIGHTS].consent(session, _owner(request)))


@routes.post(f"{_OWNER}/consent")
async def change_consent(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    body = json_object(await read_body(request, SMALL_BODY_BYTES), "change", "items")
    verb = body.get("change")
    items = body.get("items", [])
    if not (
        isinstance(verb, str) and isinstance(items, list) and all(isinstance(item, str) for item in items)
    ):
        raise CommandError('expected a body like {"change": "WITHDRAW", "items": ["marketing"]}')
    owner = _owner(request)
    return web.json_response(await request.app[RIGHTS].consent(session, owner, parse_change(verb, items)))


@routes.post(f"{_OWNER}/erasure")
async def erasure(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "block", "exact")
    if re.search(rb'"(block|exact)"\s*:|(^|&)(block|exact)=', await read_body(request, SMALL_BODY_BYTES)):
        raise CommandError("block and exact go in the URL, as in ?block=1h&exact=true")
    owner = _owner(request)
    receipt = await request.app[RIGHTS].erase(session, owner, given.text("block"), given.flag("exact"))
    return web.json_response(receipt)


def _ids(body: bytes) -> list[bytes]:
    ids = json_object(body, "ids").get("ids")
    if not (ids and isinstance(ids, list) and all(isinstance(each, str) for each in ids)):
        raise CommandError('expected a body like {"ids": ["device-81"]}, with at least one id')
    try:
        return [each.encode() for each in ids]
    except UnicodeEncodeError:
        raise CommandError("an id is not valid Unicode") from None


@routes.get(f"{_OWNER}/aliases", allow_head=False)
async def aliases(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    return web.json_response(await request.app[RIGHTS].alias(session, _owner(request), []))


@routes.post(f"{_OWNER}/aliases")
async def link(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    ids = _ids(await read_body(request, SMALL_BODY_BYTES))
    return web.json_response(await request.app[RIGHTS].alias(session, _owner(request), ids))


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
    return web.json_response({"entries": entries, "next": after})


@routes.get("/v1/audit/download", allow_head=False)
async def download(request: web.Request) -> web.StreamResponse:
    session, given = await signed_in(request, *LOG_PARAMETERS, *DOCUMENT_PARAMETERS)
    return await log_download(request, session, given)


@routes.get("/v1/requests", allow_head=False)
async def handled(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "owner", "entity", "since", "until", "after", "limit")
    limit = given.number("limit", 1, MOST_PAGE_ENTRIES) or PAGE_ENTRIES
    search = given.search(request.app[AUDIT], newest_first=True)
    entries, after = await request.app[AUDIT].handled_requests(session, search, limit, given.raw("owner"))
    return web.json_response({"entries": entries, "next": after})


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
async def breach(request: web.Request) -> web.StreamResponse:
    session, given = await signed_in(request, *DOCUMENT_PARAMETERS, "entity", "since", "until")
    entity = given.text("entity") or ""
    make = partial(
        request.app[AUDIT].breach_report, session, entity, given.text("since"), given.text("until")
    )
    return await as_document(request, given, "breach", make)
