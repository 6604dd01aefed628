"""A store whose processors want notices, and a webhook that verifies them."""

import base64
import json
import os
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import standardwebhooks
import yaml

from tests.support.dropin import manifest
from tests.support.servers import GDPRULER, free_port

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()
_PURPOSES = {"purposes": ["service", "marketing", "accounting"], "owner": {"from": "key"}}
_SHARED = {"share": ["worker", "mailer", "silent"], **_PURPOSES}
RESOURCES = [
    manifest("CompliantStore", "store"),
    manifest("DataController", "app", purposes=["service"], actForOwners=True),
    manifest("DataProcessor", "mailer", purposes=["marketing.email"], notify=True),
    manifest("DataProcessor", "worker", purposes=["service", "accounting"], notify=True),
    manifest("DataProcessor", "outsider", purposes=["service"], notify=True),
    manifest("DataProcessor", "silent", purposes=["service"]),
    manifest("PrivacyOfficer", "officer"),
    manifest("Regulator", "dpa"),
    manifest("DataPolicy", "own", keys=["own:{owner}:*"], **_SHARED),
    manifest(
        "DataPolicy",
        "inbox",
        keys=["inbox:{owner}"],
        **_SHARED | {"owner": {"from": "key", "format": "email"}},
    ),
    manifest(
        "DataPolicy",
        "board",
        keys=["board"],
        items={"owner": {"from": "name"}},
        **_SHARED | {"owner": {"from": "none"}},
    ),
    manifest(
        "DataPolicy",
        "invoices",
        keys=["invoice:{owner}"],
        retention="1y",
        hold={"purposes": ["accounting"], "reason": "tax law"},
        **_SHARED,
    ),
]
STORE = yaml.safe_dump_all(RESOURCES)


def open_notices(client):
    return json.loads(client.execute_command("GDPR.NOTICES"))["notices"]


def take_notices(client, *fields):
    """Confirm the open notices, and return those fields of each."""
    notices = open_notices(client)
    if notices:
        client.execute_command("GDPR.NOTICES", "DONE", *(each["id"] for each in notices))
    return [tuple(each[name] for name in fields or ("kind", "owner")) for each in notices]


class Receiver:
    """A webhook that is down until it is started. `answer` gives the status and the headers for an event."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/hook?token=hidden"
        self.answer = lambda event: (204, {})
        self.requests = []  # each as its path and its verified event
        self._server = None

    def start(self, certificate=None):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                event = standardwebhooks.Webhook(SECRET).verify(body, dict(self.headers))
                assert self.headers["webhook-id"] == event["data"]["id"]
                receiver.requests.append((self.path, event))
                status, headers = receiver.answer(event)
                self.send_response(status)
                for name, value in (headers | {"Content-Length": "0"}).items():
                    self.send_header(name, value)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        if certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certificate)
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
            self.url = self.url.replace("http:", "https:")
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._server:
            self._server.shutdown()
            self._server.server_close()


def relay_once(url, webhook, *options, secret=SECRET):
    command = [*GDPRULER, "notices", "--url", url, "--webhook", webhook, "--once", *options]
    environment = os.environ | {"GDPRULER_WEBHOOK_SECRET": secret}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


@contextmanager
def relaying(url, webhook, output):
    """Run the relay, which writes to the file `output`, and see that a signal ends it well."""
    command = [*GDPRULER, "notices", "--url", url, "--webhook", webhook]
    with output.open("w") as file:
        process = subprocess.Popen(command, env=os.environ | {"GDPRULER_WEBHOOK_SECRET": SECRET}, stderr=file)
    try:
        yield process
    finally:
        process.terminate()
        code = process.wait(30)
    assert code == 0, output.read_text()
