"""What hashes, sets and sorted sets share: random members, and scans."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.commands.arguments import integer_between, syntax_error
from gdpruler.datatypes.numbers import INT64_MAX
from gdpruler.errors import CommandError
from gdpruler.resources.patterns import compile_glob


def sample_arguments(arguments: list[bytes], flag: bytes) -> tuple[int, bool]:
    """Return the count, and whether `flag` follows it."""
    count = integer_between(arguments[2], -INT64_MAX)
    if [word.lower() for word in arguments[3:]] not in ([], [flag]):
        raise syntax_error()
    if len(arguments) == 4 and abs(count) > INT64_MAX // 2:
        raise CommandError("value is out of range")
    return count, len(arguments) == 4


def matcher(pattern: bytes | None) -> Callable[[bytes], object]:
    """Return a test of names against a glob. With no pattern, all pass."""
    if pattern is None:
        return lambda name: True
    return compile_glob(pattern).fullmatch
