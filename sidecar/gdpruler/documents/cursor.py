"""A position in a value's bytes, for the readers that go through them from start to end."""

from __future__ import annotations

import struct
from typing import Final, final

from gdpruler.documents.model import Malformed

_unpack_double: Final = struct.Struct(">d").unpack


@final
class ByteCursor:
    """Each method raises `Malformed` if the bytes end too soon, so a length in a value allocates nothing."""

    __slots__ = ("at", "data", "end")

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data = data
        self.at = at
        self.end = len(data)

    def is_at_end(self) -> bool:
        return self.at == self.end

    def require_end(self) -> None:
        if self.at != self.end:
            raise Malformed

    def peek(self) -> int:
        if self.at >= self.end:
            raise Malformed
        return self.data[self.at]

    def byte(self) -> int:
        at = self.at
        if at >= self.end:
            raise Malformed
        self.at = at + 1
        return self.data[at]

    def take(self, count: int) -> bytes:
        start = self.at
        if count < 0 or count > self.end - start:
            raise Malformed
        self.at = start + count
        return self.data[start : self.at]

    def until(self, delimiter: bytes) -> bytes:
        """Return the bytes before the next delimiter, and go on after it."""
        start = self.at
        found = self.data.find(delimiter, start)
        if found < 0:
            raise Malformed
        self.at = found + len(delimiter)
        return self.data[start:found]

    def expect(self, literal: bytes) -> None:
        if self.take(len(literal)) != literal:
            raise Malformed

    def little_endian(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def big_endian(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big")

    def signed_big_endian(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big", signed=True)

    def double(self) -> float:
        number: float = _unpack_double(self.take(8))[0]
        return number
