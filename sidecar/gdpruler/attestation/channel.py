"""An ordered, authenticated and encrypted channel, once both ends share a secret."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.attestation.checks import Refused

NONCE_BYTES = 12


class Channel:
    """Each direction has its own key and counter, so no message can be replayed, dropped or reflected."""

    def __init__(self, sending_key: bytes, receiving_key: bytes) -> None:
        self._sending = AESGCM(sending_key)
        self._receiving = AESGCM(receiving_key)
        self._sent = 0
        self._received = 0

    def seal(self, message: bytes) -> bytes:
        self._sent += 1
        return self._sending.encrypt(self._sent.to_bytes(NONCE_BYTES), message, None)

    def open(self, sealed: bytes) -> bytes:
        try:
            message = self._receiving.decrypt((self._received + 1).to_bytes(NONCE_BYTES), sealed, None)
        except InvalidTag:
            raise Refused(
                "channel", "the next message of this session", "a changed or replayed one"
            ) from None
        self._received += 1
        return message
