"""Reading AMD's certificates and revocation lists, and the extensions of a VCEK or VLEK."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.utils import CryptographyDeprecationWarning

from gdpruler.attestation.checks import Refused

AMD_OID = "1.3.6.1.4.1.3704.1"
PRODUCT, HARDWARE_ID, CLOUD_PROVIDER = "2", "4", "5"
TCB_EXTENSIONS = {"bootloader": "3.1", "tee": "3.2", "snp": "3.3", "microcode": "3.8", "fmc": "3.9"}
INTEGER, OCTET_STRING, IA5_STRING = 0x02, 0x04, 0x16

_PEM = b"-----BEGIN"
_MALFORMED = (
    ValueError,
    TypeError,
    KeyError,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    UnsupportedAlgorithm,
)


@contextmanager
def _reading(check: str, expected: str) -> Iterator[None]:
    with warnings.catch_warnings():
        # Every VCEK and VLEK has serial number 0, which RFC 5280 forbids.
        warnings.simplefilter("ignore", CryptographyDeprecationWarning)
        try:
            yield
        except _MALFORMED:
            raise Refused(check, expected, "bytes that do not parse as that") from None


def load_certificates(content: bytes, what: str) -> list[x509.Certificate]:
    """Any number in PEM, or one in DER."""
    if not content:
        raise Refused("certificates", what, "none")
    with _reading("certificates", f"{what} in PEM or DER"):
        if _PEM in content:
            certificates = x509.load_pem_x509_certificates(content)
        else:
            certificates = [x509.load_der_x509_certificate(content)]
        for certificate in certificates:
            # These parse on first use, and should fail here if they fail.
            _ = certificate.subject, certificate.issuer, certificate.extensions, certificate.public_key()
        return certificates


def load_leaf(content: bytes) -> x509.Certificate:
    return load_certificates(content, "a VCEK or VLEK certificate")[0]


def as_pem(content: bytes) -> bytes:
    return b"".join(each.public_bytes(Encoding.PEM) for each in load_certificates(content, "a certificate"))


def load_crl(content: bytes) -> x509.CertificateRevocationList:
    with _reading("revocation", "a revocation list in PEM or DER"):
        crl = x509.load_pem_x509_crl(content) if _PEM in content else x509.load_der_x509_crl(content)
        _ = crl.issuer
        return crl


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(SHA256()).hex()


def common_name(name: x509.Name) -> str:
    return ",".join(str(part.value) for part in name.get_attributes_for_oid(x509.NameOID.COMMON_NAME))


def extension(leaf: x509.Certificate, suffix: str) -> bytes | None:
    for candidate in leaf.extensions:
        if candidate.oid.dotted_string == f"{AMD_OID}.{suffix}":
            return bytes(candidate.value.public_bytes())
    return None


def _content(value: bytes | None, tag: int) -> bytes | None:
    """The content of a DER value of fewer than 128 bytes, which all of AMD's are."""
    if value is None or len(value) < 2 or value[0] != tag or value[1] != len(value) - 2:
        return None
    return value[2:]


def text_extension(leaf: x509.Certificate, suffix: str) -> str | None:
    content = _content(extension(leaf, suffix), IA5_STRING)
    return None if content is None else content.decode("ascii", "replace")


def tcb_component(leaf: x509.Certificate, component: str) -> int | None:
    content = _content(extension(leaf, TCB_EXTENSIONS[component]), INTEGER)
    return int.from_bytes(content, "big") if content else None


def hardware_id(leaf: x509.Certificate) -> bytes | None:
    """AMD writes it bare. Its length tells that from an OCTET STRING, whatever its first bytes are."""
    value = extension(leaf, HARDWARE_ID)
    return value if value is None or len(value) in (8, 64) else _content(value, OCTET_STRING) or value
