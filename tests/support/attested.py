"""An enforcer in this process that serves over TLS and gives simulated evidence, as one in a pod does."""

import asyncio
import contextlib
import subprocess
import sys
import threading
from datetime import timedelta

from cryptography.hazmat.primitives.serialization import Encoding

from gdpruler.attestation.live import Attester
from gdpruler.attestation.providers import provider_for
from gdpruler.attestation.remote import Trust
from gdpruler.keyring import Keyring
from gdpruler.policy.rules import check_rule
from gdpruler.resources.credentials import hash_token, new_token
from gdpruler.resources.loading import load
from gdpruler.runtime.enforcer import Enforcer, Settings
from gdpruler.runtime.pod.tls import TlsIdentity
from gdpruler_operator.keys.authority import CertificateAuthority
from tests.support.servers import free_port

TOKEN = new_token()
MANIFESTS = f"""
apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata: {{name: shop}}
spec: {{confidential: {{tee: simulated}}}}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataOwner
metadata: {{name: alice}}
spec: {{store: shop, credential: {{tokenSha256: "{hash_token(TOKEN)}"}}}}
"""


def certify(tls, authority):
    key = tls.public_key(Encoding.PEM).decode()
    tls.install(authority.for_server(key, ["127.0.0.1"], timedelta(days=1)), authority.certificate)


class Live:
    def __init__(self, folder):
        self.manifests = folder / "shop.yaml"
        self.manifests.write_text(MANIFESTS)
        self.bundle, keyring = load([self.manifests], check_rule=check_rule).bundle, Keyring.create("shop")
        self.tls, self.authority, self.port = TlsIdentity(), CertificateAuthority(keyring), free_port()
        folders = [folder / name for name in ("db", "ledger", "audit")]
        settings = Settings("rocksdb", *folders, port=self.port, http_port=0, ssl=self.tls.context)
        self.enforcer = Enforcer(settings, keyring, self.bundle)
        self.url = f"rediss://alice:{TOKEN}@127.0.0.1:{self.port}"

    def attester(self, tls=None):
        key = (tls or self.tls).public_key(Encoding.DER)
        provider, ca = provider_for("simulated", {}), self.authority.certificate.encode()
        return Attester(provider, "default/shop", key, lambda: self.bundle.digest, lambda: ca)

    def renew(self):
        """Give the enforcer a new certificate, and evidence that names its key."""
        certify(self.tls, self.authority)
        self.enforcer.monitor.status.attest_with(self.attester())

    def trust(self, **fields):
        return Trust(**{"allow_simulated": True, "http_port": self.enforcer.http_port, **fields})

    def command(self, *options):
        address = ["--url", self.url, "--http-port", str(self.enforcer.http_port)]
        command = [sys.executable, "-m", "gdpruler", "attest", *address, *map(str, options)]
        return subprocess.run(command, capture_output=True, text=True)


@contextlib.contextmanager
def serving(folder):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    async def start():
        live = Live(folder)
        await live.enforcer.start()
        return live

    live = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield live
    finally:
        asyncio.run_coroutine_threadsafe(live.enforcer.stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
