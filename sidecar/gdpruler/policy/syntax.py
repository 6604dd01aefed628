"""The syntax of the policy language: predicates joined by `&`. Works on bytes, as keys and values are."""

from __future__ import annotations

import re
from typing import NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError

# The ways to write "and", each before those that it starts with.
CONJUNCTIONS = (b"&&", b"&", "∧".encode(), rb"$\wedge$")
COMMENT_MARKS = (b"#", b"//")

_SPACE = re.compile(rb"\s*")
_AND = re.compile(b"|".join(map(re.escape, CONJUNCTIONS)))
_COMMENTS = re.compile(rb"(?:\s*+(?:%s)[^\n]*+)*+" % b"|".join(map(re.escape, COMMENT_MARKS)))
_CALL = re.compile(rb"([A-Za-z_]\w{0,63})\s*\(")
_BARE = re.compile(rb"""[^,()"]*""")
_QUOTED = {
    b'"': re.compile(rb'"((?:[^"\\]++|\\.)*+)"', re.DOTALL),
    b"'": re.compile(rb"'((?:[^'\\]++|\\.)*+)'", re.DOTALL),
}
_PLAIN = re.compile(rb'\s*+([\w.:-]++|"[^"\\]*+")([,)])')
_QUOTE = ord('"')
_ESCAPE = re.compile(rb"\\(x[0-9A-Fa-f]{2}|.)", re.DOTALL)
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"\\": b"\\", b'"': b'"', b"'": b"'"}
_ONLY_KNOWN_ESCAPES = re.compile(rb"""(?:[^\\]++|\\x[0-9A-Fa-f]{2}|\\[nrt\\"'])*+""")
_NESTING = 3
_ARGUMENTS = 8192


class Word(NamedTuple):
    text: bytes
    offset: int


class Predicate(NamedTuple):
    """A name with its arguments in brackets. An operation such as `get(key)` has this form too."""

    name: str
    arguments: list[Word | Predicate]
    offset: int
    negated: bool = False


class QueryParser:
    def __init__(self, text: bytes) -> None:
        self.text = text
        self.at = 0
        self.arguments = 0

    def error(self, expected: str, offset: int | None = None) -> CommandError:
        """Return an error that names the column. It never quotes the text, which may be personal data."""
        before = self.text[: self.at if offset is None else offset]
        column = len(before.decode(errors="replace")) + 1
        return CommandError(f"syntax error at column {column}: expected {expected}")

    def predicates(self) -> list[Predicate]:
        self._take(_COMMENTS)
        found = [self._predicate()]
        while self._skip_space() < len(self.text):
            if not self._take(_AND):
                raise self.error("`&` or the end")
            if len(found) == limits.QUERY_PREDICATES:
                raise CommandError(f"a query has at most {limits.QUERY_PREDICATES} predicates")
            found.append(self._predicate())
        return found

    def _predicate(self) -> Predicate:
        negated = self._take_byte(b"!")
        call = self._call(1)
        if call is None and self.text.startswith(b"...", self.at):
            raise self.error("a predicate in place of the dots, which only mark where more may go")
        if call is None:
            raise self.error("a predicate, such as query(...)")
        return call._replace(negated=True) if negated else call

    def _call(self, depth: int) -> Predicate | None:
        offset = self._skip_space()
        head = self._take(_CALL)
        if head is None:
            return None
        if depth > _NESTING:
            raise self.error("a plain argument: predicates nest no deeper", offset)
        arguments: list[Word | Predicate] = []
        # Most lists are of plain words, which one pattern takes with their commas.
        while self.arguments < _ARGUMENTS:
            plain = self._take(_PLAIN)
            if plain is None:
                break
            self.arguments += 1
            word, separator = plain.groups()
            arguments.append(Word(word[1:-1] if word[0] == _QUOTE else word, plain.start(1)))
            if separator == b")":
                return Predicate(head[1].decode(), arguments, offset)
        if arguments:
            self.at -= 1  # back to the comma
        while not self._take_byte(b")"):
            if arguments and not self._take_byte(b","):
                raise self.error("`,` or `)`")
            self.arguments += 1
            if self.arguments > _ARGUMENTS:
                raise CommandError(f"a query has at most {_ARGUMENTS} arguments")
            arguments.append(self._call(depth + 1) or self._word())
        return Predicate(head[1].decode(), arguments, offset)

    def _word(self) -> Word:
        offset = self._skip_space()
        quoted = _QUOTED.get(self.text[offset : offset + 1])
        if quoted is None:
            bare = self._take(_BARE)
            if bare is None or not bare[0]:
                raise self.error("an argument or `)`")
            return Word(bare[0].rstrip(), offset)
        found = self._take(quoted)
        if found is None:
            raise self.error("a closing quote", len(self.text))
        if _ONLY_KNOWN_ESCAPES.fullmatch(found[1]):  # Python reads these alike, and far faster
            return Word(found[1].decode("unicode_escape").encode("latin-1"), offset)
        if found[1].count(b"\\") > limits.QUERY_BYTES:
            raise self.error('only the escapes \\", \\\\, \\n, \\r, \\t and \\xNN', offset)
        return Word(_ESCAPE.sub(_unescape, found[1]), offset)

    def _skip_space(self) -> int:
        if self.text[self.at : self.at + 1].isspace():
            self._take(_SPACE)
        return self.at

    def _take(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        found = pattern.match(self.text, self.at)
        if found:
            self.at = found.end()
        return found

    def _take_byte(self, byte: bytes) -> bool:
        found = self.text.startswith(byte, self._skip_space())
        if found:
            self.at += 1
        return found


def _unescape(escape: re.Match[bytes]) -> bytes:
    code = escape[1]
    return bytes([int(code[1:], 16)]) if len(code) == 3 else _ESCAPED.get(code, escape[0])
