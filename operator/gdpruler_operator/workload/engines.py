"""What the Redis nodes of a cluster need to know each other by."""

import base64
import datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import NameOID

from gdpruler.keyring import Keyring, derive
from gdpruler.runtime.pod import layout
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, StoreId

CERTIFICATES = "/run/engine-tls"
# A password would leave the cluster bus open. Mutual TLS covers it, replication and migration alike.
CLUSTER_OPTIONS = {
    "tls-port": str(layout.ENGINE_PORT),
    "tls-cert-file": f"{CERTIFICATES}/tls.crt",
    "tls-key-file": f"{CERTIFICATES}/tls.key",
    "tls-ca-cert-file": f"{CERTIFICATES}/tls.crt",
    "tls-auth-clients": "yes",
    "tls-cluster": "yes",
    "tls-replication": "yes",
    "protected-mode": "no",
    "cluster-enabled": "yes",
    "cluster-config-file": f"{layout.DATA}/nodes.conf",
    "cluster-node-timeout": "5000",
    "cluster-require-full-coverage": "no",
    "cluster-allow-replica-migration": "no",
    "cluster-announce-ip": "$(POD_IP)",
    # Asked over its socket, Redis 7.2 would name the plain port, which is 0.
    "cluster-announce-port": str(layout.ENGINE_PORT),
    "cluster-announce-tls-port": str(layout.ENGINE_PORT),
    "cluster-announce-bus-port": str(layout.BUS_PORT),
    "repl-diskless-sync-delay": "0",
}


def engine_secret(store: StoreId, keyring: Keyring) -> Body:
    """The same every time, so that restoring it splits no cluster. Its key opens no record."""
    key = Ed25519PrivateKey.from_private_bytes(derive(keyring.root, b"engine/" + keyring.store.encode()))
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"gdpruler engines {keyring.id}")])
    always = datetime.datetime(2020, 1, 1), datetime.datetime(9999, 12, 31, 23, 59, 59)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *always).sign(key, None)
    content = {
        "tls.crt": certificate.public_bytes(Encoding.PEM),
        "tls.key": key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    }
    data = {name: base64.b64encode(value).decode() for name, value in content.items()}
    return store.child(kinds.SECRET, store.engine_secret, data=data)
