"""The `confidential` block that would accept the machine that some evidence came from."""

from typing import Any

from gdpruler.attestation.checks import Verdict

# Firmware, boot loader and Secure Boot state. The others differ between machines or change while one runs.
AZURE_PCRS = (0, 4, 7)
# RTMR 3 is the workload's own to extend.
TDX_RTMRS = (0, 1, 2)


def reference_values(verdict: Verdict) -> dict[str, Any]:
    claims = verdict.claims
    values: dict[str, Any] = {"tee": verdict.tee, "measurements": [verdict.measurement]}
    host_data = claims["mr_config_id" if verdict.tee == "tdx" else "host_data"]
    if host_data.strip("0"):
        values["hostData"] = [host_data]
    if verdict.tee == "tdx":
        values["registers"] = [{"index": index, "values": [claims[f"rt_mr{index}"]]} for index in TDX_RTMRS]
        return values

    versions = [claims[f"{which}_tcb"] for which in ("reported", "committed", "launch")]
    floor = {component: min(tcb[component] for tcb in versions) for component in versions[0]}
    values |= {"vmpl": claims["vmpl"], "minTcb": [{"product": claims["product_line"], **floor}]}
    if claims["cert_csp_id"]:
        values["cloudProviders"] = [claims["cert_csp_id"]]
    if pcrs := claims.get("azure", {}).get("pcrs"):
        values["registers"] = [
            {"index": index, "values": [pcrs[str(index)]]} for index in AZURE_PCRS if str(index) in pcrs
        ]
    return values
