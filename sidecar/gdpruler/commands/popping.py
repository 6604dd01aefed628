"""What lists and sorted sets share: popping from the first of several keys that has something."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gdpruler.commands.arguments import integer_between, syntax_error, timeout
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock
from gdpruler.datatypes.replies import NULL_ARRAY, Reply

# Pops up to so many items from a key. The flag asks for the second end: the right, or the highest.
Pop = Callable[[Keyspace, bytes, int, bool], list[Any] | None]


def multi_pop(pop: Pop, ends: tuple[bytes, bytes], *, blocks: bool) -> Handler:
    """Return the handler of LMPOP or ZMPOP, or of their blocking forms, which take a timeout first."""

    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        keys, end, count = _parse(arguments[2:] if blocks else arguments[1:], ends)
        seconds = timeout(arguments[1]) if blocks else 0.0
        for key in keys:
            popped = pop(keyspace, key, count, end == ends[1])
            if popped:
                return [key, popped]
        if blocks:
            raise WouldBlock(keys, seconds, NULL_ARRAY)
        return NULL_ARRAY

    return handler


def pop_or_block(keyspace: Keyspace, arguments: list[bytes], pop: Pop, second_end: bool) -> tuple[bytes, Any]:
    """Pop one item for BLPOP, BZPOPMIN and their like, and return its key and the item."""
    seconds = timeout(arguments[-1])
    keys = arguments[1:-1]
    for key in keys:
        popped = pop(keyspace, key, 1, second_end)
        if popped:
            return key, popped[0]
    raise WouldBlock(keys, seconds, NULL_ARRAY)


def _parse(words: list[bytes], ends: tuple[bytes, bytes]) -> tuple[list[bytes], bytes, int]:
    """Return the keys, the end and the count in `numkeys key... end [COUNT count]`."""
    end_at = 1 + integer_between(words[0], 1, complaint="numkeys should be greater than 0")
    if end_at >= len(words) or words[end_at].lower() not in ends:
        raise syntax_error()
    count = 1
    rest = words[end_at + 1 :]
    if len(rest) >= 2 and rest[0].lower() == b"count":
        count = integer_between(rest[1], 1, complaint="count should be greater than 0")
        rest = rest[2:]
    if rest:
        raise syntax_error()
    return words[1:end_at], words[end_at].lower(), count
