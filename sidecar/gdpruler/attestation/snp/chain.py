"""The path from a pinned root through an ASK or ASVK to the key that signed a report."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.hashes import SHA384

from gdpruler.attestation.checks import Checks, Refused
from gdpruler.attestation.snp.certificates import common_name, fingerprint, load_certificates, load_crl

# SHA-256 of each root certificate in DER, and the product line that it vouches for.
AMD_ROOTS = {
    "69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd": "Milan",
    "4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1": "Genoa",
    "1f084161a44bb6d93778a904877d4819cafa5d05ef4193b2ded9dd9c73dd3f6a": "Turin",
}
CLOCK_SLACK = timedelta(minutes=5)
AMD_PADDING = padding.PSS(padding.MGF1(SHA384()), salt_length=48)


@dataclass(frozen=True)
class Chain:
    product: str
    root: x509.Certificate
    intermediate: x509.Certificate
    leaf: x509.Certificate

    @property
    def signer(self) -> str:
        return "vlek" if common_name(self.intermediate.subject).startswith("SEV-VLEK") else "vcek"


def verify_chain(
    leaf: x509.Certificate, offered: bytes, roots: Mapping[str, str], at: datetime, checks: Checks
) -> Chain:
    certificates = load_certificates(offered, "the intermediate and root certificates")
    intermediate = _issuer_of(leaf, certificates)
    root = _issuer_of(intermediate, certificates)
    checks.require(
        "root",
        fingerprint(root) in roots,
        f"the pinned root of {' or '.join(roots.values())}",
        f"{common_name(root.subject)} with SHA-256 {fingerprint(root)}",
    )
    checks.require("chain", intermediate != root, "an intermediate between leaf and root", "none")
    for child, parent in ((intermediate, root), (leaf, intermediate)):
        checks.require(
            "chain",
            _is_issued_by(child, parent),
            f"an RSA-PSS signature by {common_name(parent.subject)} on {common_name(child.subject)}",
            "one that does not verify",
        )
    for certificate in (root, intermediate, leaf):
        first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        checks.require(
            "validity",
            first - CLOCK_SLACK <= at <= last + CLOCK_SLACK,
            f"{common_name(certificate.subject)} to be valid at {_instant(at)}",
            f"it valid from {_instant(first)} to {_instant(last)}",
        )
    return Chain(roots[fingerprint(root)], root, intermediate, leaf)


def verify_issuers(offered: bytes, roots: Mapping[str, str]) -> None:
    """For a chain whose leaf is not known yet: a pinned root, and an intermediate that it signed."""
    certificates = load_certificates(offered, "the intermediate and root certificates")
    pinned = [certificate for certificate in certificates if fingerprint(certificate) in roots]
    if not any(child != root and _is_issued_by(child, root) for root in pinned for child in certificates):
        raise Refused("root", "a pinned root and its intermediate", "other certificates")


def verify_current(chain: Chain, offered: bytes, at: datetime) -> x509.CertificateRevocationList:
    crl = load_crl(offered)
    if crl.issuer != chain.root.subject or not _is_signed_by(
        chain.root, crl.signature, crl.tbs_certlist_bytes
    ):
        raise Refused("revocation", f"a list signed by {common_name(chain.root.subject)}", "one that is not")
    first, last = crl.last_update_utc, crl.next_update_utc
    if last is None or not first - CLOCK_SLACK <= at <= last + CLOCK_SLACK:
        span = f"{_instant(first)} to {_instant(last) if last else 'no stated end'}"
        raise Refused("revocation", f"a list that is current at {_instant(at)}", f"one for {span}")
    return crl


def verify_not_revoked(chain: Chain, offered: bytes, at: datetime, checks: Checks) -> None:
    """Only the intermediate can be listed: all leaves share serial 0, and TCB floors retire them."""
    if not offered:
        checks.cannot("revocation", f"a current revocation list for {chain.product}")
        return
    serial = chain.intermediate.serial_number
    checks.require(
        "revocation",
        verify_current(chain, offered, at).get_revoked_certificate_by_serial_number(serial) is None,
        f"{common_name(chain.intermediate.subject)} not to be revoked",
        f"its serial {serial:#x} on the list",
    )


def _issuer_of(child: x509.Certificate, certificates: list[x509.Certificate]) -> x509.Certificate:
    named = [candidate for candidate in certificates if candidate.subject == child.issuer]
    if not named:
        names = ", ".join(common_name(certificate.subject) for certificate in certificates)
        raise Refused("chain", f"the certificate of {common_name(child.issuer)}", names)
    # A reissued intermediate keeps its name, so a bundle may hold two.
    return next((candidate for candidate in named if _is_issued_by(child, candidate)), named[0])


def _is_issued_by(child: x509.Certificate, parent: x509.Certificate) -> bool:
    try:
        # This compares the stated algorithms, inside and outside the signed part.
        child.verify_directly_issued_by(parent)
    except (InvalidSignature, UnsupportedAlgorithm, ValueError, TypeError):
        return False
    return _is_signed_by(parent, child.signature, child.tbs_certificate_bytes)


def _is_signed_by(issuer: x509.Certificate, signature: bytes, signed: bytes) -> bool:
    key = issuer.public_key()
    if not isinstance(key, rsa.RSAPublicKey):
        return False
    try:
        key.verify(signature, signed, AMD_PADDING, SHA384())
    except InvalidSignature:
        return False
    return True


def _instant(time: datetime) -> str:
    return time.isoformat(timespec="seconds").replace("+00:00", "Z")
