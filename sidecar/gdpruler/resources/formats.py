"""The shapes that an owner's id may be declared to have, and the canonical form of each."""

import re
from typing import Final, Literal

Format = Literal["int", "uuid", "email"]

_LOCAL_PART: Final = rb"[A-Za-z0-9.!#$%&'*+/=?^_`|~\x80-\xff-]{1,64}"
# The last label has no hyphen, so that an address can be followed by one.
_DOMAIN: Final = (
    rb"(?:[A-Za-z0-9\x80-\xff-]{1,63}\.){0,8}(?:xn--)?[A-Za-z\x80-\xff][A-Za-z0-9\x80-\xff]{1,62}"
)
# Key patterns include these and count their own groups, so none may have a capturing group.
SHAPES: Final[dict[str, bytes]] = {
    "int": rb"[0-9]{1,64}",
    "uuid": rb"[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}",
    "email": _LOCAL_PART + b"@" + _DOMAIN,
}
_FITS: Final = {name: re.compile(shape).fullmatch for name, shape in SHAPES.items()}


def canonical(spelling: bytes, format_: str) -> bytes | None:
    """Return an id's canonical form, or None if it does not have the format's shape."""
    return normalized(spelling, format_) if _FITS[format_](spelling) else None


def normalized(spelling: bytes, format_: str) -> bytes:
    """Return the canonical form of an id that is known to have the format's shape."""
    if format_ == "int":
        return spelling.lstrip(b"0") or b"0"
    if spelling.isascii():
        return spelling.lower()
    return spelling.decode(errors="surrogateescape").lower().encode(errors="surrogateescape")


def format_of(spelling: bytes) -> str | None:
    """Return the format whose shape an id has. No id has two of the shapes."""
    for name, fits in _FITS.items():
        if fits(spelling):
            return name
    return None
