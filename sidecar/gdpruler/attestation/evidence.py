"""Evidence as it travels. Nothing in it is trusted before it has been verified."""

from __future__ import annotations

import base64
from dataclasses import dataclass, fields
from typing import Any

from gdpruler.attestation.checks import Refused

FORMAT = 1
REPORT_DATA_BYTES = 64
LARGEST_PART = 256 << 10
TEES = ("sev-snp", "azure-snp", "tdx", "simulated")


@dataclass(frozen=True)
class Evidence:
    tee: str
    report: bytes  # an SNP report, Azure's HCLA blob around one, or a TDX quote
    leaf: bytes = b""  # the VCEK or VLEK
    chain: bytes = b""  # its intermediate and root
    crl: bytes = b""
    quote: bytes = b""  # Azure: the TPMS_ATTEST structure
    quote_signature: bytes = b""
    pcrs: bytes = b""  # Azure: the quoted SHA-256 PCRs, joined in order
    collateral: bytes = b""  # TDX: Intel's TCB information and CRLs, as JSON

    def to_json(self) -> dict[str, Any]:
        parts = {name: base64.b64encode(part).decode() for name in _PARTS if (part := getattr(self, name))}
        return {"format": FORMAT, "tee": self.tee, **parts}

    @classmethod
    def from_json(cls, document: object) -> Evidence:
        if not isinstance(document, dict) or "report" not in document:
            raise Refused("evidence", "an object with a report", "something else")
        if document.get("format") != FORMAT:
            raise Refused("evidence", f"format {FORMAT}", document.get("format"))
        if document.get("tee") not in TEES:
            raise Refused("tee", " or ".join(TEES), document.get("tee"))
        return cls(document["tee"], **{name: _decode(name, document.get(name, "")) for name in _PARTS})


_PARTS = [part.name for part in fields(Evidence) if part.name != "tee"]


def _decode(name: str, text: Any) -> bytes:
    try:
        part = base64.b64decode(text, validate=True)
    except (ValueError, TypeError):
        raise Refused("evidence", f"base64 in {name}", "something else") from None
    if len(part) > LARGEST_PART:
        raise Refused("evidence", f"at most {LARGEST_PART} bytes in {name}", len(part))
    return part
