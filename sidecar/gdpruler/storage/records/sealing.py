"""AES-256-GCM around a record or a part. docs/reference/formats.md gives the format.

A blob starts with 24 bytes in the clear: format, mode, key generation, the salt of the run that sealed
it, and its version. The first 16 select the subkey. The last 12 are the nonce, which cannot repeat under
one subkey because versions only rise within a run, and every run draws a new salt.
"""

import os
import struct
from typing import Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring, derive

FORMAT: Final = 1
# A record with co-owners or an age. An earlier release takes it for damaged, and so leaves it alone.
SECOND_FORMAT: Final = 2
ENCRYPTED: Final = 0
CLEAR_VALUE: Final = 1
PREFIX_BYTES: Final = 16
NONCE_AT: Final = 12
HEAD_BYTES: Final = 24
TAG_BYTES: Final = 16
# Far inside what one GCM key may safely seal.
SEALS_PER_SUBKEY: Final = 1 << 28
_LENGTH_BYTES: Final = 4  # of the sealed metadata, before a value in the clear
_PREFIX: Final = struct.Struct(">BBH12s")
_HEAD: Final = struct.Struct(">16sQ")
_pack_head: Final = _HEAD.pack
_pack_version: Final = struct.Struct(">Q").pack
_CACHED_SUBKEYS: Final = 4096
_SALVAGED_BYTES: Final = 1 << 16


def damaged() -> IntegrityError:
    return IntegrityError("the stored record is not the one that was written; overwrite or delete it")


def version_of(blob: bytes) -> int:
    return int.from_bytes(blob[PREFIX_BYTES:HEAD_BYTES])


def has_clear_value(blob: bytes) -> bool:
    return blob[1] == CLEAR_VALUE


class Sealer:
    def __init__(self, keyring: Keyring) -> None:
        self._ciphers: dict[bytes, AESGCM] = {}
        self.use(keyring)

    def use(self, keyring: Keyring) -> None:
        """Seal from now on under the keyring's current generation, with a new subkey."""
        self.keyring = keyring
        self.generation = keyring.current
        self.seals = 0
        self._ciphers.clear()
        salt = os.urandom(12)
        self._prefix = _PREFIX.pack(FORMAT, ENCRYPTED, self.generation, salt)
        self._clear_prefix = _PREFIX.pack(FORMAT, CLEAR_VALUE, self.generation, salt)
        self._second_prefix = _PREFIX.pack(SECOND_FORMAT, ENCRYPTED, self.generation, salt)
        self._encrypt = self._cipher(self._prefix).encrypt

    def seal(self, address: bytes, version: int, content: bytes) -> bytes:
        """Return the blob for one key of the engine. No version may be used twice."""
        self.seals += 1
        head: bytes = _pack_head(self._prefix, version)
        return head + self._encrypt(head[NONCE_AT:], content, address)

    def seal_in_second_format(self, address: bytes, version: int, content: bytes) -> bytes:
        """Return the blob for a record with co-owners or an age."""
        self.seals += 1
        head: bytes = _pack_head(self._second_prefix, version)
        return head + self._cipher(self._second_prefix).encrypt(head[NONCE_AT:], content, address)

    def seal_with_clear_value(self, address: bytes, version: int, metadata: bytes, value: bytes) -> bytes:
        """Return a blob in which the value is readable, but still authenticated."""
        self.seals += 1
        head: bytes = _pack_head(self._clear_prefix, version)
        sealed = self._cipher(self._clear_prefix).encrypt(head[NONCE_AT:], metadata, address + value)
        return b"".join((head, len(sealed).to_bytes(_LENGTH_BYTES), sealed, value))

    def with_value_encrypted(self, address: bytes, blob: bytes) -> bytes:
        """Return a blob of the same version and key generation in which nothing is readable."""
        if len(blob) < HEAD_BYTES or not has_clear_value(blob):
            return blob
        try:
            content = self.open(address, blob)
        except IntegrityError:
            return blob[:HEAD_BYTES]  # it stays damaged, and has no value left
        _, _, generation, _ = _PREFIX.unpack_from(blob)
        # The version has been a nonce before, so it needs a subkey of its own.
        prefix = _PREFIX.pack(FORMAT, ENCRYPTED, generation, os.urandom(12))
        head: bytes = _pack_head(prefix, version_of(blob))
        return head + AESGCM(self._subkey(prefix)).encrypt(head[NONCE_AT:], content, address)

    def open(self, address: bytes, blob: bytes) -> bytes:
        """Check a blob and return its content. For a record, that is its metadata and then its value."""
        cipher = self._cipher(blob[:PREFIX_BYTES])
        nonce = blob[NONCE_AT:HEAD_BYTES]
        try:
            if blob[1] == ENCRYPTED:
                return cipher.decrypt(nonce, blob[HEAD_BYTES:], address)
            sealed_at = HEAD_BYTES + _LENGTH_BYTES
            value_at = sealed_at + int.from_bytes(blob[HEAD_BYTES:sealed_at])
            if value_at > len(blob):
                raise damaged()
            value = blob[value_at:]
            return cipher.decrypt(nonce, blob[sealed_at:value_at], address + value) + value
        except (InvalidTag, ValueError):
            raise damaged() from None

    def open_version(self, address: bytes, version: int, blob: bytes | None) -> bytes:
        """Open a blob that must be this very version, so that an older one cannot be put in its place."""
        if blob is None or blob[PREFIX_BYTES:HEAD_BYTES] != _pack_version(version):
            raise damaged()
        return self.open(address, blob)

    def salvage(self, blob: bytes) -> bytes:
        """Decrypt without authenticating. That is fit only for guessing whose damaged record to erase."""
        if len(blob) < HEAD_BYTES + TAG_BYTES:
            raise damaged()
        key = self._subkey(blob[:PREFIX_BYTES])
        decryptor = Cipher(algorithms.AES(key), modes.GCM(blob[NONCE_AT:HEAD_BYTES])).decryptor()
        start = HEAD_BYTES + _LENGTH_BYTES if has_clear_value(blob) else HEAD_BYTES
        return decryptor.update(blob[start : start + _SALVAGED_BYTES])

    def _subkey(self, prefix: bytes) -> bytes:
        if len(prefix) < PREFIX_BYTES:
            raise damaged()
        blob_format, mode, generation, _ = _PREFIX.unpack(prefix)
        key = self.keyring.generations.get(generation)
        if blob_format not in (FORMAT, SECOND_FORMAT) or mode not in (ENCRYPTED, CLEAR_VALUE) or key is None:
            raise damaged()
        return derive(key, b"records/" + prefix)

    def _cipher(self, prefix: bytes) -> AESGCM:
        cipher = self._ciphers.get(prefix)
        if cipher is None:
            if len(self._ciphers) >= _CACHED_SUBKEYS:
                self._ciphers.clear()
            cipher = AESGCM(self._subkey(prefix))
            self._ciphers[prefix] = cipher
        return cipher
