"""A server for each kind of bucket, on loopback: SeaweedFS, fake-gcs-server and Azurite.

Each has the bucket `kept`, and keeps its objects over a kill.
"""

import base64
import functools
import hashlib
import hmac
import json
import os
import shutil
import signal
import ssl
import subprocess
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import jwt
import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from gdpruler.buckets import open_bucket
from gdpruler.resources.buckets import BucketCredentials
from gdpruler.resources.locations import Location
from tests.support import s3
from tests.support.relay import Relay, pass_on, refusal
from tests.support.servers import _Process, eventually, free_port


def opened(location, key=None):
    """The bucket at a location as a manifest has it. `key` is the content of the Secret `bucket`."""
    credentials = BucketCredentials.from_secret({name: text.encode() for name, text in (key or {}).items()})
    return open_bucket(Location.model_validate(location), {"bucket": credentials} if credentials else {})


def confine(monkeypatch, url):
    """Take away the machine's own cloud settings, and let `url` stand for every metadata service."""
    for name in os.environ.copy():
        if name.startswith(("AWS_", "GOOGLE_", "AZURE_", "IDENTITY_")) or name == "SERVICE_ACCOUNT":
            monkeypatch.delenv(name)
    for name in ("AWS_METADATA_ENDPOINT", "AZURE_MSI_ENDPOINT"):
        monkeypatch.setenv(name, url)
    for name in ("GCE_METADATA_HOST", "GCE_METADATA_IP"):
        monkeypatch.setenv(name, url.partition("://")[2])


class BucketServer(_Process):
    """`key` is what its Secret holds, and also the variables that open it. `wrong_key` is well-formed."""

    kind = program = endpoint = key = wrong_key = None

    def __init__(self, folder):
        if not shutil.which(self.program):
            pytest.skip(f"{self.program} is not on PATH: .ci/tools installs it")
        self.folder = Path(folder) / self.kind
        self.folder.mkdir(exist_ok=True)

    def location(self, prefix="", **fields):
        spec = {"endpoint": self.endpoint, **self._names(), "prefix": prefix, "secretRef": {"name": "bucket"}}
        return {self.kind: spec | fields}

    def bucket(self, prefix="", **fields):
        return opened(self.location(prefix, **fields), self.key)

    def add_secret(self, manifests):
        secret = {
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": "bucket"},
            "stringData": self.key,
        }
        (manifests / "bucket.yaml").write_text(yaml.safe_dump(secret))

    def export_key(self, monkeypatch):
        for name, value in self.key.items():
            monkeypatch.setenv(name, value)

    def start(self):
        with open(self.folder / "output", "a") as output:
            self.process = subprocess.Popen(
                [self.program, *self._arguments()],
                cwd=self.folder,
                env=os.environ | self._variables(),
                stdout=output,
                stderr=output,
            )
        # After a kill, SeaweedFS takes a minute.
        eventually(self._takes_a_write, 240)
        return self

    def stop(self, how=signal.SIGKILL):
        super().stop(how)

    def _names(self):
        return {"bucket": "kept"}

    def _variables(self):
        return {}

    def _takes_a_write(self):
        self.bucket().put("ready", b"yes")
        return True


class S3Server(BucketServer):
    """It makes a bucket when an administrator first writes to it."""

    kind = "s3"
    program = "weed"
    key = s3.KEY
    wrong_key = s3.KEY | {"AWS_SECRET_ACCESS_KEY": "another-secret"}

    def __init__(self, folder):
        super().__init__(folder)
        self.ports = {part: free_port(10000) for part in ("master", "volume", "filer", "s3")}
        self.port = self.ports["s3"]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        (self.folder / "identities.json").write_text(s3.IDENTITIES)

    def url(self, prefix):
        """The place as the command line takes it."""
        return f"{self.endpoint}/kept/{prefix}"

    def _arguments(self):
        ports = [f"-{part}.port={port}" for part, port in self.ports.items()]
        own = ["-dir=.", "-s3.config=identities.json", "-ip.bind=127.0.0.1", "-s3.domainName=localhost"]
        return [f"-logdir={self.folder}", "server", *own, *s3.OPTIONS, *ports]


@functools.cache
def google_account(name):
    """Return a service account's public key, and the content of a Secret with its key file."""
    key = rsa.generate_private_key(65537, 2048)
    file = {
        "type": "service_account",
        "client_email": f"{name}@project.example",
        "private_key_id": name,
        "private_key": key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode(),
    }
    return key.public_key(), {"GOOGLE_SERVICE_ACCOUNT_KEY": json.dumps(file, indent=2)}


class GcsServer(BucketServer):
    """fake-gcs-server, behind a relay that adds what it lacks of Google's XML API.

    That is a check of the token, an upload that is no signed URL, an ETag for it, and the code of an
    error where the bucket is missing.
    """

    kind = "gcs"
    program = "fake-gcs-server"

    def __init__(self, folder):
        super().__init__(folder)
        self._public_key, self.key = google_account("tester")
        self.port = free_port()
        self._relay = Relay(self.answer)
        self.endpoint = self._relay.url
        (self.folder / "objects/kept").mkdir(parents=True)

    @property
    def wrong_key(self):
        return google_account("another")[1]

    def url(self, prefix):
        return f"gs://kept/{prefix}?endpoint={self.endpoint}"

    def __enter__(self):
        self._relay.__enter__()
        return super().__enter__()

    def __exit__(self, *_):
        super().__exit__()
        self._relay.__exit__()

    def answer(self, request):
        if not self._is_authorized(request.headers.get("authorization", "").removeprefix("Bearer ")):
            return refusal(401, "AuthenticationRequired")
        if not request.target.startswith(("/kept/", "/kept?")):
            return refusal(404, "NoSuchBucket")
        if request.method != "PUT":
            return pass_on(request, self.port)
        page = pass_on(request._replace(target=f"{request.target}?X-Goog-Algorithm=none"), self.port)
        return page._replace(headers=page.headers | {"etag": f'"{hashlib.md5(request.body).hexdigest()}"'})

    def _is_authorized(self, token):
        try:
            claims = jwt.decode(token, self._public_key, ["RS256"], issuer="tester@project.example")
        except jwt.PyJWTError:
            return False
        is_named = jwt.get_unverified_header(token)["kid"] == "tester" and claims["sub"] == claims["iss"]
        return (
            is_named and claims["exp"] - claims["iat"] == 3600 and claims["scope"].endswith("/cloud-platform")
        )

    def _arguments(self):
        where = ["-host=127.0.0.1", f"-port={self.port}", "-public-host=127.0.0.1", "-scheme=http"]
        return [*where, "-backend=filesystem", "-filesystem-root=objects", "-log-level=error"]


class AzureServer(BucketServer):
    """With a `PrivateCa` it has TLS, and then takes bearer tokens too."""

    kind = "azure"
    program = "azurite-blob"
    _KEY = b"not a real key, but as long as one of them, which is 64 bytes..."
    key = {"AZURE_STORAGE_ACCOUNT_KEY": base64.b64encode(_KEY).decode()}  # noqa: RUF012
    wrong_key = {"AZURE_STORAGE_ACCOUNT_KEY": base64.b64encode(_KEY[::-1]).decode()}  # noqa: RUF012

    def __init__(self, folder, ca=None):
        super().__init__(folder)
        self._ca = ca
        self.port = free_port()
        self.endpoint = f"{'https' if ca else 'http'}://127.0.0.1:{self.port}/tester"

    def url(self, prefix):
        return f"az://tester/kept/{prefix}?endpoint={self.endpoint}"

    def sas_token(self, permissions):
        """A shared access signature for the whole account."""
        fields = {"sp": permissions, "ss": "b", "srt": "co", "se": "2999-01-01T00:00:00Z", "sv": "2019-12-12"}
        signed = "tester\n{sp}\n{ss}\n{srt}\n\n{se}\n\n\n{sv}\n".format(**fields)
        return urlencode(
            fields | {"sig": base64.b64encode(hmac.digest(self._KEY, signed.encode(), "sha256"))}
        )

    def stop(self, how=signal.SIGTERM):
        """It writes its list of objects only now and then, and at a clean stop."""
        super().stop(signal.SIGTERM)

    def _names(self):
        return {"account": "tester", "container": "kept"} | ({"caBundle": self._ca.pem} if self._ca else {})

    def _variables(self):
        return {"AZURITE_ACCOUNTS": f"tester:{self.key['AZURE_STORAGE_ACCOUNT_KEY']}"}

    def _arguments(self):
        arguments = ["--blobHost=127.0.0.1", f"--blobPort={self.port}", "--silent", "--disableTelemetry"]
        if self._ca:
            arguments += [
                "--oauth=basic",
                f"--cert={self._ca.certificate_file}",
                f"--key={self._ca.key_file}",
            ]
        return arguments

    def _takes_a_write(self):
        url = f"{self.endpoint}/kept?restype=container&{self.sas_token('cw')}"
        context = ssl.create_default_context(cadata=self._ca.pem) if self._ca else None
        try:
            urllib.request.urlopen(urllib.request.Request(url, method="PUT"), context=context).close()
        except urllib.error.HTTPError as error:
            assert error.code == 409, error.read()
        return super()._takes_a_write()


SERVERS = [S3Server, GcsServer, AzureServer]
on_each_kind = pytest.mark.parametrize("server_of", SERVERS, ids=lambda server: server.kind)
