"""A store's certificate authority.

Its key is derived from the store's root, so it is stored nowhere, and its certificate is the only state.
"""

import datetime
import ipaddress
from collections.abc import Sequence
from typing import cast

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gdpruler.keyring import Keyring, derive

P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
CA_LIFETIME = datetime.timedelta(days=7300)
CLIENT_LIFETIME = datetime.timedelta(days=3650)
CLOCK_SKEW = datetime.timedelta(minutes=5)


class CertificateAuthority:
    def __init__(self, keyring: Keyring, certificate: str | None = None) -> None:
        """Makes a new certificate unless the one given is for this keyring's key."""
        secret = int.from_bytes(derive(keyring.root, b"ca/" + keyring.store.encode()))
        self._key = ec.derive_private_key(secret % (P256_ORDER - 1) + 1, ec.SECP256R1())
        self._name = _name(f"gdpruler store {keyring.id}")
        self.certificate = certificate if certificate and self._signed(certificate) else self._self_signed()

    def for_server(self, public_key: str, names: Sequence[str], lifetime: datetime.timedelta) -> str:
        """Enforcers show it to their clients, and to each other."""
        return self._issue(
            _name(names[0]),
            _public_key(public_key),
            lifetime,
            x509.SubjectAlternativeName([_general_name(name) for name in names]),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]),
        )

    def for_client(self, public_key: str, name: str, issued: str | None = None) -> str:
        """Only carries the key into a TLS handshake: the policy in force decides whose key it is."""
        key = _public_key(public_key)
        if (
            issued
            and self._signed(issued)
            and x509.load_pem_x509_certificate(issued.encode()).public_key() == key
        ):
            return issued
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
        return self._issue(_name(name), key, CLIENT_LIFETIME, usage)

    def _signed(self, pem: str) -> bool:
        try:
            certificate = x509.load_pem_x509_certificate(pem.encode())
            self._key.public_key().verify(
                certificate.signature, certificate.tbs_certificate_bytes, ec.ECDSA(hashes.SHA256())
            )
        except (ValueError, InvalidSignature):
            return False
        return certificate.not_valid_after_utc - datetime.datetime.now(datetime.UTC) > CLIENT_LIFETIME / 10

    def _self_signed(self) -> str:
        return self._issue(self._name, self._key.public_key(), CA_LIFETIME, authority=True)

    def _issue(
        self,
        subject: x509.Name,
        key: CertificatePublicKeyTypes,
        lifetime: datetime.timedelta,
        *extensions: x509.ExtensionType,
        authority: bool = False,
    ) -> str:
        now = datetime.datetime.now(datetime.UTC)
        usage = x509.KeyUsage(
            digital_signature=True,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=authority,
            crl_sign=authority,
            encipher_only=False,
            decipher_only=False,
        )
        builder = (
            x509.CertificateBuilder(
                self._name, subject, key, x509.random_serial_number(), now - CLOCK_SKEW, now + lifetime
            )
            .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), False)
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=False)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name[:64])])


def _public_key(pem: str) -> CertificatePublicKeyTypes:
    return cast(CertificatePublicKeyTypes, serialization.load_pem_public_key(pem.encode()))


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
