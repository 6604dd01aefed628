"""A stand-in for AMD's hardware and certificate authority, in their real formats.

Its keys come from a public seed, so anyone can make its evidence. It proves nothing, and exists so that
development runs the production verifier.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from importlib.resources import files

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA384
from cryptography.hazmat.primitives.serialization import Encoding

from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.snp import certificates as amd
from gdpruler.attestation.snp.chain import AMD_PADDING
from gdpruler.attestation.snp.report import HARDWARE_ID_BYTES, LAYOUT, REPORT_BYTES, SIGNED_BYTES, TCB_BYTES

SIMULATED_ROOTS = {"5632ae255730b7d04e391d12b484018a0e056651ad390a95b0ffe3ff6deb50b9": "Milan"}
MEASUREMENT = hashlib.sha384(b"gdpruler simulated launch").digest()
TCB = {"fmc": 1, "bootloader": 4, "tee": 1, "snp": 24, "microcode": 219}
INTERMEDIATE_SERIAL = 2

_CPUID = {"Milan": b"\x19\x01\x01", "Genoa": b"\x19\x11\x01", "Turin": b"\x1a\x02\x01"}
# How far each prime lies above the number that its seed gives. Searching at each start would take seconds.
_PRIME_OFFSETS = {"root": (1512, 272), "intermediate": (26, 282)}
_EXPONENT = 65537


@cache
def public_seed_key(role: str) -> rsa.RSAPrivateKey:
    p, q = (
        (
            int.from_bytes(hashlib.shake_256(f"gdpruler/simulated/{role}/{n}".encode()).digest(128))
            | 3 << 1022
            | 1
        )
        + offset
        for n, offset in enumerate(_PRIME_OFFSETS[role])
    )
    d = rsa.rsa_recover_private_exponent(_EXPONENT, p, q)
    public = rsa.RSAPublicNumbers(_EXPONENT, p * q)
    crt = rsa.rsa_crt_dmp1(d, p), rsa.rsa_crt_dmq1(d, q), rsa.rsa_crt_iqmp(p, q)
    return rsa.RSAPrivateNumbers(p, q, d, *crt, public).private_key()


@cache
def root_certificate() -> x509.Certificate:
    return x509.load_pem_x509_certificate(files(__package__).joinpath("simulated-root.pem").read_bytes())


def revocation_list(at: datetime, revoked: Iterable[int] = ()) -> bytes:
    builder = x509.CertificateRevocationListBuilder().issuer_name(root_certificate().subject)
    builder = builder.last_update(at - timedelta(days=1)).next_update(at + timedelta(days=7))
    for serial in revoked:
        entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(at)
        builder = builder.add_revoked_certificate(entry.build())
    return builder.sign(public_seed_key("root"), SHA384(), rsa_padding=AMD_PADDING).public_bytes(Encoding.DER)


@dataclass(frozen=True)
class SimulatedChip:
    product: str = "Milan"
    tcb: Mapping[str, int] = field(default_factory=lambda: TCB)
    cloud_provider: str | None = None  # with one, it signs with a VLEK
    serial: bytes = hashlib.sha512(b"gdpruler simulated chip").digest()

    def evidence(self, report_data: bytes, **fields: bytes | int) -> Evidence:
        """`fields` replace those of the report before it is signed."""
        crl = revocation_list(datetime.now(UTC))
        return Evidence("simulated", self.report(report_data, **fields), self.leaf, self.chain, crl)

    def report(self, report_data: bytes, **fields: bytes | int) -> bytes:
        tcb = sum(self.tcb[component] << 8 * index for component, index in TCB_BYTES[self.product].items())
        values: dict[str, bytes | int] = {
            "version": 5,
            "policy": 0x30000,
            "signature_algorithm": 1,
            "platform_info": 0x25,
            "key_info": 4 if self.cloud_provider else 0,
            "report_data": report_data,
            "measurement": MEASUREMENT,
            "cpuid": _CPUID[self.product],
            "chip_id": b"" if self.cloud_provider else self._hardware_id,
            **{f"{which}_tcb": tcb for which in ("current", "reported", "committed", "launch")},
            **fields,
        }
        report = bytearray(REPORT_BYTES)
        _fill(report, values)
        r, s = decode_dss_signature(self._key.sign(bytes(report[:SIGNED_BYTES]), ec.ECDSA(SHA384())))
        _fill(report, {"signature_r": r, "signature_s": s})
        return bytes(report)

    @cached_property
    def chain(self) -> bytes:
        key = public_seed_key("intermediate").public_key()
        builder = _certificate(self._intermediate_name, root_certificate().subject, key, INTERMEDIATE_SERIAL)
        builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        intermediate = builder.sign(public_seed_key("root"), SHA384(), rsa_padding=AMD_PADDING)
        return intermediate.public_bytes(Encoding.PEM) + root_certificate().public_bytes(Encoding.PEM)

    @cached_property
    def leaf(self) -> bytes:
        extensions = {amd.PRODUCT: _der(amd.IA5_STRING, self.product.encode())}
        for component in TCB_BYTES[self.product]:
            version = self.tcb[component]
            extensions[amd.TCB_EXTENSIONS[component]] = _der(
                amd.INTEGER, version.to_bytes(1 + version // 128)
            )
        if self.cloud_provider:
            extensions[amd.CLOUD_PROVIDER] = _der(amd.IA5_STRING, self.cloud_provider.encode())
        else:
            extensions[amd.HARDWARE_ID] = self._hardware_id
        name = _name("SEV-VLEK" if self.cloud_provider else "SEV-VCEK")
        builder = _certificate(name, self._intermediate_name, self._key.public_key(), serial=1)
        for suffix, value in extensions.items():
            oid = x509.ObjectIdentifier(f"{amd.AMD_OID}.{suffix}")
            builder = builder.add_extension(x509.UnrecognizedExtension(oid, value), critical=False)
        leaf = builder.sign(public_seed_key("intermediate"), SHA384(), rsa_padding=AMD_PADDING)
        return leaf.public_bytes(Encoding.DER)

    @cached_property
    def _key(self) -> ec.EllipticCurvePrivateKey:
        return ec.generate_private_key(ec.SECP384R1())

    @property
    def _hardware_id(self) -> bytes:
        return self.serial[: HARDWARE_ID_BYTES[self.product]]

    @property
    def _intermediate_name(self) -> x509.Name:
        return _name("SEV-VLEK-Simulated" if self.cloud_provider else "SEV-Simulated")


def _fill(report: bytearray, values: Mapping[str, bytes | int]) -> None:
    for name, value in values.items():
        offset, size = LAYOUT[name]
        content = value.to_bytes(size, "little") if isinstance(value, int) else value.ljust(size, b"\0")
        memoryview(report)[offset : offset + size] = content


def _der(tag: int, content: bytes) -> bytes:
    return bytes([tag, len(content)]) + content


def _name(common_name: str) -> x509.Name:
    return x509.Name.from_rfc4514_string(f"CN={common_name},O=gdpruler simulation")


def _certificate(
    subject: x509.Name, issuer: x509.Name, key: rsa.RSAPublicKey | ec.EllipticCurvePublicKey, serial: int
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer, subject, key, serial, now - timedelta(days=1), now + timedelta(days=7 * 365)
    )
