"""Erasure receipts: a JSON object with a `signature` that anyone with the public key can check."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from gdpruler.audit.notes import NoteVerifier, Signer, open_note
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring

# No checkpoint or segment header starts like this, so a signature on one is never valid for another.
TITLE = "gdpruler receipt 1"


def _text(body: Mapping[str, Any]) -> str:
    document = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return f"{TITLE}\n{document}\n"


def _unsigned(receipt: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in receipt.items() if name != "signature"}


def owner_hash(receipt_id: str, owner: bytes) -> str:
    """Return what stands for the owner in a receipt. Only one who knows the id can match it."""
    return hashlib.sha256(receipt_id.encode() + owner).hexdigest()


def sign_receipt(keyring: Keyring, body: Mapping[str, Any]) -> dict[str, Any]:
    """Return the body with its signature. The same body always gives the same receipt."""
    unsigned = _unsigned(body)
    line = Signer(keyring).signature_line(_text(unsigned))
    return {**unsigned, "signature": line.removeprefix("— ")}


def verify_receipt(
    receipt: object, key: str | bytes | NoteVerifier, owner: bytes | None = None
) -> dict[str, Any]:
    """Return what the receipt states, if it is genuine and, where an owner is given, for that owner."""
    if not isinstance(receipt, Mapping) or not isinstance(receipt.get("signature"), str):
        raise IntegrityError("receipt: it is not a JSON object with a signature")
    body = _unsigned(receipt)
    try:
        text = _text(body)
        note = f"{text}\n— {receipt['signature']}\n".encode(errors="replace")
        if open_note(note, key) != text:
            raise IntegrityError("its signature does not match its text")
    except IntegrityError as error:
        raise IntegrityError(f"receipt: {error}") from None
    if owner is not None and body.get("ownerSha256") != owner_hash(body.get("id", ""), owner):
        raise IntegrityError("receipt: it is genuine, but for another owner")
    return body
