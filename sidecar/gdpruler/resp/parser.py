"""Requests from bytes, with no I/O. Every limit is checked on a length, before its bytes are awaited."""

from __future__ import annotations

import re
from collections import deque
from typing import Any

import hiredis

from gdpruler import limits
from gdpruler.errors import CommandError

_LARGEST_BULK = 512 << 20
_LONGEST_HEADER = 32
_ARGUMENTS_BEFORE_AUTH = 10
# What one argument costs in memory beyond its bytes.
_ARGUMENT_OVERHEAD = 40
_COUNTS = {b"*%d" % count: 2 * count for count in range(1, 1025)}  # how many lines follow
_SPLIT_AT_ONCE, _ONE_REQUEST_BYTES = 1 << 16, 1 << 14
_pack: Any = hiredis.pack_command
_NUMBER = re.compile(rb"-?(0|[1-9]\d{0,18})")
_INLINE_WORD = re.compile(
    rb"""\s*+([^\s"']*+)(?:"((?:[^"\\]|\\.)*+)"|'((?:\\'|[^'])*+)')?(?=\s|$)""", re.DOTALL
)
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|.)", re.DOTALL)
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


class ProtocolError(CommandError):
    """The stream cannot be followed any further."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Protocol error: {cause}")


class Parser:
    def __init__(self) -> None:
        self.ready: deque[list[bytes]] = deque()  # whole requests, split off ahead of their turn
        self.is_drained = True  # nothing is left of what was fed, but for what is `ready`
        self._value_limit: int | None = None
        self._may_split = False
        self._buffer = b""
        self._at = 0
        self._arrived: list[bytes] = []
        self._arrived_bytes = 0
        # The request under way: its arguments, how many are missing, and the length of the next.
        self._arguments: list[bytes] = []
        self._missing = 0
        self._length = -1
        self._size = 0
        self._discards = False

    @property
    def buffered(self) -> int:
        return len(self._buffer) - self._at + self._arrived_bytes

    def feed(self, data: bytes, value_limit: int | None) -> None:
        """There is no `value_limit` until the client has signed in."""
        if not self.is_drained:
            self._arrived.append(data)
            self._arrived_bytes += len(data)
            self._may_split = True
            return
        if value_limit is not None and len(data) <= _ONE_REQUEST_BYTES <= value_limit:
            lines = data.split(b"\r\n")
            if _COUNTS.get(lines[0]) == len(lines) - 2 and _pack(tuple(arguments := lines[2::2])) == data:
                self.ready.append(arguments)
                return
        self._buffer, self._at, self._may_split, self.is_drained = data, 0, True, False

    def next(self, value_limit: int | None) -> list[bytes] | None:
        """None if more bytes are needed. A plain CommandError refuses one request, and the stream goes on."""
        if not self.ready and self._may_split and value_limit and not self._missing:
            self._split(value_limit)
        self._value_limit = value_limit
        arguments = self.ready.popleft() if self.ready else self._next_carefully()
        self.is_drained = not (self._missing or self.buffered)
        return arguments

    def _split(self, value_limit: int) -> None:
        """The usual case: whole requests with no line break in any argument, which C code can split.

        A request is taken only if packing it gives its very bytes. Anything else is read with every check.
        """
        if self._at == len(self._buffer) and len(self._arrived) == 1:
            self._gather()
        at, most = self._at, min(_SPLIT_AT_ONCE, value_limit)
        lines, line, requests = self._buffer[at : at + most].split(b"\r\n"), 0, []
        while (count := _COUNTS.get(lines[line])) and (end := line + count + 1) < len(lines):
            requests.append(lines[line + 2 : end : 2])
            line = end
        packed = b"".join(map(_pack, map(tuple, requests)))
        if self._buffer.startswith(packed, at):
            self.ready += requests
            self._at += len(packed)
        self._may_split = self._at > at + most // 2

    def _next_carefully(self) -> list[bytes] | None:
        while True:
            if not self._missing:
                line = self._line(limits.INLINE_BYTES if self._value_limit else limits.BYTES_BEFORE_AUTH)
                if line is None:
                    return None
                if line.startswith(b"*"):
                    self._begin(line)
                elif words := _split_inline(line):
                    return words
            elif self._length < 0:
                line = self._line(_LONGEST_HEADER)
                if line is None:
                    return None
                self._announce(line)
            elif not self._take_argument():
                return None
            elif not self._missing and not self._discards:
                arguments, self._arguments = self._arguments, []
                return arguments

    def _begin(self, line: bytes) -> None:
        if not _NUMBER.fullmatch(line, 1) or int(line[1:]) > limits.ARGUMENTS:
            raise ProtocolError("invalid multibulk length")
        self._missing, self._size, self._discards = max(0, int(line[1:])), 0, False
        if self._value_limit is None and self._missing > _ARGUMENTS_BEFORE_AUTH:
            raise ProtocolError("unauthenticated multibulk length")

    def _announce(self, line: bytes) -> None:
        if not line.startswith(b"$"):
            raise ProtocolError(f"expected '$', got '{line[:1].decode('latin-1')}'")
        if not _NUMBER.fullmatch(line, 1) or not 0 <= int(line[1:]) <= _LARGEST_BULK:
            raise ProtocolError("invalid bulk length")
        self._length = int(line[1:])
        self._size += self._length + _ARGUMENT_OVERHEAD
        if self._value_limit is None:
            if self._size > limits.BYTES_BEFORE_AUTH:
                raise ProtocolError("unauthenticated bulk length")
        elif not self._discards and (excess := self._excess(self._value_limit)):
            self._arguments, self._discards = [], True
            raise CommandError(excess)

    def _excess(self, value_limit: int) -> str | None:
        most = value_limit + limits.REQUEST_SLACK_BYTES
        if self._size > most:
            return f"a request has at most {most} bytes"
        if self._length <= max(value_limit, limits.KEY_BYTES):
            return None
        # A query holds its value with quotes and escapes, and is checked again once it is parsed.
        is_query = [argument[:16].lower() for argument in self._arguments[:2]] == [b"gdpr.query"]
        return None if is_query else f"a value has at most {value_limit} bytes"

    def _take_argument(self) -> bool:
        if self._discards:
            self._gather()
            skipped = min(self._length, self.buffered)
            self._at, self._length = self._at + skipped, self._length - skipped
        if self.buffered < self._length + 2:
            return False
        if len(self._buffer) - self._at < self._length + 2:
            self._gather()
        end = self._at + self._length
        if self._buffer[end : end + 2] != b"\r\n":
            raise ProtocolError("a bulk string is longer than its length says")
        if not self._discards:
            self._arguments.append(self._buffer[self._at : end])
        self._at, self._length, self._missing = end + 2, -1, self._missing - 1
        if self._at == len(self._buffer):
            self._buffer, self._at = b"", 0
        return True

    def _line(self, most: int) -> bytes | None:
        end = self._buffer.find(b"\n", self._at, self._at + most)
        if end < 0 and self._arrived:
            self._gather()
            end = self._buffer.find(b"\n", 0, most)
        if end < 0:
            if self.buffered >= most:
                raise ProtocolError(
                    "too big bulk count string" if self._missing else "too big inline request"
                )
            return None
        line, self._at = self._buffer[self._at : end], end + 1
        return line.removesuffix(b"\r")

    def _gather(self) -> None:
        self._buffer, self._at = b"".join([self._buffer[self._at :], *self._arrived]), 0
        self._arrived, self._arrived_bytes = [], 0


def _split_inline(line: bytes) -> list[bytes]:
    words, at, line = [], 0, line.rstrip()
    while at < len(line):
        found = _INLINE_WORD.match(line, at)
        if found is None or found.end() == at or not found[0].strip():
            raise ProtocolError("unbalanced quotes in request")
        words.append(
            found[1] + _ESCAPE.sub(_unescape, found[2] or b"") + (found[3] or b"").replace(b"\\'", b"'")
        )
        at = found.end()
    # A web page can make a browser post to this port.
    if words and words[0].lower() in (b"post", b"host:"):
        raise ProtocolError("this port speaks RESP, not HTTP")
    return words


def _unescape(escape: re.Match[bytes]) -> bytes:
    code = escape[1]
    return bytes([int(code[1:], 16)]) if len(code) == 3 else _ESCAPED.get(code, code)
