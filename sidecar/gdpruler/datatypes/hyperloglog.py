"""HyperLogLogs, as strings in Redis's own format, so that an import or export keeps their counts."""

from __future__ import annotations

import base64
import math
import re
import struct
from bisect import bisect_right
from itertools import accumulate, groupby

from gdpruler.errors import CommandError

REGISTERS = 1 << 14
_HIGHEST = 51  # of a register
_HIGHEST_SPARSE = 32
_DENSE = 0
_SPARSE = 1
_HEAD_BYTES = 16
_DENSE_BYTES = REGISTERS * 6 // 8
_MOST_SPARSE_BYTES = 3000
# Up to so many new elements are put into a sparse value where it lies.
_FEW = 8
_MASK = (1 << 64) - 1
_MULTIPLIER = 0xC6A4A7935BD1E995
_SEED = 0xADC83B19
# A run of registers: up to 64 zeros in a byte, up to 16384 in two, or up to 4 equal values in one.
_RUN = re.compile(rb"[\x40-\x7f].|.", re.DOTALL)
_DIGITS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_FROM_DIGITS = bytes.maketrans(_DIGITS, bytes(range(64)))
_TO_DIGITS = bytes.maketrans(bytes(range(64)), _DIGITS)


def _murmur(data: bytes) -> int:
    """Return the MurmurHash64A of the data, with Redis's seed."""
    whole = len(data) & ~7
    state = _SEED ^ len(data) * _MULTIPLIER & _MASK
    for (word,) in struct.iter_unpack("<Q", data[:whole]):
        word = word * _MULTIPLIER & _MASK
        state = (state ^ (word ^ word >> 47) * _MULTIPLIER & _MASK) * _MULTIPLIER & _MASK
    if whole < len(data):
        state = (state ^ int.from_bytes(data[whole:], "little")) * _MULTIPLIER & _MASK
    state = (state ^ state >> 47) * _MULTIPLIER & _MASK
    return state ^ state >> 47


def _observation(element: bytes) -> tuple[int, int]:
    """Return the element's register, and the least value that this has once the element is added."""
    hashed = _murmur(element)
    rest = hashed >> 14 | 1 << _HIGHEST - 1
    return hashed % REGISTERS, (rest & -rest).bit_length()


def _head(encoding: int) -> bytes:
    return b"HYLL" + bytes([encoding]) + bytes(10) + b"\x80"  # the last bit says that no count is cached


def _is_dense(value: bytes) -> bool:
    is_dense = value[4:5] == bytes([_DENSE]) and len(value) == _HEAD_BYTES + _DENSE_BYTES
    if len(value) < _HEAD_BYTES or value[:4] != b"HYLL" or not (is_dense or value[4] == _SPARSE):
        raise CommandError("Key is not a valid HyperLogLog string value.", "WRONGTYPE")
    return is_dense


def _length(run: bytes) -> int:
    return (run[0] & 3 if run[0] & 0x80 else int.from_bytes(run) & 0x3FFF) + 1


def _value(run: bytes) -> int:
    return (run[0] >> 2 & 31) + 1 if run[0] & 0x80 else 0


def _encoded(value: int, length: int) -> bytes:
    if value:
        return bytes(0x80 | value - 1 << 2 | min(left, 4) - 1 for left in range(length, 0, -4))
    return (0x4000 | length - 1).to_bytes(2) if length > 64 else bytes([length - 1] if length else [])


def _runs(value: bytes) -> tuple[list[bytes], list[int]]:
    """Return the runs of a sparse value, and the registers at which they end."""
    runs = _RUN.findall(value, _HEAD_BYTES, _HEAD_BYTES + 2 * REGISTERS + 1)
    ends = list(accumulate(map(_length, runs)))
    if ends[-1:] != [REGISTERS]:
        raise CommandError("Corrupted HLL object detected", "INVALIDOBJ")
    return runs, ends


def registers_of(value: bytes) -> bytes:
    if _is_dense(value):  # six bits each, as in base64 but from the other end
        return base64.b64encode(value[: _HEAD_BYTES - 1 : -1]).translate(_FROM_DIGITS)[::-1]
    runs, _ = _runs(value)
    return b"".join([bytes([_value(run)]) * _length(run) for run in runs])


def encode(registers: bytes) -> bytes:
    if registers.count(0) > REGISTERS - _MOST_SPARSE_BYTES and max(registers) <= _HIGHEST_SPARSE:
        sparse = b"".join([_encoded(value, len(list(run))) for value, run in groupby(registers)])
        if _HEAD_BYTES + len(sparse) <= _MOST_SPARSE_BYTES:
            return _head(_SPARSE) + sparse
    return _head(_DENSE) + base64.b64decode(registers[::-1].translate(_TO_DIGITS))[::-1]


EMPTY = _head(_SPARSE) + _encoded(0, REGISTERS)


def with_elements(value: bytes, elements: list[bytes]) -> bytes:
    """Return the value with the elements added. It is the very same object if they change no register."""
    observations = list(map(_observation, elements))
    if not _is_dense(value) and len(elements) <= _FEW and all(n <= _HIGHEST_SPARSE for _, n in observations):
        for register, least in observations:
            value = _raised_in_place(value, register, least)
        return value if len(value) <= _MOST_SPARSE_BYTES else encode(registers_of(value))
    before = registers_of(value)
    registers = bytearray(before)
    for register, least in observations:
        registers[register] = max(registers[register], least)
    return value if registers == before else encode(bytes(registers))


def _raised_in_place(value: bytes, register: int, least: int) -> bytes:
    runs, ends = _runs(value)
    at = bisect_right(ends, register)
    old = _value(runs[at])
    if old >= least:
        return value
    after = ends[at] - register - 1
    runs[at] = _encoded(old, _length(runs[at]) - after - 1) + _encoded(least, 1) + _encoded(old, after)
    return _head(_SPARSE) + b"".join(runs)


def union(each: list[bytes]) -> bytes:
    """Return the registers that count all that any of the given registers count."""
    if not each:
        return bytes(REGISTERS)
    return each[0] if len(each) == 1 else bytes(map(max, *each))


def estimate(registers: bytes) -> int:
    """Return the count, by Ertl's improved estimator (arXiv:1702.01284), which Redis uses too."""
    total = REGISTERS * _tau(1 - registers.count(_HIGHEST) / REGISTERS)
    for value in range(_HIGHEST - 1, 0, -1):
        total = (total + registers.count(value)) / 2
    total += REGISTERS * _sigma(registers.count(0) / REGISTERS)
    return min(round(REGISTERS**2 / (2 * math.log(2)) / total), 1 << 62) if total else 1 << 62


def _sigma(x: float) -> float:
    return math.inf if x == 1 else x + sum(math.pow(x, 2**k) * 2 ** (k - 1) for k in range(1, 32))


def _tau(x: float) -> float:
    if x in (0, 1):
        return 0
    return (1 - x - sum((1 - math.pow(x, 0.5**k)) ** 2 * 0.5**k for k in range(1, 32))) / 3
