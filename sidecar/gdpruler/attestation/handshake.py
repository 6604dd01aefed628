"""How an enforcer and the operator come to trust each other. No I/O; tests/models/ has its model.

    enforcer -> operator   hello:      store, a fresh X25519 key
    operator -> enforcer   challenge:  a nonce, a fresh X25519 key, an Ed25519 signature over all so far
    enforcer -> operator   proof:      evidence over all so far and a statement, and its token; encrypted

This is signed ephemeral Diffie-Hellman as in SIGMA, with hardware evidence as the enforcer's signature.
"""

import json
import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from gdpruler.attestation.binding import bind, canonical
from gdpruler.attestation.channel import Channel
from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.keyring import derive

FORMAT = 1
NONCE_BYTES = 32
NONCE_SECONDS = 60
LARGEST_MESSAGE = 1 << 20

_STORE = re.compile(r"[a-z0-9./-]{1,320}")


@dataclass(frozen=True)
class Applicant:
    """An enforcer that finished the handshake. Its evidence and its token are still to be verified."""

    store: str
    statement: Mapping[str, str]
    token: str = field(repr=False)
    evidence: Evidence = field(repr=False)
    report_data: bytes
    channel: Channel


class EnforcerHandshake:
    def __init__(
        self, store: str, operator_key: Ed25519PublicKey | bytes, statement: Mapping[str, str]
    ) -> None:
        if isinstance(operator_key, bytes):
            operator_key = Ed25519PublicKey.from_public_bytes(operator_key)
        self._operator_key = operator_key
        self._statement = dict(statement)
        key = X25519PrivateKey.generate()
        self._key: X25519PrivateKey | None = key
        self._hello = canonical({"format": FORMAT, "store": store, "key": _public(key).hex()})
        self._channel: Channel | None = None

    def hello(self) -> bytes:
        return self._hello

    def answer(self, challenge: bytes) -> bytes:
        """Authenticates the operator, and returns the report data to get evidence for."""
        key, self._key = self._key, None
        if key is None:
            raise Refused("handshake", "one challenge", "a second")
        message = _parse(challenge)
        nonce, theirs = _bytes(message, "nonce", NONCE_BYTES), _bytes(message, "key", 32)
        transcript = _transcript(self._hello, self._operator_key, nonce, theirs)
        try:
            self._operator_key.verify(_bytes(message, "signature", 64), transcript)
        except InvalidSignature:
            raise Refused("operator", "the operator's signature on this handshake", "another") from None
        to_operator, to_enforcer = _session_keys(key, theirs, transcript)
        self._channel = Channel(to_operator, to_enforcer)
        return _report_data(transcript, self._statement)

    def prove(self, evidence: Evidence, token: str) -> tuple[bytes, Channel]:
        channel, self._channel = self._channel, None
        if channel is None:
            raise Refused("handshake", "an answered challenge", "none")
        proof = {
            "format": FORMAT,
            "statement": self._statement,
            "evidence": evidence.to_json(),
            "token": token,
        }
        return channel.seal(canonical(proof)), channel


@dataclass(frozen=True)
class _Challenged:
    transcript: bytes
    channel: Channel
    deadline: float


class OperatorHandshake:
    """One for each connection."""

    def __init__(self, identity: Ed25519PrivateKey, clock: Callable[[], float] = time.monotonic) -> None:
        self.store = ""
        self._identity = identity
        self._clock = clock
        self._challenged: _Challenged | None = None

    def challenge(self, hello: bytes) -> bytes:
        if self.store:
            raise Refused("handshake", "one hello", "a second")
        message = _parse(hello)
        store = message.get("store")
        if not isinstance(store, str) or not _STORE.fullmatch(store):
            raise Refused("handshake", "a store's namespace and name", "something else")
        key, nonce = X25519PrivateKey.generate(), os.urandom(NONCE_BYTES)
        transcript = _transcript(hello, self._identity.public_key(), nonce, _public(key))
        to_operator, to_enforcer = _session_keys(key, _bytes(message, "key", 32), transcript)
        self.store = store
        self._challenged = _Challenged(
            transcript, Channel(to_enforcer, to_operator), self._clock() + NONCE_SECONDS
        )
        signature = self._identity.sign(transcript)
        return canonical(
            {"format": FORMAT, "nonce": nonce.hex(), "key": _public(key).hex(), "signature": signature.hex()}
        )

    def accept(self, proof: bytes) -> Applicant:
        # The nonce is spent by any attempt, a failed one too.
        challenged, self._challenged = self._challenged, None
        if challenged is None:
            raise Refused("nonce", "an unused nonce", "one that was used or never issued")
        if self._clock() > challenged.deadline:
            raise Refused("nonce", f"a proof within {NONCE_SECONDS} s", "a later one")
        try:
            opened = challenged.channel.open(proof)
        except Refused:
            raise Refused(
                "nonce", "a proof for this connection's nonce", "a replayed or changed one"
            ) from None
        message = _parse(opened)
        statement, token = message.get("statement"), message.get("token")
        if not isinstance(statement, dict) or not all(isinstance(text, str) for text in statement.values()):
            raise Refused("handshake", "a statement of strings", "something else")
        if not isinstance(token, str):
            raise Refused("handshake", "a token", "none")
        evidence = Evidence.from_json(message.get("evidence"))
        report_data = _report_data(challenged.transcript, statement)
        return Applicant(self.store, statement, token, evidence, report_data, challenged.channel)


def _public(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


def _transcript(hello: bytes, identity: Ed25519PublicKey, nonce: bytes, operator_share: bytes) -> bytes:
    return bind("handshake", hello, identity.public_bytes_raw(), nonce, operator_share)


def _report_data(transcript: bytes, statement: Mapping[str, str]) -> bytes:
    return bind("enforcer-evidence", transcript, canonical(statement))


def _session_keys(ours: X25519PrivateKey, theirs: bytes, transcript: bytes) -> tuple[bytes, bytes]:
    try:
        secret = ours.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError:
        raise Refused("handshake", "a usable X25519 key", "a point of low order") from None
    return derive(secret, b"to-operator/" + transcript), derive(secret, b"to-enforcer/" + transcript)


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > LARGEST_MESSAGE:
        raise Refused("handshake", f"at most {LARGEST_MESSAGE} bytes", len(content))
    try:
        message = json.loads(content)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise Refused("handshake", "a JSON object", "something else")
    if message.get("format") != FORMAT:
        raise Refused("handshake", f"format {FORMAT}", message.get("format"))
    return message


def _bytes(message: Mapping[str, Any], name: str, size: int) -> bytes:
    try:
        value = bytes.fromhex(message[name])
    except (KeyError, TypeError, ValueError):
        value = b""
    if len(value) != size:
        raise Refused("handshake", f"{size} bytes of hex in {name}", "something else")
    return value
