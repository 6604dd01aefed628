"""What hashes, sets and sorted sets share: random members, and scans."""

from __future__ import annotations

from collections.abc import Callable
from random import Random

from gdpruler import limits
from gdpruler.commands.arguments import integer_between, syntax_error
from gdpruler.datatypes.numbers import INT64_MAX
from gdpruler.errors import CommandError
from gdpruler.resources.patterns import compile_glob


def sample_arguments(arguments: list[bytes], flag: bytes) -> tuple[int, bool]:
    """The count, and whether `flag` follows it."""
    count = integer_between(arguments[2], -INT64_MAX)
    if [word.lower() for word in arguments[3:]] not in ([], [flag]):
        raise syntax_error()
    if len(arguments) == 4 and abs(count) > INT64_MAX // 2:
        raise CommandError("value is out of range")
    return count, len(arguments) == 4


def sample(random: Random, length: int, count: int) -> list[int]:
    """Random indexes: distinct ones, or for a negative count exactly that many, with repeats."""
    if count >= length or not length:
        return list(range(length))
    if count >= 0:
        return random.sample(range(length), count)
    if -count > limits.ARGUMENTS:
        raise CommandError(f"value is out of range, at most {limits.ARGUMENTS} members can be drawn")
    return random.choices(range(length), k=-count)


def matcher(pattern: bytes | None) -> Callable[[bytes], object]:
    return (lambda member: True) if pattern is None else compile_glob(pattern).fullmatch
