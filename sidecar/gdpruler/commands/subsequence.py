"""LCS, the longest common subsequence of two strings."""

from __future__ import annotations

from gdpruler.commands.arguments import integer, syntax_error
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

STRING_BYTES = 16 << 10


def _matched(first: bytes, second: bytes) -> list[tuple[int, int]]:
    """The matching positions, last first, with Redis's choice among equally long answers."""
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

    matched, row, column = [], len(first), len(second)
    while row and column:
        if first[row - 1] == second[column - 1]:
            row, column = row - 1, column - 1
            matched.append((row, column))
        elif length(row - 1, column) > length(row, column - 1):
            row -= 1
        else:
            column -= 1
    return matched


def _runs(matched: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    """Where each unbroken run starts in both strings, and its length."""
    runs: list[tuple[int, int, int]] = []
    for left, right in matched:
        continues = runs and runs[-1][:2] == (left + 1, right + 1)
        runs.append((left, right, runs.pop()[2] + 1 if continues else 1))
    return runs


def lcs(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    records = [keyspace.get(key) for key in arguments[1:3]]
    if any(record is not None and record.kind != Kind.STRING for record in records):
        raise CommandError("The specified keys must contain string values")
    flags, shortest = set(), 0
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
    first, second = (keyspace.string(key) or b"" for key in arguments[1:3])
    if max(len(first), len(second)) > STRING_BYTES:
        raise CommandError(f"LCS takes strings of at most {STRING_BYTES} bytes")
    matched = _matched(first, second)
    if b"len" in flags:
        return len(matched)
    if b"idx" not in flags:
        return bytes(first[left] for left, _ in reversed(matched))
    matches = [
        [[left, left + size - 1], [right, right + size - 1], size][: 3 if b"withmatchlen" in flags else 2]
        for left, right, size in _runs(matched)
        if size >= shortest
    ]
    return {"matches": matches, "len": len(matched)}
