"""Providers: the ways to get evidence inside a guest, one for each device, and the choice among them.

They may use the evidence formats and `download` of the folder above. They hold no reference values: judging
evidence is the verifier's job.
"""

from collections.abc import Mapping
from pathlib import Path

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.download import CertificateService
from gdpruler.attestation.evidence import TEES
from gdpruler.attestation.providers.base import Provider
from gdpruler.attestation.providers.configfs import ConfigfsProvider
from gdpruler.attestation.providers.sev_guest import SevGuestProvider
from gdpruler.attestation.providers.simulated import SimulatedProvider
from gdpruler.attestation.providers.vtpm import VtpmProvider

__all__ = ["Provider", "provider_for"]


def provider_for(tee: str, environment: Mapping[str, str]) -> Provider:
    """Never falls back to simulation: a missing device is an error when evidence is asked for."""
    reports = Path(environment.get("GDPRULER_TSM_REPORTS") or "/sys/kernel/config/tsm/report")
    if tee == "simulated":
        return SimulatedProvider()
    if tee == "tdx":
        return ConfigfsProvider(tee, reports)
    if tee == "sev-snp":
        vmpl = environment.get("GDPRULER_VMPL") or "0"
        if vmpl not in ("0", "1", "2", "3"):
            raise Refused("vmpl", "0 to 3 in GDPRULER_VMPL", vmpl)
        if reports.is_dir():
            return ConfigfsProvider(tee, reports, int(vmpl))
        return SevGuestProvider(Path(environment.get("GDPRULER_SEV_DEVICE") or "/dev/sev-guest"), int(vmpl))
    if tee == "azure-snp":
        thim = environment.get("GDPRULER_THIM_URL")
        service = CertificateService(thim, first_pause=1, headers={"Metadata": "true"}) if thim else None
        return VtpmProvider(Path(environment.get("GDPRULER_TPM_DEVICE") or "/dev/tpmrm0"), service)
    raise Refused("tee", " or ".join(TEES), tee)
