"""Lua's `struct` library, as Redis has it on a 64-bit machine. Only the child process imports this."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from typing import Any

from gdpruler.commands.scripting.values import ScriptError, as_number, as_string

_OPTION = re.compile(rb"([iIc!])([0-9]*)|(.)", re.DOTALL)
_SIZES = {b"b": 1, b"h": 2, b"i": 4, b"l": 8, b"t": 8, b"f": 4, b"d": 8, b"x": 1, b"c": 1, b"s": 0}
_LARGEST_INTEGER = 32
_LARGEST_ALIGNMENT = 8


class _Layout:
    """Walks a format. Its user calls `advance` after each field, whose size may depend on the data."""

    def __init__(self, format_: Any, at: int = 0) -> None:
        self.at = at
        self.order = "<"
        self._format, _, _ = as_string(format_).partition(b"\0")

    def __iter__(self) -> Iterator[tuple[bytes, int]]:
        """Yield each field's letter and size, with `at` on its first byte."""
        alignment = 1
        for sized, digits, plain in _OPTION.findall(self._format):
            letter = sized or plain
            if letter in b"<>":
                self.order = letter.decode()
            elif letter == b"!":
                alignment = int(digits or _LARGEST_ALIGNMENT)
                if alignment < 1 or alignment & alignment - 1:
                    raise ScriptError(f"alignment {alignment} is not a power of 2")
            elif letter in b"bBhHiIlLTfdxcs":
                size = int(digits or _SIZES[letter.lower()])
                if letter in b"iI" and size > _LARGEST_INTEGER:
                    raise ScriptError(f"integral size {size} is larger than limit of {_LARGEST_INTEGER}")
                if size and letter != b"c":
                    mask = min(size, alignment) - 1
                    self.at += mask + 1 - (self.at & mask) & mask
                yield letter, size
            elif letter != b" ":
                raise ScriptError(f"invalid format option '{letter.decode('latin-1')}'")

    def advance(self, size: int) -> None:
        self.at += size

    def in_order(self, little_endian: bytes) -> bytes:
        return little_endian if self.order == "<" else little_endian[::-1]


def _single(number: float) -> bytes:
    try:
        return struct.pack("<f", number)
    except OverflowError:
        return struct.pack("<f", math.copysign(math.inf, number))


def pack(format_: Any = None, *values: Any) -> bytes:
    layout = _Layout(format_)
    packed = bytearray()
    remaining = iter(values)
    for letter, size in layout:
        packed += bytes(layout.at - len(packed))
        if letter == b"x":
            packed += b"\0"
        elif letter in b"cs":
            text = as_string(next(remaining, None))
            if len(text) < size:
                raise ScriptError("string too short")
            packed += text + b"\0" if letter == b"s" else text[: size or None]
        else:
            number = as_number(next(remaining, None))
            if letter in b"fd":
                packed += layout.in_order(_single(number) if letter == b"f" else struct.pack("<d", number))
            else:
                packed += layout.in_order((int(number) % 2**64).to_bytes(_LARGEST_INTEGER, "little")[:size])
        layout.advance(len(packed) - layout.at)
    return bytes(packed)


def unpack(format_: Any = None, packed: Any = None, start: Any = 1) -> tuple[Any, ...]:
    """Return the values, and then the position after the last."""
    data = as_string(packed)
    first = int(as_number(1 if start is None else start))
    if first < 1:
        raise ScriptError("offset must be 1 or greater")
    layout = _Layout(format_, first - 1)
    values: list[Any] = []
    for letter, size in layout:
        if letter == b"s":
            size = data.find(b"\0", layout.at) + 1 - layout.at
            if size <= 0:
                raise ScriptError("unfinished string in data")
        elif letter == b"c" and not size:
            if not values:
                raise ScriptError("format 'c0' needs a previous size")
            size = int(as_number(values.pop()))
        end = layout.at + size
        field = data[layout.at : end]
        if size < 0 or end > len(data):
            raise ScriptError("data string too short")
        if letter in b"cs":
            values.append(field[:-1] if letter == b"s" else field)
        elif letter in b"fd":
            values += struct.unpack(layout.order + letter.decode(), field)
        elif letter != b"x":
            values.append(
                float(int.from_bytes(layout.in_order(field)[:8], "little", signed=letter.islower()))
            )
        layout.advance(size)
    return *values, layout.at + 1


def size_of(format_: Any = None) -> int:
    layout = _Layout(format_)
    for letter, size in layout:
        if letter == b"s" or (letter == b"c" and not size):
            raise ScriptError(f"option '{'s' if letter == b's' else 'c0'}' has no fixed size")
        layout.advance(size)
    return layout.at
