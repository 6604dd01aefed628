"""One unambiguous digest of several values, for report data and for signatures."""

import hashlib
import json


def bind(purpose: str, *parts: bytes) -> bytes:
    """64 bytes. The purpose keeps evidence that was made for one use from serving another."""
    digest = hashlib.sha512()
    for part in (f"gdpruler/1/{purpose}".encode(), *parts):
        digest.update(len(part).to_bytes(8) + part)
    return digest.digest()


def canonical(document: object) -> bytes:
    return json.dumps(document, sort_keys=True, separators=(",", ":")).encode()
