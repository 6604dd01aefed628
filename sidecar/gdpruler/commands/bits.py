"""Bit commands. Bit 0 is the most significant bit of a string's first byte."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Final, NamedTuple

from gdpruler.commands.arguments import from_start, integer, integer_between, syntax_error
from gdpruler.commands.strings import check_length
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import INT64_MAX, parse_integer
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

_OFFSETS: Final = 2**32
# These operators of BITOP set the first source against all the others.
_FIRST_AGAINST_REST: Final = frozenset({b"diff", b"diff1", b"andor"})
_OPERATORS: Final = _FIRST_AGAINST_REST | {b"and", b"or", b"xor", b"not", b"one"}


def _offset(text: bytes, field_width: int = 0) -> int:
    scaled = field_width > 0 and text.startswith(b"#")
    offset = parse_integer(text[1:] if scaled else text)
    if offset is not None and scaled:
        offset *= field_width
    if offset is None or not 0 <= offset < _OFFSETS:
        raise CommandError("bit offset is not an integer or out of range")
    return offset


def _read(value: bytes | bytearray, offset: int, width: int) -> int:
    first = offset // 8
    stop = (offset + width + 7) // 8
    covering = int.from_bytes(value[first:stop].ljust(stop - first, b"\0"))
    return covering >> (stop * 8 - offset - width) & ((1 << width) - 1)


def _write(value: bytearray, offset: int, width: int, bits: int) -> None:
    first = offset // 8
    stop = (offset + width + 7) // 8
    flipped = (_read(value, offset, width) ^ bits % (1 << width)) << (stop * 8 - offset - width)
    value[first:stop] = (int.from_bytes(value[first:stop]) ^ flipped).to_bytes(stop - first)


def _grown(keyspace: Keyspace, value: bytes | None, bits: int) -> bytearray:
    check_length(keyspace, (bits + 7) // 8)
    return bytearray((value or b"").ljust((bits + 7) // 8, b"\0"))


def getbit(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    offset = _offset(arguments[2])
    return _read(keyspace.string(arguments[1]) or b"", offset, 1)


def setbit(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    offset = _offset(arguments[2])
    bit = integer_between(arguments[3], 0, 1, "bit is not an integer or out of range")
    before = keyspace.string(arguments[1])
    value = _grown(keyspace, before, offset + 1)
    old = _read(value, offset, 1)
    _write(value, offset, 1, bit)
    if bytes(value) != before:
        keyspace.update(arguments[1], bytes(value), "setbit")
    return old


def _bits_per_unit(words: list[bytes]) -> int:
    unit = words[0].lower() if words else b"byte"
    if unit not in (b"bit", b"byte"):
        raise syntax_error()
    return 1 if unit == b"bit" else 8


def _span(value: bytes, start: int, end: int, unit: int) -> tuple[int, int]:
    """Return the offset and the width of an inclusive range, in bits."""
    length = len(value) * 8 // unit
    start = from_start(start, length)
    width = min(from_start(end, length) + 1, length) - start
    return (start * unit, width * unit) if width > 0 else (0, 0)


def bitcount(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) not in (2, 4, 5):
        raise syntax_error()
    start, end = map(integer, arguments[2:4] or [b"0", b"-1"])
    unit = _bits_per_unit(arguments[4:])
    value = keyspace.string(arguments[1])
    if value is None or end < start < 0:
        return 0
    offset, width = _span(value, start, end, unit)
    return _read(value, offset, width).bit_count()


def bitpos(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    bit = integer(arguments[2])
    if bit not in (0, 1):
        raise CommandError("The bit argument must be 1 or 0.")
    if len(arguments) > 6:
        raise syntax_error()
    start = integer(arguments[3]) if len(arguments) > 3 else 0
    unit = _bits_per_unit(arguments[5:])
    end = integer(arguments[4]) if len(arguments) > 4 else -1
    value = keyspace.string(arguments[1])
    if value is None:
        return -bit
    offset, width = _span(value, start, end, unit)
    wanted = _read(value, offset, width) ^ (0 if bit else (1 << width) - 1)
    # With no end given, the string counts as padded with zeros.
    if wanted or (width and not bit and len(arguments) <= 4):
        return offset + width - wanted.bit_length()
    return -1


def _combined(name: bytes, sources: list[int]) -> int:
    """Return the result of one of BITOP's operators. It is negative where it has endless leading ones."""
    if name == b"and":
        return reduce(operator.and_, sources)
    if name == b"xor":
        return reduce(operator.xor, sources)
    if name == b"one":
        return _set_just_once(sources)
    first = sources[0]
    if name == b"not":
        return ~first
    rest = reduce(operator.or_, sources[1:], 0)
    if name == b"diff":
        return first & ~rest
    if name == b"diff1":
        return rest & ~first
    return first & rest if name == b"andor" else first | rest


def _set_just_once(sources: list[int]) -> int:
    at_least_once = 0
    at_least_twice = 0
    for source in sources:
        at_least_twice |= at_least_once & source
        at_least_once |= source
    return at_least_once & ~at_least_twice


def bitop(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    name = arguments[1].lower()
    if name not in _OPERATORS:
        raise syntax_error()
    if name == b"not" and len(arguments) != 4:
        raise CommandError("BITOP NOT must be called with a single source key.")
    if name in _FIRST_AGAINST_REST and len(arguments) == 4:
        raise CommandError(f"BITOP {name.upper().decode()} must be called with at least two source keys.")
    values = {key: keyspace.string(key) or b"" for key in dict.fromkeys(arguments[3:])}
    length = max(map(len, values.values()))
    numbers = {key: int.from_bytes(value.ljust(length, b"\0")) for key, value in values.items()}
    result = _combined(name, [numbers[key] for key in arguments[3:]]) & ((1 << 8 * length) - 1)
    if length:
        keyspace.replace(arguments[2], result.to_bytes(length), "set")
    else:
        keyspace.delete(arguments[2])
    return length


class _Field(NamedTuple):
    action: bytes
    signed: bool
    width: int
    offset: int
    operand: int
    overflow: bytes

    def wrapped(self, number: int) -> int:
        least = -(1 << (self.width - 1)) if self.signed else 0
        return (number - least) % (1 << self.width) + least

    def result(self, old: int) -> int | None:
        if self.action == b"incrby":
            number = old + self.operand
        else:
            number = self.operand if self.signed else self.operand % 2**64
        if self.wrapped(number) == number or self.overflow == b"wrap":
            return self.wrapped(number)
        if self.overflow == b"fail":
            return None
        most = (1 << (self.width - self.signed)) - 1
        # Redis's own subtraction overflows for the very lowest values, which it then takes as too high.
        too_high = number > most or (self.action == b"set" and most - number > INT64_MAX)
        return most if too_high else self.wrapped(most + 1)


def _fields(words: list[bytes]) -> list[_Field]:
    fields = []
    overflow = b"wrap"
    at = 0
    while at < len(words):
        action = words[at].lower()
        wanted = {b"overflow": 1, b"get": 2, b"set": 3, b"incrby": 3}.get(action, 0)
        values = words[at + 1 : at + 1 + wanted]
        if not wanted or len(values) < wanted:
            raise syntax_error()
        at += 1 + wanted
        if action == b"overflow":
            overflow = values[0].lower()
            if overflow not in (b"wrap", b"sat", b"fail"):
                raise CommandError("Invalid OVERFLOW type specified")
            continue
        sign = values[0][:1]
        width = parse_integer(values[0][1:]) or 0
        if not 1 <= width <= {b"i": 64, b"u": 63}.get(sign, 0):
            raise CommandError(
                "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is."
            )
        offset = _offset(values[1], width)
        operand = 0 if action == b"get" else integer(values[2])
        fields.append(_Field(action, sign == b"i", width, offset, operand, overflow))
    return fields


def bitfield(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = _fields(arguments[2:])
    written = max([field.offset + field.width for field in fields if field.action != b"get"], default=0)
    if written and arguments[0].lower() == b"bitfield_ro":
        raise CommandError("BITFIELD_RO only supports the GET subcommand")
    before = keyspace.string(arguments[1])
    value = _grown(keyspace, before, written)
    replies = []
    for field in fields:
        old = field.wrapped(_read(value, field.offset, field.width))
        new = old if field.action == b"get" else field.result(old)
        if new is not None and new != old:
            _write(value, field.offset, field.width, new)
        replies.append(old if field.action == b"set" and new is not None else new)
    if written and bytes(value) != before:
        keyspace.update(arguments[1], bytes(value), "setbit")
    return replies
