"""An HTTP server on loopback that plays a cloud's part, by answering requests or passing them on."""

import datetime
import http.client
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from gdpruler.keyring import Keyring
from gdpruler_operator.keys.authority import CertificateAuthority
from tests.support.loopback import Page


class Request(NamedTuple):
    method: str
    target: str
    # The names are in lower case.
    headers: dict[str, str]
    body: bytes


class PrivateCa:
    """A root in `pem`, and the files of a certificate that it has issued for 127.0.0.1."""

    def __init__(self, folder):
        authority = CertificateAuthority(Keyring.create("private"))
        key = ec.generate_private_key(ec.SECP256R1())
        public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
        self.pem = authority.certificate
        self.certificate_file = Path(folder) / "server.pem"
        self.certificate_file.write_text(
            authority.for_server(public, ["127.0.0.1"], datetime.timedelta(days=1))
        )
        self.key_file = Path(folder) / "server.key"
        self.key_file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


class Relay:
    """Answers each `Request` with the `Page` that `answer` returns, and keeps the newest in `requests`."""

    def __init__(self, answer, ca=None):
        self.requests = []
        relay = self

        class Handler(BaseHTTPRequestHandler):
            def serve(self):
                headers = {name.lower(): value for name, value in self.headers.items()}
                body = self.rfile.read(int(headers.get("content-length", 0)))
                request = Request(self.command, self.path, headers, body)
                relay.requests = [*relay.requests[-99:], request]
                page = answer(request)
                self.send_response_only(page.status)
                for name, value in ({"content-length": len(page.body)} | page.headers).items():
                    self.send_header(name, value)
                self.send_header("connection", "close")
                self.end_headers()
                self.wfile.write(page.body)

            do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"{'https' if ca else 'http'}://127.0.0.1:{self._server.server_port}"
        if ca:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(ca.certificate_file, ca.key_file)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def pass_on(request, port):
    """Send the request to a port of loopback. Its Host stays, since a signature may cover it."""
    link = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        link.request(request.method, request.target, request.body, request.headers)
        reply = link.getresponse()
        headers = {name.lower(): value for name, value in reply.getheaders()}
        headers.pop("transfer-encoding", None)
        return Page(reply.status, headers, reply.read())
    except (OSError, http.client.HTTPException):
        return refusal(503, "ServiceUnavailable")
    finally:
        link.close()


def refusal(status, code, details=""):
    """An error in the XML that all three kinds of bucket use."""
    return Page(status, {}, f"<Error><Code>{code}</Code>{details}</Error>".encode())
