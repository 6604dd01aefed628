"""Reads requests from bytes, with no I/O.

Every limit is checked on a length, before the bytes of that length are awaited. So a client cannot make the
enforcer keep more than the limits allow, least of all before it has signed in.

Most input consists of whole requests with no line break in any argument. Such input is split at its line
breaks in one call, and a request is taken if every length in it matches the line that follows. The input is
then too short to exceed any limit. Everything else is read a piece at a time, with every check.
"""

from __future__ import annotations

import re
from typing import Final

from gdpruler import limits
from gdpruler.errors import CommandError

_LARGEST_BULK_BYTES: Final = 512 << 20
_LONGEST_HEADER_BYTES: Final = 32
_ARGUMENTS_BEFORE_AUTH: Final = 10
# What one argument costs in memory beyond its bytes.
_ARGUMENT_OVERHEAD_BYTES: Final = 40
# The most input that is split at once, and the most that is tried as a single request.
_SPLIT_BYTES: Final = 1 << 16
_ONE_REQUEST_BYTES: Final = 1 << 14
# From a request's first line, to the number of lines that it has in all.
_LINE_COUNTS: Final[dict[bytes, int]] = {b"*%d" % count: 2 * count + 1 for count in range(1, 1025)}
_LISTED_LENGTHS: Final = 2048
_LENGTH_LINES: Final[list[bytes]] = [b"$%d" % length for length in range(_LISTED_LENGTHS)]
_NO_LENGTH: Final = -1

_NUMBER: Final = re.compile(rb"-?(0|[1-9]\d{0,18})")
_INLINE_WORD: Final = re.compile(
    rb"""\s*+([^\s"']*+)(?:"((?:[^"\\]|\\.)*+)"|'((?:\\'|[^'])*+)')?(?=\s|$)""", re.DOTALL
)
_ESCAPE: Final = re.compile(rb"\\(x[0-9a-fA-F]{2}|.)", re.DOTALL)
_ESCAPED: Final = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


class ProtocolError(CommandError):
    """The stream cannot be followed any further."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Protocol error: {cause}")


class Parser:
    """Parses one connection's input. Its methods take the store's `value_limit`, or None before sign-in."""

    def __init__(self) -> None:
        # Whether all that was fed has been handed out.
        self.is_empty = True
        # Requests that were split off ahead of their turn. The next one is last.
        self._ready: list[list[bytes]] = []
        # Input is read from `_buffer`, at `_at`. Later input is joined to it only when it is needed, so that
        # a large value is not copied once for each packet.
        self._buffer = b""
        self._at = 0
        self._arrived: list[bytes] = []
        self._arrived_bytes = 0
        # It is cleared when splitting has gained little, or the same input would be split again and again.
        self._may_split = False
        # The request that is being read a piece at a time.
        self._arguments: list[bytes] = []
        self._missing_arguments = 0
        self._next_length = _NO_LENGTH
        self._request_bytes = 0
        self._is_refused = False

    @property
    def buffered(self) -> int:
        """The number of bytes that are yet to be parsed."""
        return len(self._buffer) - self._at + self._arrived_bytes

    def feed(self, data: bytes, value_limit: int | None) -> bool:
        """Take input. Return whether it is one small request, with nothing before it."""
        if not self.is_empty:
            self._arrived.append(data)
            self._arrived_bytes += len(data)
            self._may_split = True
            return False
        self.is_empty = False
        if value_limit is not None and len(data) <= _ONE_REQUEST_BYTES <= value_limit:
            arguments = _only_request(data)
            if arguments is not None:
                self._ready.append(arguments)
                return True
        self._buffer = data
        self._at = 0
        self._may_split = True
        return False

    def take_ready(self) -> list[bytes] | None:
        """Return the next request if it has been split off already. This is the cheap half of `next`."""
        ready = self._ready
        if not ready:
            return None
        arguments = ready.pop()
        if not ready:
            self.is_empty = self._at == len(self._buffer) and self._arrived_bytes == 0
        return arguments

    def next(self, value_limit: int | None) -> list[bytes] | None:
        """Return the next request, or None if more input is needed.

        A plain `CommandError` refuses one request, and the stream goes on. After a `ProtocolError` it cannot.
        """
        if value_limit and self._may_split and not self._ready and not self._missing_arguments:
            self._split(value_limit)
        if self._ready:
            return self.take_ready()
        arguments = self._read_request(value_limit)
        self.is_empty = self._missing_arguments == 0 and self.buffered == 0
        return arguments

    def upcoming(self, most: int) -> list[list[bytes]]:
        """Return up to so many of the next requests without taking them, as far as they are split off."""
        requests = self._ready[-most:]
        requests.reverse()
        return requests

    def _split(self, value_limit: int) -> None:
        """Make the regular requests at the start of the input ready."""
        if self._at == len(self._buffer) and self._arrived:
            self._gather()
        most_bytes = min(_SPLIT_BYTES, value_limit)
        window = self._buffer[self._at : self._at + most_bytes]
        lines = window.split(b"\r\n")
        first = 0
        while True:
            end = first + _LINE_COUNTS.get(lines[first], len(lines))
            # The last of the lines has no line break after it, so it is no part of a whole request.
            if end >= len(lines):
                break
            arguments = _arguments_in(lines, first, end)
            if arguments is None:
                break
            self._ready.append(arguments)
            first = end
        self._ready.reverse()
        taken_bytes = len(window) - len(b"\r\n".join(lines[first:]))
        self._at += taken_bytes
        self._may_split = taken_bytes > most_bytes // 2

    def _read_request(self, value_limit: int | None) -> list[bytes] | None:
        while True:
            if self._missing_arguments == 0:
                line = self._read_line(limits.INLINE_BYTES if value_limit else limits.BYTES_BEFORE_AUTH)
                if line is None:
                    return None
                if line.startswith(b"*"):
                    self._begin_request(line, value_limit)
                    continue
                words = _split_inline(line)
                if words:
                    return words
            elif self._next_length == _NO_LENGTH:
                line = self._read_line(_LONGEST_HEADER_BYTES)
                if line is None:
                    return None
                self._begin_argument(line, value_limit)
            elif not self._read_argument():
                return None
            elif self._missing_arguments == 0 and not self._is_refused:
                arguments = self._arguments
                self._arguments = []
                return arguments

    def _begin_request(self, line: bytes, value_limit: int | None) -> None:
        count = _number_in(line)
        if count is None or count > limits.ARGUMENTS:
            raise ProtocolError("invalid multibulk length")
        self._missing_arguments = max(0, count)
        self._request_bytes = 0
        self._is_refused = False
        if value_limit is None and count > _ARGUMENTS_BEFORE_AUTH:
            raise ProtocolError("unauthenticated multibulk length")

    def _begin_argument(self, line: bytes, value_limit: int | None) -> None:
        if not line.startswith(b"$"):
            raise ProtocolError(f"expected '$', got '{line[:1].decode('latin-1')}'")
        length = _number_in(line)
        if length is None or not 0 <= length <= _LARGEST_BULK_BYTES:
            raise ProtocolError("invalid bulk length")
        self._next_length = length
        self._request_bytes += length + _ARGUMENT_OVERHEAD_BYTES
        if value_limit is None:
            if self._request_bytes > limits.BYTES_BEFORE_AUTH:
                raise ProtocolError("unauthenticated bulk length")
        elif not self._is_refused:
            complaint = self._exceeded_limit(value_limit)
            if complaint is not None:
                # The rest of the request is skipped as it arrives.
                self._arguments = []
                self._is_refused = True
                raise CommandError(complaint)

    def _exceeded_limit(self, value_limit: int) -> str | None:
        most_bytes = value_limit + limits.REQUEST_SLACK_BYTES
        if self._request_bytes > most_bytes:
            return f"a request has at most {most_bytes} bytes"
        if self._next_length <= max(value_limit, limits.KEY_BYTES):
            return None
        # A query has its value with quotes and escapes, and is checked again once it is parsed.
        if len(self._arguments) == 1 and self._arguments[0][:16].lower() == b"gdpr.query":
            return None
        return f"a value has at most {value_limit} bytes"

    def _read_argument(self) -> bool:
        """Read the argument whose length is known. Return False if not all of it has arrived."""
        if self._is_refused:
            self._gather()
            skipped = min(self._next_length, self.buffered)
            self._at += skipped
            self._next_length -= skipped
        needed = self._next_length + 2
        if self.buffered < needed:
            return False
        if len(self._buffer) - self._at < needed:
            self._gather()
        end = self._at + self._next_length
        if self._buffer[end : end + 2] != b"\r\n":
            raise ProtocolError("a bulk string is longer than its length says")
        if not self._is_refused:
            self._arguments.append(self._buffer[self._at : end])
        self._at = end + 2
        self._next_length = _NO_LENGTH
        self._missing_arguments -= 1
        if self._at == len(self._buffer):
            self._buffer = b""
            self._at = 0
        return True

    def _read_line(self, most_bytes: int) -> bytes | None:
        end = self._buffer.find(b"\n", self._at, self._at + most_bytes)
        if end < 0 and self._arrived:
            self._gather()
            end = self._buffer.find(b"\n", 0, most_bytes)
        if end < 0:
            if self.buffered < most_bytes:
                return None
            if self._missing_arguments:
                raise ProtocolError("too big bulk count string")
            raise ProtocolError("too big inline request")
        line = self._buffer[self._at : end]
        self._at = end + 1
        return line.removesuffix(b"\r")

    def _gather(self) -> None:
        """Join the input that has arrived to what is left of the buffer."""
        if self._arrived:
            self._may_split = True
        self._buffer = b"".join([self._buffer[self._at :], *self._arrived])
        self._at = 0
        self._arrived = []
        self._arrived_bytes = 0


def _only_request(data: bytes) -> list[bytes] | None:
    """Return the arguments, if the input is exactly one regular request."""
    lines = data.split(b"\r\n")
    end = len(lines) - 1
    if lines[end] or _LINE_COUNTS.get(lines[0]) != end:
        return None
    return _arguments_in(lines, 0, end)


def _arguments_in(lines: list[bytes], first: int, end: int) -> list[bytes] | None:
    """Return the arguments of the request in `lines[first:end]`, or None if a length does not match."""
    arguments: list[bytes] = []
    for at in range(first + 2, end, 2):
        argument = lines[at]
        length = len(argument)
        expected = _LENGTH_LINES[length] if length < _LISTED_LENGTHS else b"$%d" % length
        if lines[at - 1] != expected:
            return None
        arguments.append(argument)
    return arguments


def _number_in(line: bytes) -> int | None:
    """Return the number after a line's first character."""
    return int(line[1:]) if _NUMBER.fullmatch(line, 1) else None


def _split_inline(line: bytes) -> list[bytes]:
    """Split a request as a person types it, with redis-cli's quotes and escapes."""
    line = line.rstrip()
    words: list[bytes] = []
    at = 0
    while at < len(line):
        found = _INLINE_WORD.match(line, at)
        if found is None or found.end() == at or not found[0].strip():
            raise ProtocolError("unbalanced quotes in request")
        bare = found[1]
        double_quoted = _ESCAPE.sub(_unescape, found[2] or b"")
        single_quoted = (found[3] or b"").replace(b"\\'", b"'")
        words.append(bare + double_quoted + single_quoted)
        at = found.end()
    # A web page can make a browser post to this port.
    if words and words[0].lower() in (b"post", b"host:"):
        raise ProtocolError("this port speaks RESP, not HTTP")
    return words


def _unescape(escape: re.Match[bytes]) -> bytes:
    code = escape[1]
    if len(code) == 3:
        return bytes([int(code[1:], 16)])
    return _ESCAPED.get(code, code)
