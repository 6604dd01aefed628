"""Ids that are spelt differently, and may or do mean the same person."""

import unicodedata

from gdpruler.resources.formats import canonical, format_of


def folded(owner: bytes) -> bytes:
    """Equal for ids that differ only by case, surrounding space, Unicode form or leading zeros."""
    if not owner.isascii():
        text = unicodedata.normalize("NFKC", owner.decode(errors="surrogateescape"))
        owner = unicodedata.normalize("NFKC", text.casefold()).strip().encode(errors="surrogateescape")
    return owner.strip().lower().lstrip(b"0") or b"0"


def likely_spellings(owner: bytes) -> set[bytes]:
    """Guesses at similar ids, for where only their pseudonyms are known."""
    text = owner.decode(errors="surrogateescape").strip()
    cases = (text, text.lower(), text.upper(), text.capitalize())
    forms = {unicodedata.normalize(form, each) for form in ("NFC", "NFD") for each in cases}
    return {folded(owner), *(form.encode(errors="surrogateescape") for form in forms if form)}


def canonical_id(owner: bytes) -> bytes:
    """Return the id's canonical form under the format that it fits, or the id itself if it fits none."""
    format_ = format_of(owner)
    if format_ is None:
        return owner
    return canonical(owner, format_) or owner


def other_form(owner: bytes) -> tuple[str, bytes] | None:  # SHIM
    """The id's format and its canonical form, unless it has none or is that already."""
    format_ = format_of(owner)
    form = format_ and canonical(owner, format_)
    return (format_, form) if format_ and form and form != owner else None
