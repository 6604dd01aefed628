"""Azure's form of SEV-SNP: the report vouches for a vTPM key, and that key's quote is the fresh part."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256

from gdpruler.attestation.checks import Checks, Refused
from gdpruler.attestation.evidence import REPORT_DATA_BYTES, Evidence
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.snp.chain import AMD_ROOTS
from gdpruler.attestation.snp.report import REPORT_BYTES
from gdpruler.attestation.snp.verify import verify_snp
from gdpruler.attestation.tpm import PCR_BYTES, Quote

MAGIC = b"HCLA"
REPORT_OFFSET = 32
CLAIMS_LENGTH_OFFSET = 1232
CLAIMS_OFFSET = 1236


@dataclass(frozen=True)
class HclReport:
    """What the paravisor leaves in the vTPM."""

    report: bytes
    claims: bytes

    @classmethod
    def parse(cls, blob: bytes) -> HclReport:
        if not blob.startswith(MAGIC):
            raise Refused("format", "an HCLA blob", blob[:4])
        end = CLAIMS_OFFSET + int.from_bytes(blob[CLAIMS_LENGTH_OFFSET:CLAIMS_OFFSET], "little")
        if end > len(blob):
            raise Refused("format", f"an HCLA blob of at least {end} bytes", f"{len(blob)} bytes")
        return cls(blob[REPORT_OFFSET : REPORT_OFFSET + REPORT_BYTES], blob[CLAIMS_OFFSET:end])


def quote_nonce(report_data: bytes) -> bytes:
    """A TPM whose longest digest is SHA-384 takes no nonce of 64 bytes."""
    return hashlib.sha256(report_data).digest() if len(report_data) == REPORT_DATA_BYTES else report_data


def verify_azure(
    evidence: Evidence, expected: Expectations, checks: Checks, roots: Mapping[str, str] = AMD_ROOTS
) -> dict[str, Any]:
    hcl = HclReport.parse(evidence.report)
    claims_digest = hashlib.sha256(hcl.claims).digest()
    bound_to_claims = replace(expected, report_data=claims_digest.ljust(REPORT_DATA_BYTES, b"\0"))
    claims = verify_snp(replace(evidence, report=hcl.report), bound_to_claims, checks, roots)
    # So far that shows only whose vTPM key this is, and nothing about freshness.
    checks.made[checks.made.index("report-data")] = "runtime-claims"

    runtime, key = _runtime_claims(hcl.claims)
    azure = {
        "runtime_claims_sha256": claims_digest.hex(),
        "user_data": runtime.get("user-data"),
        "vm_configuration": runtime.get("vm-configuration"),
    }
    if evidence.quote or expected.registers:
        azure |= _verify_quote(evidence, key, expected, checks)
    else:
        checks.cannot("quote", "a TPM quote")
        checks.not_asked("registers")
        if expected.report_data is None:
            checks.cannot("report-data", "a fresh challenge")
        else:
            user_data = expected.report_data.ljust(REPORT_DATA_BYTES, b"\0").hex()
            checks.equal("report-data", user_data, str(runtime.get("user-data")).lower())
    return {**claims, "azure": azure}


def _runtime_claims(content: bytes) -> tuple[dict[str, Any], rsa.RSAPublicKey]:
    try:
        runtime = json.loads(content)
        (key,) = (key for key in runtime["keys"] if key["kid"] == "HCLAkPub")
        exponent, modulus = (int.from_bytes(base64.urlsafe_b64decode(key[name] + "==")) for name in "en")
        return runtime, rsa.RSAPublicNumbers(exponent, modulus).public_key()
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Refused("runtime-claims", "JSON with one RSA key named HCLAkPub", "none") from None


def _verify_quote(
    evidence: Evidence, key: rsa.RSAPublicKey, expected: Expectations, checks: Checks
) -> dict[str, Any]:
    checks.require("quote", bool(evidence.quote), "a TPM quote", "none")
    try:
        key.verify(evidence.quote_signature, evidence.quote, padding.PKCS1v15(), SHA256())
    except InvalidSignature:
        raise Refused("quote", "a signature by HCLAkPub", "one that does not verify") from None
    quote = Quote.parse(evidence.quote)
    if expected.report_data is None:
        checks.cannot("report-data", "a fresh challenge")
    else:
        checks.equal("report-data", quote_nonce(expected.report_data), quote.nonce)

    values = [evidence.pcrs[start : start + PCR_BYTES] for start in range(0, len(evidence.pcrs), PCR_BYTES)]
    checks.require("pcr-digest", len(values) == len(quote.pcrs), f"{len(quote.pcrs)} PCR values", len(values))
    checks.equal("pcr-digest", quote.pcr_digest, hashlib.sha256(evidence.pcrs).digest())
    pcrs = dict(zip(quote.pcrs, values, strict=True))
    checks.registers("PCR", expected.registers, pcrs)
    return {
        "tpm_quote_nonce": quote.nonce.hex(),
        "tpm_pcr_digest": quote.pcr_digest.hex(),
        "pcrs": {str(index): value.hex() for index, value in pcrs.items()},
    }
