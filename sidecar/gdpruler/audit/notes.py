"""Signed notes (c2sp.org/signed-note) with Ed25519: the form of checkpoints, segment headers and receipts."""

import base64
import hashlib
import re
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.errors import GdprulerError, IntegrityError
from gdpruler.keyring import Keyring

# The byte that names the algorithm in a key.
ED25519 = b"\x01"
PUBLIC_KEY_BYTES = 32
KEY_ID_BYTES = 4
MOST_SIGNATURES = 100
CONTROL = re.compile("[\x00-\x09\x0b-\x1f]")


def encode(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def decode(text: str) -> bytes:
    """Decode base64 strictly, so that no two texts stand for the same bytes."""
    raw = base64.b64decode(text, validate=True)
    if encode(raw) != text:
        raise ValueError("not canonical base64")
    return raw


@dataclass(frozen=True)
class NoteVerifier:
    """A public key with its name. As text it is one line, name+id+key."""

    name: str
    public: bytes

    @classmethod
    def parse(cls, key: str | bytes) -> "NoteVerifier":
        try:
            text = key if isinstance(key, str) else key.decode()
            name, key_id, encoded = text.strip().split("+", 2)
            raw = decode(encoded)
            verifier = cls(name, raw[1:])
            is_ed25519 = raw.startswith(ED25519) and len(verifier.public) == PUBLIC_KEY_BYTES
            if is_ed25519 and verifier.id.hex() == key_id:
                return verifier
        except ValueError:
            pass
        raise GdprulerError("not an audit public key: expected one line, name+id+key, as in keys/audit.pub")

    @property
    def id(self) -> bytes:
        return hashlib.sha256(self.name.encode() + b"\n" + ED25519 + self.public).digest()[:KEY_ID_BYTES]

    def __str__(self) -> str:
        return f"{self.name}+{self.id.hex()}+{encode(ED25519 + self.public)}"


def as_verifier(key: str | bytes | NoteVerifier) -> NoteVerifier:
    return key if isinstance(key, NoteVerifier) else NoteVerifier.parse(key)


class Signer:
    def __init__(self, keyring: Keyring) -> None:
        self._private = keyring.signing_key()
        public = self._private.public_key().public_bytes_raw()
        self.verifier = NoteVerifier(f"gdpruler.io/{quote(keyring.store)}", public)

    def signature_line(self, text: str) -> str:
        if not text.endswith("\n") or CONTROL.search(text):
            raise ValueError("a note ends with a newline and holds no other control character")
        signature = self._private.sign(text.encode())
        return f"— {self.verifier.name} {encode(self.verifier.id + signature)}"

    def sign(self, text: str) -> bytes:
        return f"{text}\n{self.signature_line(text)}\n".encode()


def verifier_key(keyring: Keyring) -> str:
    """Return the content of audit.pub."""
    return str(Signer(keyring).verifier)


def sign_note(keyring: Keyring, text: str) -> bytes:
    return Signer(keyring).sign(text)


class _NoteSignature(NamedTuple):
    key_name: str
    key_id: bytes
    signature: bytes


def open_note(note: bytes, key: str | bytes | NoteVerifier) -> str:
    """Return the note's text if `key` signed it. Other signatures, such as a witness's, are passed over."""
    verifier = as_verifier(key)
    try:
        text, signatures = _split(note)
    except ValueError:
        raise IntegrityError("it is not a signed note") from None
    by_key = [each for each in signatures if each.key_name == verifier.name and each.key_id == verifier.id]
    if not by_key:
        raise IntegrityError("it is not signed by this key")
    public_key = Ed25519PublicKey.from_public_bytes(verifier.public)
    try:
        for each in by_key:
            public_key.verify(each.signature, text.encode())
    except InvalidSignature:
        raise IntegrityError("its signature does not match its text") from None
    return text


def _split(note: bytes) -> tuple[str, list[_NoteSignature]]:
    """Return a note's text and its signatures, or raise ValueError."""
    whole = note.decode()
    text, blank_line, block = whole.rpartition("\n\n")
    if not blank_line or not block.endswith("\n") or CONTROL.search(whole):
        raise ValueError("not a text and a block of signatures")
    lines = block.removesuffix("\n").split("\n")
    if len(lines) > MOST_SIGNATURES:
        raise ValueError("too many signatures")
    return text + "\n", [_parse_signature(line) for line in lines]


def _parse_signature(line: str) -> _NoteSignature:
    dash, key_name, encoded = line.split(" ")
    if dash != "—":
        raise ValueError("not a signature line")
    raw = decode(encoded)
    return _NoteSignature(key_name, raw[:KEY_ID_BYTES], raw[KEY_ID_BYTES:])
