"""Finds a person's terms in the name of a key, and in what a value says.

A term matches in any letter case where no letter or digit stands beside it. It also matches escaped, as in a
URL, HTML or JSON, and as its MD5, SHA-1 or SHA-256 in hex. A *weak* term is a number or is short, and would
match all over by chance. It must be a whole value or a whole part of a key's name, after a name that suggests
a person.
"""

from __future__ import annotations

import hashlib
import html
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
# An address in a URL that is itself in a URL is escaped twice.
_MOST_UNESCAPINGS: Final = 2
# These bound the time for one value, during which other clients wait.
_MOST_ESCAPES: Final = 50_000
_MOST_RECOGNISED_LENGTH: Final = 1 << 18
_BACKSLASH_ESCAPE: Final = re.compile(r"\\(?:u([0-9A-Fa-f]{4})|[nrt])")
# A letter or a digit, but none of the scripts that put no space between words: from Thai to Hangul.
_JOINING: Final = r"[^\W_\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff\uac00-\ud7af]"


def is_weak(term: str) -> bool:
    return len(term) < SHORTEST_STRONG_TERM or _is_number(term) is not None


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold())


def _escapes_in(text: str) -> int:
    count = 0
    for sign in ("%", "\\", "&"):
        if sign in text:
            count += text.count(sign)
    return count


def _unescaped(text: str) -> str:
    plain = html.unescape(unquote(text))
    return _BACKSLASH_ESCAPE.sub(lambda found: chr(int(found[1], 16)) if found[1] else " ", plain)


def _readings(text: str) -> list[str]:
    """Return the text in one letter case, and what it says if it has escapes."""
    readings = [_folded(text)]
    while len(readings) <= _MOST_UNESCAPINGS and 0 < _escapes_in(text) <= _MOST_ESCAPES:
        plain = _unescaped(text)
        if plain == text:
            break
        text = plain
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
        self._patterns: dict[str, re.Pattern[str]] = {}  # by form, from its first use

    def in_key(self, name: str) -> str | None:
        """Return a term that the key's name has."""
        for reading in _readings(name):
            for form in self._forms_in(reading):
                if form in self._strong:
                    if self._stands_alone(form, reading):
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
        recognises = self._is_persons_id is not None and not self.is_too_much(leaves)
        if not forms and not recognises:
            return None
        strong = [form for form in forms if form in self._strong]
        for text, trail in zip(texts, leaves.trails + leaves.name_trails, strict=True):
            term = self._in_text(text, trail, strong, key)
            if term is None and recognises:
                term = self._recognised(text, _context(key, trail), is_key=False)
            if term is not None and not is_in_secret(trail, secrets):
                return term
        return None

    def is_too_much(self, leaves: Leaves) -> bool:
        """Return whether a value is searched only for the terms as they stand, since more takes too long."""
        length = 0
        for text in leaves.texts:
            length += len(text)
        if length <= _MOST_ESCAPES:
            return False
        if self._is_persons_id is not None and length > _MOST_RECOGNISED_LENGTH:
            return True
        return sum([_escapes_in(text) for text in leaves.texts]) > _MOST_ESCAPES

    def _stands_alone(self, form: str, text: str) -> bool:
        if form not in text:
            return False
        if form not in self._patterns:
            literal = re.escape(form)
            self._patterns[form] = re.compile(f"{literal}(?!{_JOINING})(?<!{_JOINING}{literal})")
        return self._patterns[form].search(text) is not None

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
                if self._stands_alone(form, reading):
                    return self._strong[form]
            if reading in self._weak and suggests_person(_context(key, trail)):
                return self._weak[reading]
        return None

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
