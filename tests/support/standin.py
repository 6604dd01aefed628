"""A loopback stand-in for a vendor's certificate service."""

import time

from tests.support.loopback import LoopbackServer, Page


class StandIn(LoopbackServer):
    """Serves `pages` by path, after answering with each status in `failures` in turn."""

    def __init__(self, pages):
        super().__init__()
        self.pages = pages
        self.failures = []
        self.retry_after = None
        self.requests = []

    def page(self, path, headers):
        self.requests.append((path, headers, time.monotonic()))
        body = self.pages.get(path, b"")
        status = 200 if body else 404
        if self.failures:
            status = self.failures.pop(0)
        return Page(status, {"Retry-After": self.retry_after} if self.retry_after else {}, body)
