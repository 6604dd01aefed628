"""An HTTP server on loopback, in a thread of the test's own process."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Page(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


class LoopbackServer:
    """Serves inside a `with` block. A subclass answers each GET in `page`, and a POST in `posted`."""

    def __init__(self):
        server = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self._send(server.page(self.path, dict(self.headers)))

            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                self._send(server.posted(self.path, dict(self.headers), body))

            def _send(self, page):
                self.send_response(page.status)
                for name, value in page.headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(page.body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def page(self, path, headers):
        raise NotImplementedError

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
