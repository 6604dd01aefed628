"""`gdpruler attest verify` and `attest reference`, as a user runs them."""

import json

import pytest

from gdpruler.attestation.simulated import SimulatedChip
from tests.cli import in_process
from tests.support.hardware import GOOD_SNP_SAMPLES, Sample, needs_samples


def attest(*arguments):
    return in_process.run("attest", *arguments)


def files(sample, report="report.bin"):
    paths = [
        "--report",
        sample.folder / report,
        "--cert",
        sample.leaf_path,
        "--chain",
        sample.folder / "chain.pem",
    ]
    return [*paths, "--at", sample.expected["valid_at"]]


@needs_samples
@pytest.mark.parametrize("name", GOOD_SNP_SAMPLES)
def test_a_sample_passes_the_checks_it_is_given_values_for(name):
    sample = Sample(name)
    expected = sample.expected
    floor = ",".join(f"{component}={version}" for component, version in expected["reported_tcb"].items())
    values = ["--measurement", expected["measurement"], "--vmpl", expected["vmpl"], "--min-tcb", floor]
    run = attest("verify", *files(sample), *values, "--report-data", expected["report_data"], "--json")
    assert (run.returncode, run.stderr) == (0, "")
    result = json.loads(run.stdout)
    assert result["claims"]["chip_id"] == expected["chip_id"]
    assert {"measurement", "vmpl", "tcb", "report-data"} <= set(result["checked"])
    assert "revocation" in result["not_checked"]


@needs_samples
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--vmpl", "0"], "vmpl: expected 0, found 1"),
        (["--min-tcb", "microcode=218"], "tcb: expected reported microcode at least 218, found 217"),
        (["--at", "2026-01-01T00:00:00Z"], "validity"),
        (["--report-data", "00"], "report-data"),
        (["--measurement", ""], "--measurement takes 48 bytes"),
        (["--min-tcb", "snp"], "--min-tcb takes"),
        (["--at", "yesterday"], "--at takes"),
        (["--crl", "/dev/null"], "is empty"),
        (["--chain", "absent.pem"], "cannot read"),
    ],
)
def test_a_refusal_or_bad_input_exits_1_with_its_cause(options, cause):
    run = attest("verify", *files(Sample("snp-milan-v3-vlek")), *options)
    assert (run.returncode, run.stdout) == (1, "")
    assert cause in run.stderr and "Traceback" not in run.stderr


@needs_samples
def test_the_debug_sample_is_refused_in_json_too():
    run = attest("verify", *files(Sample("snp-milan-v2-vcek-debug")), "--json")
    assert run.returncode == 1 and json.loads(run.stdout)["check"] == "debug"


@needs_samples
def test_azure_and_tdx_evidence_is_recognised():
    azure, tdx = Sample("azure-vtpm-milan-v3-vcek"), Sample("tdx-v4")
    quote = ["--quote", azure.folder / "tpm-quote.msg", "--quote-signature", azure.folder / "tpm-quote.sig"]
    fresh = [
        "--pcrs",
        azure.folder / "pcrs.json",
        "--report-data",
        azure.expected["azure"]["tpm_quote_nonce"],
    ]
    assert attest("verify", *files(azure, "hcl-report.bin"), *quote, *fresh).stdout.startswith(
        "verified: azure-snp"
    )
    pytest.importorskip("dcap_qvl")
    paths = ["--report", tdx.folder / "quote.bin", "--collateral", tdx.folder / "collateral.json"]
    assert tdx.expected["mr_td"] in attest("verify", *paths, "--at", tdx.expected["valid_at_unix"]).stdout


@needs_samples
def test_printed_reference_values_accept_their_machine_and_no_other(tmp_path):
    ours, other = Sample("snp-milan-v3-vlek"), Sample("snp-milan-v3-vcek")
    reference = tmp_path / "reference.yaml"
    reference.write_text(attest("reference", *files(ours)).stdout)
    result = json.loads(attest("verify", *files(ours), "--reference", reference, "--json").stdout)
    assert {"measurement", "vmpl", "tcb", "cloud-provider"} <= set(result["checked"])
    assert attest("verify", *files(other), "--reference", reference).returncode == 1


def test_saved_simulated_evidence_passes_only_when_allowed(tmp_path):
    evidence, options = SimulatedChip().evidence(bytes(64)), []
    for option, content in {
        "report": evidence.report,
        "cert": evidence.leaf,
        "chain": evidence.chain,
        "crl": evidence.crl,
    }.items():
        (tmp_path / option).write_bytes(content)
        options += [f"--{option}", tmp_path / option]
    assert "root: expected" in attest("verify", *options).stderr
    assert attest("verify", *options, "--allow-simulated").stdout.startswith("verified: SIMULATED")


def test_reference_values_can_come_from_this_machine():
    assert (
        json.loads(attest("reference", "--tee", "simulated", "--json").stdout)["confidential"]["tee"]
        == "simulated"
    )
