"""The routes for records: the policy language, and single keys."""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from typing import Any

from aiohttp import web

from gdpruler import limits
from gdpruler.errors import CommandError, OutcomeUnknown
from gdpruler.http.interfaces import COMMANDS
from gdpruler.http.requests import Refusal, json_object, path_bytes, read_body, signed_in
from gdpruler.http.responses import stream
from gdpruler.policy.explaining import as_json
from gdpruler.resources.durations import parse_duration

routes = web.RouteTableDef()
_KEY = r"{key:[\s\S]*}"


def _missing() -> Refusal:
    return Refusal(404, "not_found", "there is no such key")


@contextmanager
def _writing(request: web.Request) -> Iterator[None]:
    """Close the connection if a write's outcome is not known, since 503 would say that it had no effect."""
    try:
        yield
    except OutcomeUnknown:
        if request.transport:
            request.transport.abort()
        raise


def _query_text(body: bytes) -> bytes | str:
    if not body.lstrip().startswith(b"{"):
        return body.removeprefix(b"\xef\xbb\xbf")
    text = json_object(body, "query").get("query")
    if not isinstance(text, str):
        raise CommandError('expected {"query": "..."}, or the query itself as the body')
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise CommandError("the query is not valid Unicode; write bytes as \\xNN") from None


async def _records(pages: AsyncIterator[list[Any]], metadata: bool) -> AsyncIterator[list[Any]]:
    async for page in pages:
        yield [
            as_json("key", key) | ({"metadata": value} if metadata else as_json("value", value))
            for key, value in page
        ]


@routes.post("/v1/query")
async def query(request: web.Request) -> web.StreamResponse:
    session, _ = await signed_in(request)
    commands = request.app[COMMANDS]
    # An escape takes four bytes to write one.
    most_bytes = 4 * (commands.value_limit() + limits.KEY_BYTES) + limits.QUERY_BYTES
    body = await read_body(request, most_bytes)
    parsed = session.parse_query(_query_text(body))
    if parsed.operation == "getlogs":
        return await stream(request, {}, "result", commands.pages(session, parsed))
    if parsed.operation == "getm":
        return await stream(request, {}, "result", _records(commands.pages(session, parsed), parsed.metadata))
    with _writing(request):
        return web.json_response(as_json("result", await commands.query(session, parsed)))


@routes.get(f"/v1/keys/{_KEY}", allow_head=False)
async def get_key(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    value = await request.app[COMMANDS].execute(session, [b"GET", path_bytes(request, to_end=True)])
    if not isinstance(value, bytes):
        raise _missing()
    return web.Response(body=value, content_type="application/octet-stream")


@routes.put(f"/v1/keys/{_KEY}")
async def put_key(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "ttl")
    ttl = parse_duration(given.text("ttl") or "0")
    value = await read_body(request, request.app[COMMANDS].value_limit())
    expiry = [b"PX", b"%d" % ttl] if ttl else []
    key = path_bytes(request, to_end=True)
    with _writing(request):
        await request.app[COMMANDS].execute(session, [b"SET", key, value, *expiry])
    return web.json_response({"result": "OK"})


@routes.delete(f"/v1/keys/{_KEY}")
async def delete_key(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    with _writing(request):
        deleted = await request.app[COMMANDS].execute(session, [b"DEL", path_bytes(request, to_end=True)])
    return web.json_response({"result": deleted})


@routes.get(f"/v1/metadata/{_KEY}", allow_head=False)
async def metadata(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    found = await request.app[COMMANDS].metadata(session, path_bytes(request, to_end=True))
    if found is None:
        raise _missing()
    return web.json_response(found)


@routes.get(f"/v1/explanation/{_KEY}", allow_head=False)
async def explanation(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "entity", "for", "item", "value")
    entity = given.text("entity")
    if not entity:
        raise CommandError("name the entity to explain for: ?entity=")
    key = path_bytes(request, to_end=True)
    name = given.raw("item")
    value = given.raw("value")
    if name is None and value is not None:
        raise CommandError("value goes with item, which names the hash's field")
    item = [part for part in (name, value) if part is not None] or None
    explained = await request.app[COMMANDS].explain(session, key, entity, given.names("for"), item)
    return web.json_response(explained)
