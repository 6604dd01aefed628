"""An enforcer's evidence for a client: fresh, and bound to its TLS key, its store's CA and its policy."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any

from gdpruler.attestation.binding import bind, canonical
from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.providers import Provider
from gdpruler.errors import CommandError, Unavailable

FORMAT = 1
NONCE_BYTES = range(16, 65)
# Anyone may ask, hosts throttle reports, and the enforcer needs them for its own keys too.
MOST_WAITING = 4


@dataclass(frozen=True)
class Statement:
    """What the evidence vouches for."""

    store: str
    tls_key: str  # the SubjectPublicKeyInfo, in hex
    ca: str  # PEM
    policy_digest: str

    def report_data(self, nonce: bytes) -> bytes:
        return bind("client-evidence", nonce, canonical(asdict(self)))


class Attester:
    def __init__(
        self,
        provider: Provider,
        store: str,
        tls_key: bytes,
        policy_digest: Callable[[], str],
        ca: Callable[[], bytes],
    ) -> None:
        self._provider = provider
        self._store = store
        self._tls_key = tls_key
        self._policy_digest = policy_digest
        self._ca = ca
        self._waiting = 0

    async def __call__(self, nonce: bytes) -> dict[str, Any]:
        if len(nonce) not in NONCE_BYTES:
            raise CommandError(f"a nonce has {NONCE_BYTES[0]} to {NONCE_BYTES[-1]} bytes")
        if self._waiting >= MOST_WAITING:
            raise Unavailable("too many requests for evidence are waiting")
        statement = Statement(self._store, self._tls_key.hex(), self._ca().decode(), self._policy_digest())
        self._waiting += 1
        try:
            evidence = await self._provider.evidence(statement.report_data(nonce))
        finally:
            self._waiting -= 1
        return {
            "format": FORMAT,
            "tee": evidence.tee,
            "simulated": evidence.tee == "simulated",
            **asdict(statement),
            "evidence": evidence.to_json(),
        }


def read_answer(document: object) -> tuple[Statement, Evidence]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise Refused("evidence", f"an enforcer's answer in format {FORMAT}", "something else")
    texts = [document.get(field.name) for field in fields(Statement)]
    if not all(isinstance(text, str) for text in texts):
        raise Refused("evidence", "a store, a TLS key, a CA and a policy digest", "less")
    return Statement(*map(str, texts)), Evidence.from_json(document.get("evidence"))
