"""Evidence from the vTPM of an Azure confidential VM, in raw TPM 2.0 commands so the image needs no tools."""

import json
import struct
import time
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from gdpruler.attestation.azure import quote_nonce
from gdpruler.attestation.checks import Refused
from gdpruler.attestation.download import CertificateService
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.providers.base import Provider
from gdpruler.attestation.tpm import SHA256_ALGORITHM, TpmReader
from gdpruler.errors import Unavailable

HCL_REPORT_INDEX = 0x01400001
ATTESTATION_KEY = 0x81000003
OWNER = 0x40000001
NV_READ, QUOTE, NV_READ_PUBLIC, PCR_READ = 0x14E, 0x158, 0x169, 0x17E
NO_SESSIONS, SESSIONS = 0x8001, 0x8002
EMPTY_PASSWORD = struct.pack(">IIHBH", 9, 0x40000009, 0, 0, 0)
KEYS_OWN_SCHEME = 0x0010
TRY_AGAIN = (0x908, 0x90A, 0x922)  # yielded, testing, retry
HEADER = struct.Struct(">HII")
NV_CHUNK_BYTES = 512
PCR_MASKS = (0x0000FF, 0x00FF00, 0xFF0000)  # a TPM returns at most eight at a time
ATTEMPTS = 5


class VtpmProvider(Provider):
    def __init__(self, device: Path, thim: CertificateService | None = None) -> None:
        super().__init__(device)
        self._device = device
        self._thim = thim

    async def evidence(self, report_data: bytes) -> Evidence:
        evidence = await super().evidence(report_data)
        if self._thim is None:
            return evidence
        try:
            answer = json.loads(await self._thim.get(""))
            return replace(
                evidence, leaf=answer["vcekCert"].encode(), chain=answer["certificateChain"].encode()
            )
        except (Unavailable, ValueError, KeyError, TypeError, AttributeError):
            # The verifier has sources of its own, and names what is missing if they fail too.
            return evidence

    def _collect(self, report_data: bytes) -> Evidence:
        with self._device.open("r+b", buffering=0) as device:
            tpm = _Tpm(device)
            report = tpm.read_index(HCL_REPORT_INDEX)
            quote, signature = tpm.quote(quote_nonce(report_data))
            return Evidence("azure-snp", report, quote=quote, quote_signature=signature, pcrs=tpm.pcrs())


class _Tpm:
    def __init__(self, device: BinaryIO) -> None:
        self._device = device

    def read_index(self, index: int) -> bytes:
        public = self._call(NV_READ_PUBLIC, index.to_bytes(4)).sized()
        size = int.from_bytes(public[-2:])
        return b"".join(
            self._call(
                NV_READ, struct.pack(">HH", min(NV_CHUNK_BYTES, size - offset), offset), OWNER, index
            ).sized()
            for offset in range(0, size, NV_CHUNK_BYTES)
        )

    def quote(self, nonce: bytes) -> tuple[bytes, bytes]:
        parameters = len(nonce).to_bytes(2) + nonce + KEYS_OWN_SCHEME.to_bytes(2) + _selection(sum(PCR_MASKS))
        reply = self._call(QUOTE, parameters, ATTESTATION_KEY)
        quote = reply.sized()
        reply.take(4)  # the signature's scheme and hash
        return quote, reply.sized()

    def pcrs(self) -> bytes:
        values = []
        for mask in PCR_MASKS:
            reply = self._call(PCR_READ, _selection(mask))
            reply.take(4)  # the update counter
            reply.pcr_selection()
            values += [reply.sized() for _ in range(reply.number(4))]
        return b"".join(values)

    def _call(self, code: int, parameters: bytes, *authorised: int) -> TpmReader:
        handles = b"".join(handle.to_bytes(4) for handle in authorised)
        body = handles + (EMPTY_PASSWORD if authorised else b"") + parameters
        command = HEADER.pack(SESSIONS if authorised else NO_SESSIONS, HEADER.size + len(body), code) + body
        for _ in range(ATTEMPTS):
            self._device.write(command)
            reply = TpmReader(self._device.read(4096))
            reply.take(6)  # tag and size
            if (result := reply.number(4)) not in TRY_AGAIN:
                break
            time.sleep(0.1)
        if result:
            raise Refused("device", f"the vTPM to run command {code:#x}", f"TPM error {result:#x}")
        if authorised:
            reply.take(4)  # the size of the parameters
        return reply


def _selection(mask: int) -> bytes:
    return struct.pack(">IHB", 1, SHA256_ALGORITHM, 3) + mask.to_bytes(3, "little")
