"""LCS, the longest common subsequence of two strings."""

from __future__ import annotations

from typing import Final, NamedTuple

from gdpruler.commands.arguments import integer, syntax_error
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

STRING_BYTES: Final = 16 << 10


def _matched(first: bytes, second: bytes) -> list[tuple[int, int]]:
    """Return the matching positions, last first, with Redis's choice among equally long answers."""
    # One integer holds a row of the usual table: bit j is clear where the length rises at column j.
    columns = dict.fromkeys(range(256), 0)
    for at, byte in enumerate(second):
        columns[byte] |= 1 << at
    full = (1 << len(second)) - 1
    rows = [full]
    for byte in first:
        hits = rows[-1] & columns[byte]
        rows.append(((rows[-1] + hits) | (rows[-1] - hits)) & full)

    def length(row: int, column: int) -> int:
        return column - (rows[row] & ((1 << column) - 1)).bit_count()

    matched = []
    row = len(first)
    column = len(second)
    while row and column:
        if first[row - 1] == second[column - 1]:
            row -= 1
            column -= 1
            matched.append((row, column))
        elif length(row - 1, column) > length(row, column - 1):
            row -= 1
        else:
            column -= 1
    return matched


class _Run(NamedTuple):
    """An unbroken match: where it starts in both strings, and its length."""

    left: int
    right: int
    size: int

    def shown(self, with_size: bool) -> Reply:
        ranges = [[self.left, self.left + self.size - 1], [self.right, self.right + self.size - 1]]
        return [*ranges, self.size] if with_size else ranges


def _runs(matched: list[tuple[int, int]]) -> list[_Run]:
    runs: list[_Run] = []
    for left, right in matched:
        size = 1
        if runs and runs[-1].left == left + 1 and runs[-1].right == right + 1:
            size += runs.pop().size
        runs.append(_Run(left, right, size))
    return runs


def lcs(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    records = [keyspace.get(key) for key in arguments[1:3]]
    if any(record is not None and record.kind != Kind.STRING for record in records):
        raise CommandError("The specified keys must contain string values")
    flags = set()
    shortest = 0
    words = iter(arguments[3:])
    for word in map(bytes.lower, words):
        if word in (b"idx", b"len", b"withmatchlen"):
            flags.add(word)
        elif word == b"minmatchlen" and (number := next(words, None)) is not None:
            shortest = integer(number)
        else:
            raise syntax_error()
    if {b"idx", b"len"} <= flags:
        raise CommandError("If you want both the length and indexes, please just use IDX.")
    first = keyspace.string(arguments[1]) or b""
    second = keyspace.string(arguments[2]) or b""
    if max(len(first), len(second)) > STRING_BYTES:
        raise CommandError(f"LCS takes strings of at most {STRING_BYTES} bytes")
    matched = _matched(first, second)
    if b"len" in flags:
        return len(matched)
    if b"idx" not in flags:
        return bytes([first[left] for left, _ in reversed(matched)])
    matches = [run.shown(b"withmatchlen" in flags) for run in _runs(matched) if run.size >= shortest]
    return {"matches": matches, "len": len(matched)}
