import asyncio
import http.client
import socket
import ssl

import pytest
from aiohttp import ClientPayloadError, web
from aiohttp.test_utils import TestClient, TestServer

from gdpruler.client import AuthenticationError, Client, Unavailable
from gdpruler.errors import IntegrityError
from gdpruler.http import responses
from tests.support.front import call, command, larger_shop, resource, self_signed
from tests.support.servers import RedisServer, Up, eventually


def test_client_certificates_sign_in_everywhere(tmp_path):
    (server, _), (known, public_key), (other, _) = (
        self_signed(tmp_path, n) for n in ("server", "known", "other")
    )
    issuers = tmp_path / "issuers.pem"
    issuers.write_bytes(known.read_bytes() + other.read_bytes())
    manifests = larger_shop(resource("DataOwner", "carol", credential={"publicKey": public_key}))

    def tls(certificate=None):
        context = ssl.create_default_context(cafile=server)
        if certificate:
            context.load_cert_chain(certificate)
        return context

    with Up(tmp_path, "rocksdb", manifests, "--tls-cert", server, "--tls-client-ca", issuers) as up:
        assert call(up, None, "PUT", "/v1/keys/carol:x", "v", tls=tls(known)).status == 200
        assert call(up, None, "PUT", "/v1/keys/alice:x", "v", tls=tls(known)).status == 403
        assert call(up, None, "GET", "/v1/keys/carol:x", tls=tls(other)).status == 401
        assert call(up, "shop-api", "GET", "/v1/keys/carol:x", tls=tls()).body == b"v"

        cookie = call(up, None, "POST", "/console/sign-in", "", tls=tls(known)).headers["Set-Cookie"]
        assert cookie.startswith("__Host-") and "Secure" in cookie
        visit = {"Cookie": cookie.partition(";")[0]}
        assert "carol:x" in call(up, None, "GET", "/", headers=visit, tls=tls(known)).text
        assert call(up, None, "GET", "/", headers=visit, tls=tls()).status == 401

        url = f"rediss://127.0.0.1:{up.port}"
        result = command(
            "query", "query(get(carol:x))", "--url", url, "--ca-file", server, "--cert-file", known
        )
        assert result.stdout == "v\n"
        with pytest.raises(AuthenticationError):
            Client(url, ca_file=server, cert_file=other).get("carol:x")
        with pytest.raises(Unavailable, match="certificate verify failed"):
            Client(url, ca_file=other, cert_file=known).get("carol:x")


def test_connections_are_limited_and_the_limit_frees_up(tmp_path):
    with Up(tmp_path, manifests=larger_shop(limits={"maxConnections": 3})) as up:
        held = [http.client.HTTPConnection("127.0.0.1", up.http_port) for _ in range(3)]
        for connection in held:
            connection.request("GET", "/healthz")
            assert connection.getresponse().read()
        with socket.create_connection(("127.0.0.1", up.http_port), 30) as link:
            assert b" 503 " in link.recv(1000)
        held.pop().close()
        eventually(lambda: call(up, None, "GET", "/healthz").status == 200)


def test_readiness_follows_the_engine(tmp_path):
    with RedisServer(tmp_path, "--appendonly", "yes") as engine, Up(tmp_path, engine.url) as up:
        assert call(up, "alice", "PUT", "/v1/keys/alice:x", "v").status == 200
        engine.stop()
        eventually(lambda: call(up, None, "GET", "/readyz").status == 503)
        reply = call(up, "alice", "PUT", "/v1/keys/alice:y", "v")
        assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
        assert [call(up, None, "GET", path).status for path in ("/healthz", "/metrics")] == [200, 200]
        engine.start()
        eventually(lambda: call(up, None, "GET", "/readyz").status == 200)
        assert call(up, "alice", "GET", "/v1/keys/alice:x").body == b"v"


def test_a_stream_that_fails_midway_never_looks_complete():
    async def pages():
        yield ["x" * responses.BUFFER_BYTES]
        raise IntegrityError("damaged")

    async def handle(request):
        return await responses.stream(request, {}, "result", pages())

    async def fetch():
        app = web.Application()
        app.router.add_get("/", handle)
        async with TestClient(TestServer(app)) as client:
            await (await client.get("/")).read()

    with pytest.raises(ClientPayloadError):
        asyncio.run(fetch())
