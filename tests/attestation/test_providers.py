"""Getting evidence. The vTPM is a real swtpm; the two kernel interfaces are modelled here."""

import asyncio
import base64
import ctypes
import errno
import hashlib
import json
import os
import shutil
import struct
import subprocess
import tty
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from gdpruler.attestation.azure import verify_azure
from gdpruler.attestation.checks import Checks
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.providers import provider_for, sev_guest
from gdpruler.attestation.providers.base import ARK, ASK, VCEK, certificate_table
from gdpruler.attestation.providers.configfs import ConfigfsProvider
from gdpruler.attestation.simulated import SIMULATED_ROOTS, SimulatedChip
from gdpruler.attestation.snp.verify import verify_snp
from tests.support.hardware import Sample, needs_samples, refused
from tests.support.standin import StandIn

DATA = bytes(range(64))
CHIP = SimulatedChip()


def host_table():
    ask, ark = (
        base64.b64decode(pem.split(b"-----")[0]) for pem in CHIP.chain.split(b"BEGIN CERTIFICATE-----")[1:]
    )
    head, body = b"", b""
    for guid, certificate in ((ARK, ark), (VCEK, CHIP.leaf), (ASK, ask)):
        head += guid.bytes + struct.pack("<II", 4 * 24 + len(body), len(certificate))
        body += certificate
    return head + bytes(24) + body


def verify(evidence, vmpl=0):
    return verify_snp(
        evidence, Expectations(report_data=DATA, vmpl=vmpl), Checks(strict=False), SIMULATED_ROOTS
    )


class Configfs:
    """An entry under /sys/kernel/config/tsm/report, as the kernel documents it."""

    def __init__(self, driver="sev_guest", floor=0, table=b"", meddle=None, outblob=None):
        self.files = {
            "provider": f"{driver}\n".encode(),
            "privlevel_floor": b"%d\n" % floor,
            "auxblob": table,
        }
        self.generation, self.meddle, self.outblob, self.exists = 0, meddle, outblob, False

    def mkdir(self):
        self.exists = True

    def rmdir(self):
        self.exists = False

    def __truediv__(self, name):
        return self if name.startswith("gdpruler-") else Attribute(self, name)


class Attribute:
    def __init__(self, entry, name):
        self.entry, self.name = entry, name

    def write_bytes(self, content):
        self.entry.files[self.name] = content
        self.entry.generation += 1

    def read_bytes(self):
        entry = self.entry
        if self.name == "outblob":
            if entry.meddle:
                entry.meddle(entry)
            return entry.outblob or CHIP.report(entry.files["inblob"], vmpl=int(entry.files["privlevel"]))
        return b"%d\n" % entry.generation if self.name == "generation" else entry.files[self.name]

    def read_text(self):
        return self.read_bytes().decode()


def test_configfs_gives_a_report_with_the_hosts_certificates():
    entry = Configfs(floor=1, table=host_table())
    assert verify(asyncio.run(ConfigfsProvider("sev-snp", entry).evidence(DATA)), vmpl=1)["vmpl"] == 1
    assert not entry.exists


@pytest.mark.parametrize(
    "entry",
    [
        Configfs(meddle=lambda entry: (entry / "privlevel").write_bytes(b"3")),
        Configfs(meddle=lambda entry: entry.files.update(inblob=bytes(64))),
        Configfs(driver="tdx_guest"),
    ],
)
def test_configfs_notices_another_writer_or_driver(entry):
    with refused("device"):
        asyncio.run(ConfigfsProvider("sev-snp", entry).evidence(DATA))
    assert not entry.exists


@needs_samples
def test_configfs_gives_a_tdx_quote():
    sample = Sample("tdx-v4")
    provider = ConfigfsProvider("tdx", Configfs("tdx_guest", outblob=sample.read("quote.bin")))
    evidence = asyncio.run(provider.evidence(bytes.fromhex(sample.expected["report_data"])))
    assert (evidence.tee, evidence.report) == ("tdx", sample.read("quote.bin"))
    with refused("device"):
        asyncio.run(provider.evidence(DATA))


def test_a_certificate_table_may_be_empty_but_not_point_outside_itself():
    assert certificate_table(b"") == certificate_table(bytes(4096)) == {}
    with refused("certificates"):
        certificate_table(host_table()[:-1])


def ask_driver(monkeypatch, tmp_path, host_errors=(), status=0):
    errors = list(host_errors)

    def ioctl(_, command, argument):
        version, request, response = struct.unpack_from("<B7xQQ", argument)
        assert version == 1 and command in (0xC0205300, 0xC0205302)
        if errors:
            struct.pack_into("<Q", argument, 24, errors.pop(0) << 32)
            raise OSError(errno.EIO, "Input/output error")
        data, vmpl, reserved, address, length = struct.unpack("<64sI28sQI", ctypes.string_at(request, 108))
        assert not any(reserved) and length % 4096 == 0
        answer = struct.pack("<II24x", status, 1184) + CHIP.report(data, vmpl=vmpl)
        ctypes.memmove(response, answer, len(answer))
        if command == 0xC0205302:
            ctypes.memmove(address, host_table(), len(host_table()))

    monkeypatch.setattr(sev_guest.fcntl, "ioctl", ioctl)
    (tmp_path / "sev-guest").touch()
    return asyncio.run(sev_guest.SevGuestProvider(tmp_path / "sev-guest", 2, pause=0).evidence(DATA))


def test_the_ioctl_waits_for_a_busy_host(monkeypatch, tmp_path):
    assert verify(ask_driver(monkeypatch, tmp_path, [2, 2]), vmpl=2)["report_data"] == DATA.hex()


def test_the_ioctl_does_without_a_table_that_is_too_large(monkeypatch, tmp_path):
    evidence = ask_driver(monkeypatch, tmp_path, [1])
    assert len(evidence.report) == 1184 and not evidence.leaf


@pytest.mark.parametrize("fault", [{"host_errors": [2] * 9}, {"host_errors": [0]}, {"status": 0x16}])
def test_the_ioctl_reports_a_failure(monkeypatch, tmp_path, fault):
    with refused("device"):
        ask_driver(monkeypatch, tmp_path, **fault)


@pytest.mark.parametrize("tee", ["sev-snp", "azure-snp", "tdx"])
def test_a_missing_device_is_named_and_never_simulated(tee, tmp_path):
    absent = str(tmp_path / "absent")
    environment = dict.fromkeys(
        ("GDPRULER_TSM_REPORTS", "GDPRULER_SEV_DEVICE", "GDPRULER_TPM_DEVICE"), absent
    )
    with refused("device", "absent"):
        asyncio.run(provider_for(tee, environment).evidence(DATA))


@pytest.fixture
def vtpm(tmp_path):
    """A swtpm behind a character device, provisioned as Azure's paravisor does it."""
    if not (shutil.which("swtpm") and shutil.which("tpm2_nvwrite")):
        pytest.skip("swtpm and tpm2-tools are not installed")
    far, near = os.openpty()
    tty.setraw(near)
    device = Path(os.ttyname(near))
    options = ["--fd", str(far), "--tpmstate", f"dir={tmp_path}", "--flags", "not-need-init,startup-clear"]
    process = subprocess.Popen(["swtpm", "chardev", "--tpm2", *options], pass_fds=[far])

    def tool(line):
        name, *arguments = line.split()
        command = [f"tpm2_{name}", "-T", f"device:{device}", *arguments]
        subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.DEVNULL, timeout=60)

    try:
        attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|restricted|sign"
        tool(f"createprimary -C e -G rsa2048:rsassa-sha256:null -a {attributes} -c key.ctx")
        tool("evictcontrol -c key.ctx 0x81000003")
        tool("readpublic -c 0x81000003 -f pem -o key.pem")
        modulus = load_pem_public_key((tmp_path / "key.pem").read_bytes()).public_numbers().n.to_bytes(256)
        key = {"kid": "HCLAkPub", "e": "AQAB", "n": base64.urlsafe_b64encode(modulus).decode().rstrip("=")}
        claims = json.dumps({"keys": [key]}).encode()
        report = CHIP.report(hashlib.sha256(claims).digest())
        blob = b"HCLA".ljust(32, b"\0") + report + bytes(16) + len(claims).to_bytes(4, "little") + claims
        (tmp_path / "hcl").write_bytes(blob)
        tool(f"nvdefine -C o -s {len(blob)} 0x01400001")
        tool("nvwrite -C o -i hcl 0x01400001")
        tool(f"pcrextend 7:sha256={'11' * 32}")
        yield device
    finally:
        process.kill()
        process.wait()
        os.close(far)
        os.close(near)


def test_a_vtpm_gives_fresh_evidence_with_certificates_from_the_metadata_service(vtpm):
    leaf = b"-----BEGIN CERTIFICATE-----\n" + base64.encodebytes(CHIP.leaf) + b"-----END CERTIFICATE-----\n"
    answer = json.dumps({"vcekCert": leaf.decode(), "certificateChain": CHIP.chain.decode()}).encode()
    with StandIn({"/certification": answer}) as thim:
        environment = {"GDPRULER_TPM_DEVICE": str(vtpm), "GDPRULER_THIM_URL": f"{thim.url}/certification"}
        evidence = asyncio.run(provider_for("azure-snp", environment).evidence(DATA))
    assert thim.requests[0][1]["Metadata"] == "true"

    pcr = hashlib.sha256(bytes(32) + b"\x11" * 32).digest()
    checks = Checks(strict=False)
    verify_azure(evidence, Expectations(report_data=DATA, registers={7: (pcr,)}), checks, SIMULATED_ROOTS)
    assert {"quote", "report-data", "registers"} <= set(checks.made)
    with refused("report-data"):
        verify_azure(evidence, Expectations(report_data=bytes(64)), checks, SIMULATED_ROOTS)
