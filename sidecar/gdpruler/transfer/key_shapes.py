"""The shape of one name: its words and separators, with a wildcard for all that is plainly data."""

import re
from functools import lru_cache

from gdpruler.documents.vocabulary import BELONGING, PERSON, Vocabulary, subject_of, words_in
from gdpruler.resources.formats import SHAPES, format_of
from gdpruler.transfer.sessions import SESSION_KEYS

Shape = tuple[str, ...]  # the segments between colons

ANY = "*"
# Wildcards that remember what they stand for. No literal text in a shape has these characters.
FORMATS = {"\x01": "int", "\x02": "uuid", "\x03": "email"}
WILDCARD = re.compile(r"[*\x01-\x03]")

_MOST_SEGMENTS = 8
_SEGMENT_CHARACTERS = 320
_MARKS = {name: mark for mark, name in FORMATS.items()}
_TOKEN = re.compile(
    rf"(?P<gap>[-_./|{{}}#=]+)|[^/|{{}}#=@]+@[^/|{{}}#=]+|{SHAPES['uuid'].decode()}(?!\w)|[^-_./|{{}}#=]+"
)
_WORD = re.compile("[A-Za-z]{1,24}")
_PREFIXED = re.compile(r"([a-z]{3,24})([0-9]+)|([a-z]{3,24}[-_.])(.+@.+)")
_PIECES = re.compile(r"[*\x01](?:[-_.#=]+[*\x01-\x03])+")
_BRACED = re.compile(r"(\{?)([^{}]+)(\}?)")
_OWNING = PERSON | BELONGING


def _wildcard(text: str) -> str:
    return _MARKS.get(format_of(text.encode(errors="surrogateescape")) or "", ANY)


def has_words(segment: str) -> bool:
    return _WORD.search(segment) is not None


def _tidy(segment: str) -> str:
    """A date, an IP address or a token is one wildcard, whatever separators it holds."""
    segment = _PIECES.sub(ANY, segment).replace("{owner}", "{*}")  # in a pattern, that is no literal text
    if has_words(segment) or not WILDCARD.search(segment):
        return segment
    braced = _BRACED.fullmatch(segment)
    return f"{braced[1]}{braced[2] if len(braced[2]) == 1 else ANY}{braced[3]}" if braced else ANY


def glob_of(shape: Shape) -> str:
    return WILDCARD.sub(ANY, ":".join(shape))


class Shaper:
    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self._segment = lru_cache(maxsize=4096)(self._read_segment)
        self.blanked = lru_cache(maxsize=4096)(self._blank)

    def shape(self, name: bytes) -> tuple[Shape, bytes | None]:
        """Also the id in the name, if the word beside it says that it is a person's."""
        for pattern, known in SESSION_KEYS.items():
            if known.regex.fullmatch(name):
                return (pattern,), None
        texts = name.decode(errors="surrogateescape").split(":", _MOST_SEGMENTS - 1)
        shape: list[str] = []
        person = None
        subject = ""
        for text in texts:
            if not name or len(text) > _SEGMENT_CHARACTERS or not text.isprintable():
                shape.append(ANY)  # Colons in what follows are chance.
                break
            # A digit is a version only where Django puts one, after a prefix that is empty.
            if shape == [""] and len(text) == 1 and text in "0123456789" and texts[2:]:
                shape.append(text)
                continue
            segment, found = self._segment(text, subject in _OWNING, not shape)
            shape.append(segment)
            person = person or found
            subject = subject_of(segment) or subject
        if not person and len(shape) > 1 and subject_of(shape[1]) in BELONGING:
            person = None if has_words(self.blanked(shape[0])) else texts[0].strip("{}")
        return tuple(shape), person.encode(errors="surrogateescape") if person else None

    def _read_segment(self, text: str, is_owned: bool, is_first: bool) -> tuple[str, str | None]:
        if is_owned and (braced := _BRACED.fullmatch(text)) and self._is_one_id(braced[2]):
            return braced[1] + _wildcard(braced[2]) + braced[3], braced[2]
        segment = ""
        person = None
        if is_first and (prefixed := _PREFIXED.fullmatch(text)):
            word, rest = filter(None, prefixed.groups())
            if self.vocabulary.knows(word) or subject_of(word) in _OWNING:
                segment = word
                text = rest
        for token in _TOKEN.finditer(text):
            run = token[0]
            if token["gap"] or self.vocabulary.knows(run):
                segment += run
            elif subject_of(segment) in _OWNING or "@" in run:
                segment = segment + _wildcard(run)
                person = person or run
            else:
                segment += run if _WORD.fullmatch(run) else _wildcard(run)
        return _tidy(segment), person

    def _is_one_id(self, text: str) -> bool:
        """After `cart:`, all of `ann.roy` or `user_7` is the id, but not all of `items_7`."""
        runs = re.findall("[^-_./|#=]+", text)
        if all(map(self.vocabulary.knows, runs)):
            return False
        return "@" in text or not self.vocabulary.knows(runs[0]) or words_in(runs[0])[0] in PERSON

    def _blank(self, segment: str) -> str:
        """With a wildcard for each word that is not known."""
        if segment in SESSION_KEYS or segment.isdigit():
            return segment
        knows = self.vocabulary.knows
        return _tidy(re.sub("[A-Za-z0-9]+", lambda run: run[0] if knows(run[0]) else ANY, segment))
