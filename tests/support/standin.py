"""A loopback stand-in for a vendor's certificate service."""

import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class StandIn:
    """Serves `pages` by path, after answering with each status in `failures` in turn."""

    def __init__(self, pages):
        self.pages = pages
        self.failures = []
        self.retry_after = None
        self.requests = []
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                stand_in.requests.append((self.path, dict(self.headers), time.monotonic()))
                page = stand_in.pages.get(self.path, b"")
                self.send_response(stand_in.failures.pop(0) if stand_in.failures else 200 if page else 404)
                if stand_in.retry_after:
                    self.send_header("Retry-After", stand_in.retry_after)
                self.end_headers()
                self.wfile.write(page)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
