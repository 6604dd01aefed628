"""The shop with more to show, and the enforcer's HTTP API and command as users call them."""

import datetime
import http.client
import ipaddress
import json
from typing import NamedTuple

import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from typer.testing import CliRunner

from gdpruler.cli.main import build
from tests.support.servers import SHOP


def resource(kind, name, **spec):
    document = {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}}
    return "---\n" + yaml.safe_dump(
        document | {"spec": spec if kind == "CompliantStore" else {"store": "shop", **spec}}
    )


def shared_data():
    """For `larger_shop`: a leaderboard and a hash with item owners, and invoices under a hold."""
    common = {"purposes": ["orders"], "retention": "3650d"}
    items = {"owner": {"from": "name"}, "retention": "30d"}
    hold = {"purposes": ["orders"], "reason": "tax <law>"}
    by_key = {"from": "key"}
    return [
        resource("DataPolicy", "boards", keys=["board:*"], owner={"from": "none"}, items=items, **common),
        resource("DataPolicy", "invoices", keys=["invoice:{owner}:*"], owner=by_key, hold=hold, **common),
        resource("DataPolicy", "accounts", keys=["acct:{owner}"], owner=by_key | {"format": "int"}, **common),
    ]


def larger_shop(*more, **store):
    """Adds a controller that acts for owners, secret session keys, and a policy in Audit mode."""
    shop = ["---\n" + (SHOP / f"{name}.yaml").read_text() for name in ("policy", "owners", "entities")]
    return "".join(
        [
            resource("CompliantStore", "shop", **store),
            *shop,
            resource(
                "DataController",
                "web",
                credential={"secretRef": {"name": "web"}},
                purposes=["orders"],
                actForOwners=True,
            ),
            resource(
                "DataPolicy",
                "sessions",
                keys=["sess:*"],
                owner={"from": "json", "path": "/user"},
                purposes=["orders"],
                secretKeys=True,
            ),
            resource(
                "DataPolicy",
                "reviews",
                keys=["review:{owner}"],
                owner={"from": "key"},
                purposes=["orders"],
                mode="Audit",
            ),
            *more,
        ]
    )


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def text(self):
        return self.body.decode()


def call(up, entity, method, path, body=None, headers=(), tls=None):
    """`entity` is None for no credentials. A dict is sent as JSON."""
    headers = ({"Authorization": f"Bearer {up.token(entity)}"} if entity else {}) | dict(headers)
    body = json.dumps(body) if isinstance(body, dict) else body
    kind, options = (
        (http.client.HTTPSConnection, {"context": tls}) if tls else (http.client.HTTPConnection, {})
    )
    connection = kind("127.0.0.1", up.http_port, timeout=60, **options)
    try:
        connection.request(method, path, body.encode() if isinstance(body, str) else body, headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
    finally:
        connection.close()


def command(*arguments, **options):
    """`gdpruler ...` in this process. A GdprulerError, which `main` would print, is in `.exception`."""
    arguments = [str(argument) for argument in arguments]
    return CliRunner().invoke(build(arguments[0]), arguments, **options)


def self_signed(folder, name):
    """A certificate for 127.0.0.1 with its key, in one file, and the public key as PEM."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    hour = datetime.timedelta(hours=1)
    certificate = (
        x509.CertificateBuilder(
            subject, subject, key.public_key(), x509.random_serial_number(), now - hour, now + hour
        )
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, path = serialization.Encoding.PEM, folder / f"{name}.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + private)
    return path, key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo).decode()
