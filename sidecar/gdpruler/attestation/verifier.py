"""The entry point for verifying evidence of any kind."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from gdpruler.attestation.azure import verify_azure
from gdpruler.attestation.checks import Checks, Refused, Verdict
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.expectations import Expectations, protection_of
from gdpruler.attestation.simulated import SIMULATED_ROOTS
from gdpruler.attestation.snp.verify import verify_snp
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.tdx import verify_tdx
from gdpruler.resources.confidential import Confidential

_VERIFIERS: dict[str, Callable[[Evidence, Expectations, Checks], dict[str, Any]]] = {
    "sev-snp": verify_snp,
    "azure-snp": verify_azure,
    "tdx": verify_tdx,
    "simulated": partial(verify_snp, roots=SIMULATED_ROOTS),
}


def verify_evidence(evidence: Evidence, expected: Expectations, *, strict: bool) -> Verdict:
    """Offline. The caller has decided that `evidence.tee` is a kind it accepts."""
    checks = Checks(strict=strict)
    claims = _VERIFIERS[evidence.tee](evidence, expected, checks)
    protection = protection_of(evidence.tee, expected)
    return Verdict(evidence.tee, protection, claims, tuple(checks.made), tuple(checks.not_made))


@dataclass(frozen=True)
class Verifier:
    """Decides whether evidence earns trust, so a check that cannot be made is a failure."""

    allow_simulated: bool = False
    sources: CertificateSources | None = None

    async def verify(self, evidence: Evidence, confidential: Confidential, report_data: bytes) -> Verdict:
        if evidence.tee != confidential.tee:
            raise Refused("tee", confidential.tee or "confidential.tee to be set", evidence.tee)
        simulated = evidence.tee == "simulated"
        if simulated and not self.allow_simulated:
            raise Refused("tee", "real hardware, as allowSimulated is off", "simulated")
        if self.sources and not simulated:
            evidence = await self.sources.complete(evidence)
        return verify_evidence(evidence, Expectations.of(confidential, report_data), strict=not simulated)
