"""The client's half of mutual attestation. It sends no credential."""

import asyncio
import http.client
import json
import os
import ssl
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from gdpruler.attestation.checks import Checks, Refused, Verdict
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.live import Statement, read_answer
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.verifier import Verifier
from gdpruler.errors import Unavailable
from gdpruler.resources.confidential import Confidential

HTTP_PORT = 8080
NONCE_BYTES = 32
LARGEST_ANSWER = 2 << 20
TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Trust:
    """What a client expects of an enforcer. Without `confidential.tee` any real kind is accepted."""

    confidential: Confidential | None = None
    store: str | None = None  # its name, or namespace/name
    policy_digest: str | None = None
    allow_simulated: bool = False
    sources: CertificateSources | None = None  # by default, those that the environment names
    http_port: int = HTTP_PORT


@dataclass(frozen=True)
class Answer:
    """Unverified, but for this: the statement names the key that the connection was made with."""

    statement: Statement
    evidence: Evidence
    report_data: bytes


@dataclass(frozen=True)
class Attested:
    statement: Statement
    verdict: Verdict


def attest(host: str, trust: Trust) -> Attested:
    """Afterwards `statement.ca` is the one root to trust for this store's connections."""
    answer = challenge(host, trust.http_port)
    confidential = trust.confidential or Confidential()
    if confidential.tee is None:
        confidential = confidential.model_copy(update={"tee": answer.evidence.tee})
    verifier = Verifier(
        trust.allow_simulated, trust.sources or CertificateSources.from_environment(os.environ)
    )
    # In a thread, since the caller's may already be running an event loop.
    with ThreadPoolExecutor(1) as thread:
        verifying = verifier.verify(answer.evidence, confidential, answer.report_data)
        verdict = thread.submit(asyncio.run, verifying).result()

    checks, statement = Checks(strict=False), answer.statement
    checks.made.append("tls-key")
    store = statement.store if "/" in (trust.store or "") else statement.store.rpartition("/")[2]
    checks.listed("store", [trust.store] if trust.store else [], store)
    checks.listed("policy", [trust.policy_digest] if trust.policy_digest else [], statement.policy_digest)
    checked, not_checked = (*verdict.checked, *checks.made), (*verdict.not_checked, *checks.not_made)
    return Attested(statement, replace(verdict, checked=checked, not_checked=not_checked))


def challenge(host: str, port: int) -> Answer:
    nonce = os.urandom(NONCE_BYTES)
    certificate, document = _ask(host, port, nonce)
    statement, evidence = read_answer(document)
    presented = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    if presented.hex() != statement.tls_key:
        raise Refused("tls-key", "the key that the evidence names", "a connection that ends at another key")
    try:
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(statement.ca.encode()))
    except (InvalidSignature, ValueError, TypeError):
        raise Refused("tls-key", "a certificate from the CA that the evidence names", "another") from None
    return Answer(statement, evidence, statement.report_data(nonce))


def _ask(host: str, port: int, nonce: bytes) -> tuple[x509.Certificate, object]:
    # No root is known yet. TLS still proves that the peer holds its key, and the evidence vouches for that.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    connection = http.client.HTTPSConnection(host, port, timeout=TIMEOUT_SECONDS, context=context)
    try:
        connection.connect()
        certificate = x509.load_der_x509_certificate(connection.sock.getpeercert(binary_form=True) or b"")
        connection.request("GET", f"/v1/attestation?nonce={nonce.hex()}")
        response = connection.getresponse()
        body = response.read(LARGEST_ANSWER)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise Unavailable(f"cannot get evidence over TLS from {host}:{port}: {error!r}") from None
    finally:
        connection.close()
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        document = None
    if response.status != 200:
        message = document.get("message", "") if isinstance(document, dict) else ""
        raise Refused(
            "evidence", f"an answer from {host}:{port}", f"HTTP {response.status} {message}".strip()
        )
    return certificate, document
