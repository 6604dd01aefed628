"""Intel TDX. dcap-qvl shows that a quote is genuine; the comparisons with reference values are here."""

import json
from datetime import datetime
from types import ModuleType
from typing import Any

from gdpruler.attestation.checks import Checks, Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.expectations import Expectations

MRCONFIGID_BYTES = 48
RTMRS = range(4)


def library() -> ModuleType:
    try:
        import dcap_qvl
    except ImportError:
        raise Refused("tdx", "dcap-qvl (pip install 'gdpruler[tdx]')", "it not installed") from None
    module: ModuleType = dcap_qvl
    return module


def parse_quote(content: bytes) -> Any:
    try:
        quote = library().Quote.parse(content)
    except ValueError as error:
        raise Refused("format", "a TDX quote", error) from None
    if not quote.is_tdx():
        raise Refused("format", "a TDX quote", "an SGX quote")
    return quote


def verify_tdx(evidence: Evidence, expected: Expectations, checks: Checks) -> dict[str, Any]:
    quote = parse_quote(evidence.report)
    checks.made.append("format")
    result, platform = verify_genuine(evidence, expected.at)
    checks.made += ["root", "chain", "validity", "revocation", "signature"]
    if expected.allow_smt:
        checks.not_asked("smt")
    else:
        checks.require("smt", platform["smt_enabled"] == "False", "SMT off", "it on or not stated")
    checks.listed("tcb", expected.tcb_statuses, result.status, "a status in tcbStatuses")
    report = quote.report
    checks.require("debug", not report.td_attributes[0] & 1, "debugging off", "a TD that the host may debug")
    checks.listed("measurement", expected.measurements, report.mr_td, "a value in measurements")
    # A SHA-256 digest of init-data is padded with zeros.
    host_data = [digest.ljust(MRCONFIGID_BYTES, b"\0") for digest in expected.host_data]
    checks.listed("host-data", host_data, report.mr_config_id)
    checks.registers("RTMR", expected.registers, {index: getattr(report, f"rt_mr{index}") for index in RTMRS})
    if expected.report_data is None:
        checks.cannot("report-data", "a fresh challenge")
    else:
        checks.equal("report-data", expected.report_data, report.report_data)

    names = ["mr_td", "mr_config_id", "report_data", "td_attributes", "xfam", "tee_tcb_svn"]
    return {
        "measurement": report.mr_td.hex(),
        "quote_version": quote.header.version,
        "status": result.status,
        "advisory_ids": list(result.advisory_ids),
        "fmspc": quote.fmspc(),
        "debug": bool(report.td_attributes[0] & 1),
        **{name: getattr(report, name).hex() for name in (*names, *(f"rt_mr{index}" for index in RTMRS))},
    }


def verify_genuine(evidence: Evidence, at: datetime) -> tuple[Any, dict[str, Any]]:
    """The TCB status, and the flags of the platform's certificate."""
    if not evidence.collateral:
        raise Refused("collateral", "Intel's collateral for this platform", "none")
    qvl, now = library(), int(at.timestamp())
    try:
        collateral = qvl.QuoteCollateralV3.from_json(evidence.collateral.decode())
    except ValueError:
        raise Refused("collateral", "dcap-qvl's JSON", "something else") from None
    try:
        result = qvl.verify(evidence.report, collateral, now)
        policy = qvl.QuotePolicy.claims_only(now)
        claims = qvl.QuoteVerifier().verify_with_policy(evidence.report, collateral, now, policy)
    except ValueError as error:
        raise Refused("signature", "a quote that verifies up to Intel's root", error) from None
    return result, json.loads(claims.to_json())["platform"]["pck"]
