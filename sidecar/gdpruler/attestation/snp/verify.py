"""Every check on an SEV-SNP report: first that it is genuine, then that it is acceptable."""

from collections.abc import Mapping
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA384

from gdpruler.attestation.checks import Checks, Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.snp import certificates
from gdpruler.attestation.snp.chain import AMD_ROOTS, Chain, verify_chain, verify_not_revoked
from gdpruler.attestation.snp.report import SIGNED_BYTES, TCB_BYTES, Report

HIGHEST_GUEST_VMPL = 3


def verify_snp(
    evidence: Evidence, expected: Expectations, checks: Checks, roots: Mapping[str, str] = AMD_ROOTS
) -> dict[str, Any]:
    """Returns the claims."""
    report = Report(evidence.report)
    checks.made.append("format")
    chain = verify_chain(certificates.load_leaf(evidence.leaf), evidence.chain, roots, expected.at, checks)
    _check_signature(report, chain, checks)
    check_leaf_describes_chip(report, chain, checks)
    verify_not_revoked(chain, evidence.crl, expected.at, checks)
    _check_guest_policy(report, expected, checks)
    _check_platform(report, chain, expected, checks)
    _check_tcb(report, chain.product, expected, checks)
    _check_workload(report, expected, checks)
    hardware_id = certificates.hardware_id(chain.leaf)
    return {
        **report.claims(chain.product),
        "product_name": certificates.text_extension(chain.leaf, certificates.PRODUCT),
        "cert_hwid": hardware_id.hex() if hardware_id else None,
        "cert_csp_id": certificates.text_extension(chain.leaf, certificates.CLOUD_PROVIDER),
    }


def _check_signature(report: Report, chain: Chain, checks: Checks) -> None:
    checks.require(
        "signer", report.signer == chain.signer, f"a report signed by a {chain.signer}", report.signer
    )
    key = chain.leaf.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP384R1):
        raise Refused("signature", "a P-384 key in the leaf", "another kind of key")
    signature = encode_dss_signature(report.number("signature_r"), report.number("signature_s"))
    try:
        key.verify(signature, report.raw[:SIGNED_BYTES], ec.ECDSA(SHA384()))
    except InvalidSignature:
        raise Refused("signature", "the leaf's signature on the report", "one that does not verify") from None
    checks.made.append("signature")


def check_leaf_describes_chip(report: Report, chain: Chain, checks: Checks) -> None:
    checks.equal("product", chain.product, report.cpu_product or chain.product)
    reported = report.tcb("reported", chain.product)
    certified = {component: certificates.tcb_component(chain.leaf, component) for component in reported}
    checks.equal("certified-tcb", _versions(certified), _versions(reported))

    certified_id = certificates.hardware_id(chain.leaf)
    if chain.signer == "vlek":
        checks.require("chip", certified_id is None, "no hardware id in a VLEK", certified_id)
    elif not certified_id:
        raise Refused("chip", "a hardware id in a VCEK", "none")
    else:
        chip_id = report.field("chip_id")
        checks.equal("chip", certified_id.ljust(len(chip_id), b"\0"), chip_id)


def _check_guest_policy(report: Report, expected: Expectations, checks: Checks) -> None:
    checks.require("debug", not report.allows("debug"), "debugging off", "a guest that the host may debug")
    checks.require("migration-agent", not report.allows("migrate_ma"), "none allowed", "one allowed")
    vmpl = report.number("vmpl")
    # The host can ask the firmware for a report too, and that one carries a higher VMPL.
    checks.require("requester", vmpl <= HIGHEST_GUEST_VMPL, "a guest's VMPL, 0 to 3", f"{vmpl:#x}")
    if expected.vmpl is None:
        checks.cannot("vmpl", "a reference value")
    else:
        checks.equal("vmpl", expected.vmpl, vmpl)


def _check_platform(report: Report, chain: Chain, expected: Expectations, checks: Checks) -> None:
    if expected.allow_smt:
        checks.not_asked("smt")
    else:
        checks.require("smt", not report.platform_has("smt"), "SMT off", "it on")
    if not expected.platform_flags:
        checks.not_asked("platform-flags")
    for flag in expected.platform_flags:
        checks.require("platform-flags", report.platform_has(flag), f"{flag} set", "it clear")
    if chain.signer == "vlek":
        provider = certificates.text_extension(chain.leaf, certificates.CLOUD_PROVIDER)
        checks.listed("cloud-provider", expected.cloud_providers, provider, "a name in cloudProviders")


def _check_tcb(report: Report, product: str, expected: Expectations, checks: Checks) -> None:
    floor = expected.min_tcb.get(product)
    if not floor:
        checks.cannot("tcb", f"a floor for {product} in minTcb")
    for component, least in (floor or {}).items():
        if component not in TCB_BYTES[product]:
            raise Refused("tcb", f"{component} at least {least}", f"no such component on {product}")
        for which in ("reported", "committed", "launch"):
            found = report.tcb(which, product)[component]
            checks.require("tcb", found >= least, f"{which} {component} at least {least}", found)

    if not expected.mitigations:
        checks.not_asked("mitigations")
        return
    wanted = f"bits {expected.mitigations:#x}"
    checks.require(
        "mitigations", report.version >= 5, wanted, f"a version {report.version} report, without any"
    )
    for name in ("launch_mit_vector", "current_mit_vector"):
        vector = report.number(name)
        checks.require("mitigations", not expected.mitigations & ~vector, f"{wanted} in {name}", hex(vector))


def _check_workload(report: Report, expected: Expectations, checks: Checks) -> None:
    checks.listed(
        "measurement", expected.measurements, report.field("measurement"), "a value in measurements"
    )
    checks.listed("host-data", expected.host_data, report.field("host_data"))
    checks.listed("id-key", expected.id_key_digests, report.field("id_key_digest"))
    if expected.report_data is None:
        checks.cannot("report-data", "a fresh challenge")
    else:
        checks.equal("report-data", expected.report_data, report.field("report_data"))


def _versions(tcb: Mapping[str, int | None]) -> str:
    return ",".join(f"{component}={version}" for component, version in tcb.items())
