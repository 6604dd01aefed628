"""The TPM 2.0 structures that Azure's evidence uses. Integers are big-endian."""

from __future__ import annotations

from dataclasses import dataclass

from gdpruler.attestation.checks import Refused

# The TPM signs nothing from outside that starts with this, so it marks the TPM's own statements.
GENERATED = 0xFF544347
ATTEST_QUOTE = 0x8018
SHA256_ALGORITHM = 0x000B
PCR_BYTES = 32
CLOCK_AND_FIRMWARE_BYTES = 25


class TpmReader:
    def __init__(self, content: bytes) -> None:
        self.rest = content

    def take(self, size: int) -> bytes:
        if size > len(self.rest):
            raise Refused("quote", "a whole TPM structure", "one that is cut short")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def sized(self) -> bytes:
        return self.take(self.number(2))

    def pcr_selection(self) -> list[int]:
        if (banks := self.number(4)) != 1:
            raise Refused("quote", "PCRs of one bank", f"{banks} banks")
        if (algorithm := self.number(2)) != SHA256_ALGORITHM:
            raise Refused("quote", "the SHA-256 bank of PCRs", f"algorithm {algorithm:#x}")
        mask = int.from_bytes(self.take(self.number(1)), "little")
        return [index for index in range(mask.bit_length()) if mask >> index & 1]


@dataclass(frozen=True)
class Quote:
    nonce: bytes
    pcrs: list[int]
    pcr_digest: bytes

    @classmethod
    def parse(cls, content: bytes) -> Quote:
        reader = TpmReader(content)
        if (magic := reader.number(4)) != GENERATED:
            raise Refused("quote", f"the TPM's magic {GENERATED:#x}", hex(magic))
        if (kind := reader.number(2)) != ATTEST_QUOTE:
            raise Refused("quote", f"type {ATTEST_QUOTE:#x}", hex(kind))
        reader.sized()  # the signer's name
        nonce = reader.sized()
        reader.take(CLOCK_AND_FIRMWARE_BYTES)
        quote = cls(nonce, reader.pcr_selection(), reader.sized())
        if reader.rest:
            raise Refused("quote", "nothing after the PCR digest", f"{len(reader.rest)} bytes")
        return quote
