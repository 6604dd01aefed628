"""The HTTP server: its routes, what every response carries, and the limits on connections."""

import asyncio
import contextlib
import logging
from ssl import SSLContext
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from gdpruler import limits
from gdpruler.errors import Denied, Unavailable
from gdpruler.http import data, operations, pages, rights
from gdpruler.http.console import linking, people, searches, signin, sso, views
from gdpruler.http.console.visits import Visits
from gdpruler.http.interfaces import LOG_DURABILITY, SIGN_IN, STATUS, provide_interfaces
from gdpruler.http.metrics import METRICS, Metrics
from gdpruler.http.oidc import VERIFIER, TokenVerifier
from gdpruler.http.requests import Refusal
from gdpruler.http.responses import error_response
from gdpruler.monitor.monitor import Monitor

LINE_BYTES = 16 << 10
IDLE_SECONDS = limits.SECONDS_BEFORE_AUTH
SHUTDOWN_SECONDS = 2

# Connections that have yet to send a request, with the timers that will close them.
_SILENT = web.AppKey("silent", dict[object, asyncio.TimerHandle])
_HEADERS = {
    "Content-Security-Policy": f"{pages.CONTENT_POLICY}; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "gdpruler",
}

# aiohttp's own messages quote request lines and headers, which hold key names and tokens.
_quiet = logging.getLogger(f"{__name__}.aiohttp")
_quiet.disabled = True


def _require_same_origin(request: web.Request) -> None:
    """A browser adds cookies, client certificates and Basic credentials to other sites' requests too."""
    if request.method in ("GET", "HEAD") and not request.path.startswith("/v1/"):
        return
    site = request.headers.get("Sec-Fetch-Site")
    origin = request.headers.get("Origin")
    if site in ("same-origin", "none") or (site, origin) == (None, None):
        return
    try:
        if site is None and urlsplit(origin or "").netloc == request.host:
            return
    except ValueError:
        pass
    raise Refusal(403, "cross_site", "requests from other sites are refused")


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    if timer := request.app[_SILENT].pop(request.protocol, None):
        timer.cancel()
    try:
        _require_same_origin(request)
        response = await handler(request)
    except ConnectionError:
        response = web.Response(status=400)  # the client has gone
    except Exception as error:
        response = error_response(error)
        if isinstance(error, Denied):
            with contextlib.suppress(Unavailable):  # it is a refusal either way
                await request.app[LOG_DURABILITY].until_logged()
    resource = request.match_info.route.resource
    request.app[METRICS].responses.labels(resource.canonical if resource else "", response.status).inc()
    return response


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def application(monitor: Monitor) -> web.Application:
    app = web.Application(middlewares=[_guard])
    provide_interfaces(app, monitor)
    app[METRICS] = Metrics(app[STATUS].of_enforcer)
    app[signin.VISITS] = Visits()
    app[_SILENT] = {}
    app[VERIFIER] = TokenVerifier()
    app[SIGN_IN].verify_tokens_with(app[VERIFIER])
    app.on_response_prepare.append(_add_headers)
    for module in (data, rights, operations, signin, sso, views, people, linking, searches):
        app.add_routes(module.routes)
    return app


class _Full(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        body = b'{"reason": "unavailable", "message": "max number of clients reached"}'
        head = b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Type: application/json\r\n"
        transport.write(head + b"Content-Length: %d\r\n\r\n%s" % (len(body), body))  # type: ignore[attr-defined]
        asyncio.get_running_loop().call_later(0.1, transport.close)


class _Site(web.BaseSite):
    """aiohttp bounds neither the number of connections nor the wait for a first request."""

    def __init__(self, runner: web.AppRunner, host: str, port: int, ssl: SSLContext | None) -> None:
        super().__init__(runner, ssl_context=ssl)
        self._app = runner.app
        self._host = host
        self._port = port

    @property
    def name(self) -> str:
        return f"{self._host}:{self._port}"

    async def start(self) -> None:
        await super().start()
        self._server = await asyncio.get_running_loop().create_server(
            self._accept, self._host, self._port, ssl=self._ssl_context, backlog=1024
        )

    def _accept(self) -> asyncio.Protocol:
        server = self._runner.server
        silent = self._app[_SILENT]
        if server is None or len(server.connections) >= self._app[STATUS].max_connections():
            return _Full()
        handler = server()

        def close() -> None:
            del silent[handler]
            handler.force_close()

        silent[handler] = asyncio.get_running_loop().call_later(IDLE_SECONDS, close)
        return handler


async def serve(monitor: Monitor, host: str, port: int, ssl: SSLContext | None = None) -> web.AppRunner:
    """Also lets people sign in with OIDC tokens, over RESP too. `cleanup()` on the result stops it."""
    runner = web.AppRunner(
        application(monitor),
        shutdown_timeout=SHUTDOWN_SECONDS,
        keepalive_timeout=IDLE_SECONDS,
        max_line_size=LINE_BYTES,
        max_field_size=LINE_BYTES,
        auto_decompress=False,
        access_log=None,
        logger=_quiet,
    )
    await runner.setup()
    try:
        await _Site(runner, host, port, ssl).start()
    except BaseException:
        await runner.cleanup()
        raise
    return runner
