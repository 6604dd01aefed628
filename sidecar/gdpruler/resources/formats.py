"""The shapes that an owner's id may be declared to have, and the canonical form of each."""

import re
from typing import Literal

Format = Literal["int", "uuid", "email"]

_LOCAL_PART = rb"[A-Za-z0-9.!#$%&'*+/=?^_`|~\x80-\xff-]{1,64}"
# The last label has no hyphen, so that an address can be followed by one.
_DOMAIN = rb"(?:[A-Za-z0-9\x80-\xff-]{1,63}\.){0,8}(?:xn--)?[A-Za-z\x80-\xff][A-Za-z0-9\x80-\xff]{1,62}"
SHAPES: dict[str, bytes] = {
    "int": rb"[0-9]{1,64}",
    "uuid": rb"[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}",
    "email": _LOCAL_PART + b"@" + _DOMAIN,
}
_FITS = {name: re.compile(shape).fullmatch for name, shape in SHAPES.items()}


def canonical(spelling: bytes, format_: str) -> bytes | None:
    """None if it has another shape."""
    if not _FITS[format_](spelling):
        return None
    if format_ == "int":
        return spelling.lstrip(b"0") or b"0"
    if spelling.isascii():
        return spelling.lower()
    return spelling.decode(errors="surrogateescape").lower().encode(errors="surrogateescape")


def format_of(spelling: bytes) -> str | None:
    """No id has two of the shapes."""
    return next((name for name, fits in _FITS.items() if fits(spelling)), None)
