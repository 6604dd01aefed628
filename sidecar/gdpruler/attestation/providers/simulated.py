"""Evidence without hardware."""

from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.providers.base import Provider
from gdpruler.attestation.simulated import SimulatedChip


class SimulatedProvider(Provider):
    def __init__(self) -> None:
        super().__init__("the simulation")
        self._chip = SimulatedChip()

    def _collect(self, report_data: bytes) -> Evidence:
        return self._chip.evidence(report_data)
