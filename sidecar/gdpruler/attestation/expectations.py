"""The values that evidence is compared with. Empty or None means that none was given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

from gdpruler.attestation.checks import Protection
from gdpruler.resources.confidential import Confidential


@dataclass(frozen=True)
class Expectations:
    at: datetime = field(default_factory=lambda: datetime.now(UTC))
    report_data: bytes | None = None
    measurements: tuple[bytes, ...] = ()
    host_data: tuple[bytes, ...] = ()
    id_key_digests: tuple[bytes, ...] = ()
    vmpl: int | None = None
    # By product line, then by component.
    min_tcb: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    mitigations: int = 0
    allow_smt: bool = True
    platform_flags: tuple[str, ...] = ()
    cloud_providers: tuple[str, ...] = ()
    # Azure's PCRs, or TDX's RTMRs, by index.
    registers: Mapping[int, tuple[bytes, ...]] = field(default_factory=dict)
    tcb_statuses: tuple[str, ...] = ("UpToDate",)

    @classmethod
    def of(cls, confidential: Confidential, report_data: bytes | None) -> Expectations:
        return cls(
            report_data=report_data,
            measurements=tuple(map(bytes.fromhex, confidential.measurements)),
            host_data=tuple(map(bytes.fromhex, confidential.host_data)),
            id_key_digests=tuple(map(bytes.fromhex, confidential.id_key_digests)),
            vmpl=confidential.vmpl,
            min_tcb={floor.product: floor.components() for floor in confidential.min_tcb},
            mitigations=confidential.required_mitigations,
            allow_smt=confidential.allow_smt,
            platform_flags=tuple(confidential.required_platform_flags),
            cloud_providers=tuple(confidential.cloud_providers),
            registers={
                register.index: tuple(map(bytes.fromhex, register.values))
                for register in confidential.registers
            },
            tcb_statuses=tuple(confidential.tcb_statuses),
        )


def protection_of(tee: str | None, expected: Expectations) -> Protection:
    if tee == "simulated":
        return "simulated"
    # A node's host data is zero, and on Azure the paravisor's launch says nothing about a pod.
    pins_a_pod = tee != "azure-snp" and expected.host_data and all(map(any, expected.host_data))
    return "confidential-pod" if pins_a_pod else "confidential-node"
