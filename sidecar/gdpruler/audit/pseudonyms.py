"""The pseudonyms under which the log knows keys."""

from array import array

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from gdpruler.audit.entries import DIGEST_BYTES, KEY_BYTES, NO_KEY
from gdpruler.keyring import Keyring, derive


class KeyPseudonyms:
    """Turns name digests into pseudonyms. The engine knows the digests, but cannot link them to the log."""

    def __init__(self, keyring: Keyring) -> None:
        # Each block is a keyed hash already, so ECB is one call that applies a PRF to all of them.
        key = derive(keyring.key("pseudonyms"), b"audit/keys")
        self._cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
        self.no_key = self.column([NO_KEY])

    def column(self, digests: list[bytes]) -> bytes:
        """Return the digests' pseudonyms, joined."""
        joined = b"".join(digests)
        if len(joined) != DIGEST_BYTES * len(digests):
            raise ValueError(f"a name digest has {DIGEST_BYTES} bytes")
        # A pseudonym is the first half of its block.
        halves = array("Q", self._cipher.update(joined))
        return halves[::2].tobytes()

    def of(self, digests: list[bytes]) -> list[bytes]:
        column = self.column(digests)
        return [column[start : start + KEY_BYTES] for start in range(0, len(column), KEY_BYTES)]
