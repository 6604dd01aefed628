"""Finds a person's terms in the name of a key, and in what a value says.

A term matches in any letter case where no letter or digit stands beside it. It also matches percent-encoded,
and as its MD5, SHA-1 or SHA-256 in hex. A *weak* term is a number or is short, and would match all over by
chance. It must be a whole value or a whole part of a key's name, after a name that suggests a person.
"""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections.abc import Callable
from typing import Final, final
from urllib.parse import unquote

from gdpruler.documents.leaves import Leaves, Trail, names_on
from gdpruler.documents.model import bytes_of
from gdpruler.documents.vocabulary import suggests_person
from gdpruler.policy.field_names import FieldNames

SHORTEST_STRONG_TERM: Final = 6

_DIGESTS: Final = ("md5", "sha1", "sha256")
_is_number: Final = re.compile(r"-?[0-9]+(?:\.[0-9]+)?").fullmatch
_KEY_SEPARATORS: Final = ":/|{}#=._-"
_words_in: Final = re.compile(r"""[^\s:/|,;="'<>()\[\]{}?&#]+""").finditer
_LONGEST_ID: Final = 320
# An address in a URL that is itself in a URL is encoded twice.
_MOST_UNQUOTINGS: Final = 2


def is_weak(term: str) -> bool:
    return len(term) < SHORTEST_STRONG_TERM or _is_number(term) is not None


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold())


def _readings(text: str) -> list[str]:
    """Return the text in one letter case, and what it says if it is percent-encoded."""
    readings = [_folded(text)]
    while "%" in text and len(readings) <= _MOST_UNQUOTINGS:
        text = unquote(text)
        readings.append(_folded(text))
    return readings


def _forms_of(term: str) -> list[str]:
    forms = [_folded(term), _folded(term.replace(" ", "+"))]
    for spelling in (term, term.lower()):
        forms += [
            hashlib.new(name, bytes_of(spelling), usedforsecurity=False).hexdigest() for name in _DIGESTS
        ]
    return forms


@final
class MentionFinder:
    def __init__(self, terms: list[str], is_persons_id: Callable[[str], bool] | None = None) -> None:
        """Take the terms. `is_persons_id` recognises further ids, of which only the pseudonyms are known."""
        self._is_persons_id = is_persons_id
        # Both lead from a form to its term.
        self._strong: dict[str, str] = {}
        self._weak: dict[str, str] = {}
        for term in terms:
            by_form = self._weak if is_weak(term) else self._strong
            for form in _forms_of(term):
                by_form.setdefault(form, term)
        # By length, so that a short text is spared the long forms.
        self._forms = sorted([*self._strong, *self._weak], key=len)

    def in_key(self, name: str) -> str | None:
        """Return a term that the key's name has."""
        for reading in _readings(name):
            for form in self._forms_in(reading):
                if form in self._strong:
                    if _stands_alone(form, reading):
                        return self._strong[form]
                elif _is_persons_part(form, reading, name):
                    return self._weak[form]
        return self._recognised(name, name, is_key=True)

    def in_leaves(self, leaves: Leaves, key: str, secrets: FieldNames) -> str | None:
        """Return a term that the value has outside its secret fields."""
        texts = leaves.texts + leaves.names if leaves.names else leaves.texts
        forms: list[str] = []
        for reading in _readings("\n".join(texts)):
            forms += self._forms_in(reading)
        if not forms and self._is_persons_id is None:
            return None
        strong = [form for form in forms if form in self._strong]
        for text, trail in zip(texts, leaves.trails + leaves.name_trails, strict=True):
            term = self._in_text(text, trail, strong, key)
            if term is not None and not is_in_secret(trail, secrets):
                return term
        return None

    def _forms_in(self, text: str) -> list[str]:
        """Return the forms that the text has. The longest comes first, since it says the most."""
        found: list[str] = []
        for form in self._forms:
            if len(form) > len(text):
                break
            if form in text:
                found.insert(0, form)
        return found

    def _in_text(self, text: str, trail: Trail | None, strong: list[str], key: str) -> str | None:
        for reading in _readings(text):
            for form in strong:
                if _stands_alone(form, reading):
                    return self._strong[form]
            if reading in self._weak and suggests_person(_context(key, trail)):
                return self._weak[reading]
        if self._is_persons_id is None:
            return None
        return self._recognised(text, _context(key, trail), is_key=False)

    def _recognised(self, text: str, context: str, *, is_key: bool) -> str | None:
        """Return the text, or a word of it, if that is one of the ids that are known only by pseudonym."""
        is_persons_id = self._is_persons_id
        if is_persons_id is None:
            return None
        is_whole_id = len(text) <= _LONGEST_ID and is_persons_id(text)
        if is_whole_id and (not is_weak(text) or (not is_key and suggests_person(context))):
            return text
        unquoted = unquote(text)
        for found in _words_in(unquoted):
            word = found[0].rstrip(".!")
            may_match = not is_weak(word) or (is_key and suggests_person(unquoted[: found.start()]))
            if may_match and len(word) <= _LONGEST_ID and is_persons_id(word):
                return word
        return None


def is_in_secret(trail: Trail | None, secrets: FieldNames) -> bool:
    return any(secrets.matches(name) for name in names_on(trail))


def _context(key: str, trail: Trail | None) -> str:
    """Return the names that stand before a value."""
    return ":".join([key, *names_on(trail)])


def _occurrences(form: str, text: str) -> list[int]:
    starts = []
    start = text.find(form)
    while start >= 0:
        starts.append(start)
        start = text.find(form, start + 1)
    return starts


def _stands_alone(form: str, text: str) -> bool:
    start = text.find(form)
    while start >= 0:
        end = start + len(form)
        if not (text[max(start - 1, 0) : start].isalnum() or text[end : end + 1].isalnum()):
            return True
        start = text.find(form, start + 1)
    return False


def _is_persons_part(form: str, reading: str, name: str) -> bool:
    """Return whether the form is a whole part of a key's name, after a word that suggests a person."""
    # Capitals tell where the words of `ownerId` begin.
    as_written = name if len(name) == len(reading) else reading
    for start in _occurrences(form, reading):
        end = start + len(form)
        is_whole = (
            start > 0 and reading[start - 1] in _KEY_SEPARATORS and reading[end : end + 1] in _KEY_SEPARATORS
        )
        if is_whole and suggests_person(as_written[:start]):
            return True
    return False
