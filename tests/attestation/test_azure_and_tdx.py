import asyncio
import json
import sys
from dataclasses import replace
from datetime import timedelta

import pytest

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.tpm import Quote
from tests.support.hardware import Sample, flipped, needs_samples, refused

pytestmark = needs_samples


@pytest.fixture
def azure():
    sample = Sample("azure-vtpm-milan-v3-vcek")
    pcrs = b"".join(map(bytes.fromhex, json.loads(sample.read("pcrs.json"))["sha256"]))
    parts = {
        "quote": sample.read("tpm-quote.msg"),
        "quote_signature": sample.read("tpm-quote.sig"),
        "pcrs": pcrs,
    }
    return sample, replace(sample.evidence, tee="azure-snp", report=sample.read("hcl-report.bin"), **parts)


@pytest.fixture
def tdx():
    pytest.importorskip("dcap_qvl")
    sample = Sample("tdx-v4")
    return sample, Evidence("tdx", sample.read("quote.bin"), collateral=sample.read("collateral.json"))


def test_the_azure_sample_verifies_with_its_quote(azure):
    sample, evidence = azure
    expected = sample.expected["azure"]
    nonce = bytes.fromhex(expected["tpm_quote_nonce"])
    verdict = sample.verify(evidence, report_data=nonce, registers={1: (evidence.pcrs[32:64],)})
    for name in ("runtime_claims_sha256", "user_data", "tpm_quote_nonce", "tpm_pcr_digest"):
        assert verdict.claims["azure"][name] == expected[name]
    assert verdict.measurement == sample.expected["measurement"]
    assert {"runtime-claims", "quote", "report-data", "pcr-digest", "registers"} <= set(verdict.checked)


def test_a_change_to_azures_claims_quote_or_pcrs_is_refused(azure):
    sample, evidence = azure
    claims_end = 1236 + sample.expected["azure"]["runtime_claims_length"]
    for part, offsets in {
        "report": range(1232, claims_end, 7),
        "quote": range(len(evidence.quote)),
        "quote_signature": range(0, 256, 16),
        "pcrs": range(0, len(evidence.pcrs), 32),
    }.items():
        for offset in offsets:
            with pytest.raises(Refused):
                sample.verify(replace(evidence, **{part: flipped(getattr(evidence, part), offset)}))


def test_azures_freshness_and_boot_chain_are_checked(azure):
    sample, evidence = azure
    with refused("report-data"):
        sample.verify(evidence, report_data=bytes(64))
    with refused("registers", "PCR 7"):
        sample.verify(evidence, registers={7: (bytes(32),)})
    with refused("quote"):
        sample.verify(replace(evidence, quote=b""), registers={1: (evidence.pcrs[32:64],)})


def test_without_a_quote_azures_user_data_shows_freshness(azure):
    sample, evidence = azure
    bare, user_data = replace(evidence, quote=b""), bytes.fromhex(sample.expected["azure"]["user_data"])
    assert "report-data" in sample.verify(bare).not_checked
    assert "report-data" in sample.verify(bare, report_data=user_data).checked
    with refused("report-data"):
        sample.verify(bare, report_data=bytes(64))


def test_only_a_whole_quote_made_by_the_tpm_parses(azure):
    quote = azure[1].quote
    assert Quote.parse(quote).pcrs == list(range(24))
    other_bank = flipped(quote, len(quote) - 39)
    for changed in (flipped(quote, 0), flipped(quote, 5), other_bank, quote[:-1], quote + b"\0"):
        with refused("quote"):
            Quote.parse(changed)


def test_the_tdx_sample_verifies_with_its_expected_claims(tdx):
    sample, evidence = tdx
    values = {name: bytes.fromhex(sample.expected[name]) for name in ("mr_td", "report_data", "rt_mr1")}
    claims = sample.verify(
        evidence,
        strict=True,
        measurements=(values["mr_td"],),
        report_data=values["report_data"],
        registers={1: (values["rt_mr1"],)},
    ).claims
    assert claims.pop("measurement") == sample.expected["mr_td"]
    assert claims == {name: sample.expected[name] for name in claims}


@pytest.mark.parametrize(
    ("check", "expected"),
    [
        ("measurement", {"measurements": (bytes(48),)}),
        ("measurement", {"strict": True}),
        ("host-data", {"host_data": (b"\1" * 32,)}),
        ("registers", {"registers": {0: (bytes(48),)}}),
        ("registers", {"registers": {9: (bytes(48),)}}),
        ("report-data", {"report_data": bytes(64)}),
        ("tcb", {"tcb_statuses": ("OutOfDate",)}),
        ("smt", {"allow_smt": False}),
    ],
)
def test_a_tdx_quote_that_fails_one_check_is_refused(tdx, check, expected):
    sample, evidence = tdx
    with refused(check):
        sample.verify(evidence, **expected)


def test_a_changed_tdx_quote_or_old_collateral_is_refused(tdx):
    sample, evidence = tdx
    for offset in range(632):
        with pytest.raises(Refused):
            sample.verify(replace(evidence, report=flipped(evidence.report, offset)))
    with refused("signature"):
        sample.verify(evidence, at=sample.at + timedelta(days=60))
    with refused("collateral"):
        sample.verify(replace(evidence, collateral=b""))


def test_tdx_collateral_in_a_bundle_is_found_and_checked(tdx, tmp_path):
    sample, evidence = tdx
    sources, bare = CertificateSources(bundle=tmp_path), replace(evidence, collateral=b"")
    with refused("certificates", "tdx-b0c06f000000-platform.json"):
        asyncio.run(sources.complete(bare))
    (tmp_path / "tdx-b0c06f000000-platform.json").write_bytes(evidence.collateral)
    with refused("signature", "(?i)expired"):
        asyncio.run(sources.complete(bare))
    assert (
        asyncio.run(CertificateSources(bundle=tmp_path, clock=lambda: sample.at).complete(bare)) == evidence
    )


def test_tdx_without_the_extra_is_refused(tdx, monkeypatch):
    sample, evidence = tdx
    monkeypatch.setitem(sys.modules, "dcap_qvl", None)
    with refused("tdx", "not installed"):
        sample.verify(evidence)
