"""Ids that are spelt differently, and may or do mean the same person.

Ids with the same *canonical* form are one person wherever a DataPolicy gives ids a format. Ids with the same
*folded* form only look alike. They are never treated as one, but staff are told of them.
"""

import unicodedata

from gdpruler.resources.formats import format_of, normalized


def canonical_id(owner: bytes) -> bytes:
    """Return the id's canonical form under the format that it fits, or the id itself if it fits none."""
    format_ = format_of(owner)
    return owner if format_ is None else normalized(owner, format_)


def folded(owner: bytes) -> bytes:
    """Return a form that is equal for ids that differ by case, outer space, Unicode form or leading zeros."""
    if not owner.isascii():
        text = unicodedata.normalize("NFKC", owner.decode(errors="surrogateescape"))
        text = unicodedata.normalize("NFKC", text.casefold())
        owner = text.strip().encode(errors="surrogateescape")
    return owner.strip().lower().lstrip(b"0") or b"0"


def plainer_spellings(owner: bytes) -> set[bytes]:
    """Return what the id is without its likely typos. Most ids have no such form."""
    return {folded(owner), owner.strip()} - {owner, b""}


def likely_spellings(owner: bytes) -> set[bytes]:
    """Return guesses at similar ids, for where only their pseudonyms are known."""
    guesses = {folded(owner)}
    text = owner.decode(errors="surrogateescape").strip()
    if text:
        for variant in (text, text.lower(), text.upper(), text.capitalize()):
            guesses.add(unicodedata.normalize("NFC", variant).encode(errors="surrogateescape"))
            guesses.add(unicodedata.normalize("NFD", variant).encode(errors="surrogateescape"))
    return guesses
