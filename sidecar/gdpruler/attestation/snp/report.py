"""The layout of an SEV-SNP attestation report, versions 2 to 5."""

from dataclasses import dataclass
from typing import Any

from gdpruler.attestation.checks import Refused

REPORT_BYTES = 1184
SIGNED_BYTES = 0x2A0
VERSIONS = range(2, 6)
ECDSA_P384_SHA384 = 1

# Offset and size. Integers are little-endian.
LAYOUT = {
    "version": (0x000, 4),
    "guest_svn": (0x004, 4),
    "policy": (0x008, 8),
    "vmpl": (0x030, 4),
    "signature_algorithm": (0x034, 4),
    "current_tcb": (0x038, 8),
    "platform_info": (0x040, 8),
    "key_info": (0x048, 4),
    "report_data": (0x050, 64),
    "measurement": (0x090, 48),
    "host_data": (0x0C0, 32),
    "id_key_digest": (0x0E0, 48),
    "reported_tcb": (0x180, 8),
    "cpuid": (0x188, 3),
    "chip_id": (0x1A0, 64),
    "committed_tcb": (0x1E0, 8),
    "firmware": (0x1E8, 3),
    "launch_tcb": (0x1F0, 8),
    "launch_mit_vector": (0x1F8, 8),
    "current_mit_vector": (0x200, 8),
    "signature_r": (0x2A0, 72),
    "signature_s": (0x2E8, 72),
    "padding": (0x330, 368),
}

POLICY_BITS = {"smt": 16, "migrate_ma": 18, "debug": 19, "single_socket": 20}
PLATFORM_BITS = {"smt": 0, "tsme": 1, "ecc": 2, "raplOff": 3, "ciphertextHiding": 4, "aliasCheck": 5}
SIGNERS = {0: "vcek", 1: "vlek"}

_BEFORE_TURIN = {"bootloader": 0, "tee": 1, "snp": 6, "microcode": 7}
# Which byte of a TCB version holds which component.
TCB_BYTES = {
    "Milan": _BEFORE_TURIN,
    "Genoa": _BEFORE_TURIN,
    "Turin": {"fmc": 0, "bootloader": 1, "tee": 2, "snp": 3, "microcode": 7},
}
HARDWARE_ID_BYTES = {"Milan": 64, "Genoa": 64, "Turin": 8}

_CPUS = (
    (0x19, range(0x10), "Milan"),
    (0x19, range(0x10, 0x20), "Genoa"),
    (0x19, range(0xA0, 0xB0), "Genoa"),  # Bergamo and Siena use Genoa's keys
    (0x1A, range(0x12), "Turin"),
)


@dataclass(frozen=True)
class Report:
    raw: bytes

    def __post_init__(self) -> None:
        if len(self.raw) != REPORT_BYTES:
            raise Refused("format", f"a report of {REPORT_BYTES} bytes", f"{len(self.raw)} bytes")
        if self.version not in VERSIONS:
            raise Refused("format", f"report version {VERSIONS[0]} to {VERSIONS[-1]}", self.version)
        if (algorithm := self.number("signature_algorithm")) != ECDSA_P384_SHA384:
            raise Refused("format", f"signature algorithm {ECDSA_P384_SHA384}", algorithm)
        if any(self.field("padding")):
            raise Refused("format", "zeros after the signature", "other bytes")

    def field(self, name: str) -> bytes:
        offset, size = LAYOUT[name]
        return self.raw[offset : offset + size]

    def number(self, name: str) -> int:
        return int.from_bytes(self.field(name), "little")

    @property
    def version(self) -> int:
        return self.number("version")

    @property
    def signer(self) -> str:
        return SIGNERS.get(self.number("key_info") >> 2 & 7, "none")

    @property
    def cpu_product(self) -> str | None:
        """The product line that the CPU fields name. Version 2 has no such fields."""
        if self.version < 3:
            return None
        family, model, _ = self.field("cpuid")
        for known_family, models, product in _CPUS:
            if family == known_family and model in models:
                return product
        return f"family {family:#x} model {model:#x}"

    def allows(self, policy: str) -> bool:
        return bool(self.number("policy") >> POLICY_BITS[policy] & 1)

    def platform_has(self, flag: str) -> bool:
        return bool(self.number("platform_info") >> PLATFORM_BITS[flag] & 1)

    def tcb(self, which: str, product: str) -> dict[str, int]:
        version = self.field(f"{which}_tcb")
        return {component: version[index] for component, index in TCB_BYTES[product].items()}

    def hardware_id(self, product: str) -> bytes:
        return self.field("chip_id")[: HARDWARE_ID_BYTES[product]]

    def claims(self, product: str) -> dict[str, Any]:
        policy = self.number("policy")
        cpuid = dict(zip(("family", "model", "stepping"), self.field("cpuid"), strict=True))
        claims: dict[str, Any] = {
            "product_line": product,
            "report_version": self.version,
            "signing_key": self.signer,
            "guest_svn": self.number("guest_svn"),
            "vmpl": self.number("vmpl"),
            "policy": {
                "raw": hex(policy),
                "abi_minor": policy & 0xFF,
                "abi_major": policy >> 8 & 0xFF,
                **{name: self.allows(name) for name in POLICY_BITS},
            },
            "platform_info": hex(self.number("platform_info")),
            "key_info": hex(self.number("key_info")),
            "firmware": ".".join(map(str, reversed(self.field("firmware")))),
            "cpuid": cpuid if self.version >= 3 else None,
        }
        for name in ("measurement", "report_data", "host_data", "id_key_digest", "chip_id"):
            claims[name] = self.field(name).hex()
        for which in ("reported", "current", "committed", "launch"):
            claims[f"{which}_tcb"] = self.tcb(which, product)
        for name in ("launch_mit_vector", "current_mit_vector"):
            claims[name] = hex(self.number(name)) if self.version >= 5 else None
        return claims
