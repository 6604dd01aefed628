"""Each check in turn, on well-signed reports that the samples cannot provide."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from pydantic import ValidationError

from gdpruler.attestation.checks import Checks
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.simulated import (
    INTERMEDIATE_SERIAL,
    MEASUREMENT,
    SIMULATED_ROOTS,
    TCB,
    SimulatedChip,
    revocation_list,
)
from gdpruler.attestation.snp.verify import verify_snp
from gdpruler.attestation.verifier import Verifier, verify_evidence
from gdpruler.resources.confidential import Confidential
from tests.support.hardware import refused

DATA = bytes(range(64))
CHIP = SimulatedChip()
FLOOR = {name: version for name, version in TCB.items() if name != "fmc"}
LOW_MICROCODE = bytes([255, 255, 0, 0, 0, 0, 255, 218])


def release(evidence, product="Milan", **values):
    floor = {"product": product, **(TCB if product == "Turin" else FLOOR)}
    confidential = Confidential(
        **{"tee": "sev-snp", "measurements": [MEASUREMENT.hex()], "minTcb": [floor], **values}
    )
    roots = dict.fromkeys(SIMULATED_ROOTS, product)
    return verify_snp(evidence, Expectations.of(confidential, DATA), Checks(strict=True), roots)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
@pytest.mark.parametrize("product", ["Milan", "Genoa", "Turin"])
@pytest.mark.parametrize("provider", [None, "CN=cloud"])
def test_every_product_version_and_signer_verifies(product, version, provider):
    fields = {"version": version} | ({"cpuid": b""} if version == 2 else {})
    evidence = SimulatedChip(product, cloud_provider=provider).evidence(DATA, **fields)
    claims = release(evidence, product, cloudProviders=["CN=cloud"])
    assert (claims["product_line"], claims["report_version"]) == (product, version)
    assert claims["signing_key"] == ("vlek" if provider else "vcek")


@pytest.mark.parametrize("model", [0x10, 0x11, 0x1F, 0xA0, 0xAF])
def test_bergamo_and_siena_use_genoas_keys(model):
    evidence = SimulatedChip("Genoa").evidence(DATA, cpuid=bytes([0x19, model, 2]))
    assert release(evidence, "Genoa")["cpuid"]["model"] == model


@pytest.mark.parametrize(("product", "start"), [("Genoa", b"\x04\x3e"), ("Turin", b"\x04\x06")])
def test_a_chip_id_that_looks_like_der_is_taken_bare(product, start):
    evidence = SimulatedChip(product, serial=start.ljust(64, b"\x07")).evidence(DATA)
    assert release(evidence, product)["cert_hwid"].startswith(start.hex())


@pytest.mark.parametrize(
    ("check", "fields", "values"),
    [
        ("format", {"version": 1}, {}),
        ("format", {"version": 6}, {}),
        ("format", {"signature_algorithm": 2}, {}),
        ("format", {"padding": b"\1"}, {}),
        ("signer", {"key_info": 1 << 2}, {}),
        ("signer", {"key_info": 7 << 2}, {}),
        ("product", {"cpuid": b"\x19\x11\x01"}, {}),
        ("product", {"cpuid": b"\x17\x31\x00"}, {}),
        ("certified-tcb", {"reported_tcb": b"\xff" * 8}, {}),
        ("chip", {"chip_id": b"another"}, {}),
        ("chip", {"chip_id": b""}, {}),
        ("debug", {"policy": 0x30000 | 1 << 19}, {}),
        ("migration-agent", {"policy": 0x30000 | 1 << 18}, {}),
        ("requester", {"vmpl": 0xFFFFFFFF}, {}),
        ("vmpl", {"vmpl": 1}, {}),
        ("smt", {}, {"allowSmt": False}),
        ("platform-flags", {}, {"requiredPlatformFlags": ["ecc", "ciphertextHiding"]}),
        ("tcb", {"committed_tcb": LOW_MICROCODE}, {}),
        ("tcb", {"launch_tcb": LOW_MICROCODE}, {}),
        ("tcb", {"launch_tcb": bytes([3, 1, 0, 0, 0, 0, 255, 255])}, {}),
        ("tcb", {}, {"minTcb": []}),
        ("tcb", {}, {"minTcb": [{"product": "Genoa", **FLOOR}]}),
        ("mitigations", {"launch_mit_vector": 1, "current_mit_vector": 3}, {"requiredMitigations": 3}),
        ("mitigations", {"launch_mit_vector": 3, "current_mit_vector": 1}, {"requiredMitigations": 3}),
        (
            "mitigations",
            {"version": 3, "launch_mit_vector": 1, "current_mit_vector": 1},
            {"requiredMitigations": 1},
        ),
        ("measurement", {"measurement": b"forged"}, {}),
        ("measurement", {}, {"measurements": []}),
        ("host-data", {}, {"hostData": ["ab" * 32]}),
        ("id-key", {}, {"idKeyDigests": ["ab" * 48]}),
    ],
)
def test_a_report_that_fails_one_check_gets_no_key(check, fields, values):
    with refused(check):
        release(CHIP.evidence(DATA, **fields), **values)


def test_a_report_that_meets_every_optional_value_passes():
    fields = {"host_data": b"\xab" * 32, "id_key_digest": b"\xcd" * 48, "vmpl": 2, "platform_info": 0xFFFE}
    evidence = CHIP.evidence(DATA, launch_mit_vector=7, current_mit_vector=15, **fields)
    values = {"hostData": ["AB" * 32], "idKeyDigests": ["cd" * 48], "vmpl": 2, "allowSmt": False}
    assert release(evidence, requiredMitigations=5, requiredPlatformFlags=["tsme"], **values)["vmpl"] == 2


def test_a_refusal_names_the_check_the_expected_and_the_found():
    with refused("report-data", f"^report-data: expected {DATA.hex()}, found {'00' * 64}$"):
        release(CHIP.evidence(bytes(64)))


def test_the_rest_of_a_turin_chip_id_is_zero():
    chip = SimulatedChip("Turin")
    with refused("chip"):
        release(chip.evidence(DATA, chip_id=chip.serial), "Turin")


@pytest.mark.parametrize("allowed", [[], ["CN=other"]])
def test_a_vlek_needs_a_listed_provider(allowed):
    with refused("cloud-provider"):
        release(SimulatedChip(cloud_provider="CN=cloud").evidence(DATA), cloudProviders=allowed)


def test_revocation():
    now, evidence = datetime.now(UTC), CHIP.evidence(DATA)
    release(replace(evidence, crl=revocation_list(now, [99])))
    for crl, cause in [
        (revocation_list(now, [INTERMEDIATE_SERIAL]), "on the list"),
        (revocation_list(now - timedelta(days=8)), "current"),
        (revocation_list(now + timedelta(days=2)), "current"),
        (evidence.crl[:-1] + bytes([evidence.crl[-1] ^ 1]), "signed by"),
        (b"nonsense", "do not parse"),
        (b"", "found none"),
    ]:
        with refused("revocation", cause):
            release(replace(evidence, crl=crl))


def test_simulated_evidence_never_passes_for_real_hardware():
    evidence = CHIP.evidence(DATA)
    real = Confidential(
        tee="sev-snp", measurements=[MEASUREMENT.hex()], minTcb=[{"product": "Milan", **FLOOR}]
    )
    with refused("tee"):
        asyncio.run(Verifier(allow_simulated=True).verify(evidence, real, DATA))
    with refused("root"):
        asyncio.run(Verifier(allow_simulated=True).verify(replace(evidence, tee="sev-snp"), real, DATA))


def test_simulated_evidence_must_be_allowed_and_shows_as_simulated():
    evidence, store = CHIP.evidence(DATA), Confidential(tee="simulated")
    with refused("tee", "allowSimulated"):
        asyncio.run(Verifier().verify(evidence, store, DATA))
    verdict = asyncio.run(Verifier(allow_simulated=True).verify(evidence, store, DATA))
    assert (verdict.simulated, verdict.protection) == (True, "simulated")
    with refused("measurement"):
        verify_evidence(evidence, Expectations(measurements=(bytes(48),)), strict=False)


@pytest.mark.parametrize(
    "values",
    [
        {"measurements": ["abc"]},
        {"minTcb": [{"product": "Turin", **FLOOR}]},
        {"minTcb": [{"product": "Milan", **FLOOR}] * 2},
        {"registers": [{"index": 7, "values": ["00" * 32]}]},
        {"tee": "tdx", "vmpl": 1},
        {"reattestEvery": "0"},
    ],
)
def test_a_reference_value_that_would_go_unchecked_is_invalid(values):
    with pytest.raises(ValidationError):
        Confidential(**{"tee": "sev-snp", **values})


@pytest.mark.parametrize(
    "document", [None, [], {}, {"format": 2, "report": ""}, {"format": 1, "tee": "sev-snp", "report": 5}]
)
def test_malformed_evidence_is_refused(document):
    with refused("evidence"):
        Evidence.from_json(document)
