"""The routes that carry no personal data: probes, metrics, checkpoints and attestation."""

import base64
from importlib.resources import files

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from gdpruler.errors import CommandError
from gdpruler.http.interfaces import AUDIT, STATUS
from gdpruler.http.metrics import METRICS
from gdpruler.http.requests import Refusal, parameters, signed_in

routes = web.RouteTableDef()


@routes.get("/healthz")
async def health(request: web.Request) -> web.Response:
    return web.json_response({"status": "ok"})


@routes.get("/readyz")
async def readiness(request: web.Request) -> web.Response:
    request.app[STATUS].require_serving()
    return web.json_response({"status": "ok"})


@routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    return web.Response(body=request.app[METRICS].exposition(), headers={"Content-Type": CONTENT_TYPE_LATEST})


@routes.get("/openapi.yaml")
async def openapi(request: web.Request) -> web.Response:
    return web.Response(
        text=(files(__package__) / "openapi.yaml").read_text("utf-8"), content_type="text/yaml"
    )


@routes.get("/v1/status", allow_head=False)
async def status(request: web.Request) -> web.Response:
    session, _ = await signed_in(request)
    fields = await request.app[STATUS].of_store(session)
    return web.json_response(fields | {"protection": request.app[STATUS].protection()})


@routes.get("/v1/checkpoint")
async def checkpoint(request: web.Request) -> web.Response:
    """Open to all, so that anyone can be a witness."""
    parameters(request)
    return web.Response(body=request.app[AUDIT].checkpoint(), content_type="text/plain", charset="utf-8")


@routes.get("/v1/checkpoint/proof", allow_head=False)
async def proof(request: web.Request) -> web.Response:
    session, given = await signed_in(request, "from")
    audit = request.app[AUDIT]
    await audit.make_checkpoint(session)
    note, hashes = await audit.prove(given.number("from", 0, 1 << 62) or 0)
    return web.json_response(
        {"checkpoint": note.decode(), "proof": [base64.b64encode(h).decode() for h in hashes]}
    )


@routes.get("/v1/attestation", allow_head=False)
async def attestation(request: web.Request) -> web.Response:
    """Open to all: a client checks the evidence before it sends a token."""
    if not request.app[STATUS].is_attested():
        raise Refusal(404, "not_attested", "this enforcer runs outside a TEE, so it has no evidence")
    try:
        nonce = bytes.fromhex(parameters(request, "nonce").text("nonce") or "")
    except ValueError:
        raise CommandError("the nonce is written in hex") from None
    return web.json_response(await request.app[STATUS].evidence(nonce))
