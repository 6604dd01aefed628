"""Signed notes (c2sp.org/signed-note) with Ed25519: the form of checkpoints, segment headers and receipts."""

import base64
import hashlib
import re
from dataclasses import dataclass
from urllib.parse import quote

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.errors import GdprulerError, IntegrityError
from gdpruler.keyring import Keyring

ED25519 = b"\x01"
MOST_SIGNATURES = 100
CONTROL = re.compile("[\x00-\x09\x0b-\x1f]")


def encode(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def decode(text: str) -> bytes:
    """Strict, so that no two texts stand for the same bytes."""
    raw = base64.b64decode(text, validate=True)
    if encode(raw) != text:
        raise ValueError("not canonical base64")
    return raw


@dataclass(frozen=True)
class NoteVerifier:
    name: str
    public: bytes

    @classmethod
    def parse(cls, key: str | bytes) -> "NoteVerifier":
        try:
            name, key_id, encoded = (key if isinstance(key, str) else key.decode()).strip().split("+", 2)
            raw = decode(encoded)
            verifier = cls(name, raw[1:])
            if raw[:1] == ED25519 and len(raw) == 33 and verifier.id.hex() == key_id:
                return verifier
        except ValueError:
            pass
        raise GdprulerError("not an audit public key: expected one line, name+id+key, as in keys/audit.pub")

    @property
    def id(self) -> bytes:
        return hashlib.sha256(self.name.encode() + b"\n" + ED25519 + self.public).digest()[:4]

    def __str__(self) -> str:
        return f"{self.name}+{self.id.hex()}+{encode(ED25519 + self.public)}"


class Signer:
    def __init__(self, keyring: Keyring) -> None:
        self._private = keyring.signing_key()
        public = self._private.public_key().public_bytes_raw()
        self.verifier = NoteVerifier(f"gdpruler.io/{quote(keyring.store)}", public)

    def signature_line(self, text: str) -> str:
        if not text.endswith("\n") or CONTROL.search(text):
            raise ValueError("a note ends with a newline and holds no other control character")
        return f"— {self.verifier.name} {encode(self.verifier.id + self._private.sign(text.encode()))}"

    def sign(self, text: str) -> bytes:
        return f"{text}\n{self.signature_line(text)}\n".encode()


def verifier_key(keyring: Keyring) -> str:
    """The content of audit.pub."""
    return str(Signer(keyring).verifier)


def sign_note(keyring: Keyring, text: str) -> bytes:
    return Signer(keyring).sign(text)


def open_note(note: bytes, key: str | bytes | NoteVerifier) -> str:
    """Returns the text if `key` signed it. Other signatures, such as a witness's, are passed over."""
    verifier = key if isinstance(key, NoteVerifier) else NoteVerifier.parse(key)
    text, signatures = _split(note)
    ours = [raw[4:] for name, raw in signatures if name == verifier.name and raw[:4] == verifier.id]
    if not ours:
        raise IntegrityError("it is not signed by this key")
    try:
        for signature in ours:
            Ed25519PublicKey.from_public_bytes(verifier.public).verify(signature, text.encode())
    except InvalidSignature:
        raise IntegrityError("its signature does not match its text") from None
    return text


def _split(note: bytes) -> tuple[str, list[tuple[str, bytes]]]:
    try:
        whole = note.decode()
        text, blank, block = whole.rpartition("\n\n")
        lines = [line.split(" ") for line in block.split("\n")[:-1]]
        if blank and block.endswith("\n") and not CONTROL.search(whole) and len(lines) <= MOST_SIGNATURES:
            signatures = [(name, decode(signature)) for dash, name, signature in lines if dash == "—"]
            if len(signatures) == len(lines):
                return text + "\n", signatures
    except ValueError:
        pass
    raise IntegrityError("it is not a signed note")
