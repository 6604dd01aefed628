"""List commands."""

from __future__ import annotations

from itertools import islice
from typing import Final

from gdpruler.commands import popping
from gdpruler.commands.arguments import (
    arity_error,
    index_range,
    integer,
    integer_between,
    name_of,
    natural,
    syntax_error,
    timeout,
)
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.numbers import INT64_MAX
from gdpruler.datatypes.replies import NULL_ARRAY, OK, Reply
from gdpruler.errors import CommandError

_ENDS: Final = (b"left", b"right")


def _push_event(right: bool) -> str:
    return "rpush" if right else "lpush"


def _pop_event(right: bool) -> str:
    return "rpop" if right else "lpop"


def push(*, right: bool, existing: bool = False) -> Handler:
    event = _push_event(right)

    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        elements = keyspace.collection(arguments[1], List)
        if existing and not elements:
            return 0
        length = elements.push(arguments[2:], right)
        keyspace.update(arguments[1], elements, event)
        return length

    return handler


def _pop(keyspace: Keyspace, key: bytes, count: int, right: bool) -> list[bytes] | None:
    """Pop up to `count` elements. A list that is missing, or has only hidden elements, gives None."""
    elements = keyspace.collection(key, List)
    if not elements:
        return None
    popped = elements.pop(count, right)
    if popped:
        keyspace.update(key, elements, _pop_event(right))
    return popped if popped or count == 0 else None


def pop(*, right: bool) -> Handler:
    event = _pop_event(right)

    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        if len(arguments) > 3:
            raise arity_error(name_of(arguments))
        if len(arguments) == 3:
            popped = _pop(keyspace, arguments[1], natural(arguments[2]), right)
            return NULL_ARRAY if popped is None else popped
        elements = keyspace.collection(arguments[1], List)
        element = elements.pop_one(right)
        if element is not None:
            keyspace.update(arguments[1], elements, event)
        return element

    return handler


def blocking_pop(*, right: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        key, element = popping.pop_or_block(keyspace, arguments, _pop, right)
        return [key, element]

    return handler


def multi_pop(*, blocks: bool) -> Handler:
    return popping.multi_pop(_pop, _ENDS, blocks=blocks)


def _move_ends(words: list[bytes]) -> tuple[bool, bool]:
    """Return whether the right end is meant, of the source and of the target. RPOPLPUSH names no ends."""
    if not words:
        return True, False
    source_end, target_end = [word.lower() for word in words]
    if source_end not in _ENDS or target_end not in _ENDS:
        raise syntax_error()
    return source_end == b"right", target_end == b"right"


def _move(keyspace: Keyspace, source_key: bytes, target_key: bytes, ends: tuple[bool, bool]) -> bytes | None:
    from_right, to_right = ends
    source = keyspace.collection(source_key, List)
    if not source:
        return None
    target = source if source_key == target_key else keyspace.collection(target_key, List)
    moved = source.pop_one(from_right)
    if moved is None:
        return None
    target.push([moved], to_right)
    keyspace.update(target_key, target, _push_event(to_right))
    keyspace.update(source_key, source, _pop_event(from_right))
    return moved


def lmove(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _move(keyspace, arguments[1], arguments[2], _move_ends(arguments[3:]))


def blmove(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    ends = _move_ends(arguments[3:-1])
    seconds = timeout(arguments[-1])
    moved = _move(keyspace, arguments[1], arguments[2], ends)
    if moved is None:
        raise WouldBlock(arguments[1:2], seconds, NULL_ARRAY, moving=True)
    return moved


def llen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.collection(arguments[1], List))


def _position(elements: List, text: bytes) -> int | None:
    index = integer(text)
    length = len(elements)
    return index % length if -length <= index < length else None


def lindex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    elements = keyspace.collection(arguments[1], List)
    index = _position(elements, arguments[2]) if elements else None
    return None if index is None else elements.element(index)


def lset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    elements = keyspace.collection(arguments[1], List)
    if not elements:
        raise CommandError("no such key")
    index = _position(elements, arguments[2])
    if index is None:
        raise CommandError("index out of range")
    elements.overwrite(index, arguments[3])
    keyspace.update(arguments[1], elements, "lset")
    return OK


def lrange(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    start = integer(arguments[2])
    end = integer(arguments[3])
    elements = keyspace.collection(arguments[1], List)
    start, stop = index_range(start, end, len(elements))
    return elements.slice(start, stop)


def ltrim(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    start = integer(arguments[2])
    end = integer(arguments[3])
    elements = keyspace.collection(arguments[1], List)
    if elements:
        start, stop = index_range(start, end, len(elements))
        elements.cut(stop, len(elements))
        elements.cut(0, start)
        keyspace.update(arguments[1], elements, "ltrim")
    return OK


def linsert(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    _, key, side, pivot, element = arguments
    if side.lower() not in (b"before", b"after"):
        raise syntax_error()
    elements = keyspace.collection(key, List)
    index = next(elements.positions(pivot), None)
    if index is None:
        return -1 if elements else 0
    elements.insert(index + 1 if side.lower() == b"after" else index, element)
    keyspace.update(key, elements, "linsert")
    return len(elements)


def lrem(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    count = integer(arguments[2])
    elements = keyspace.collection(arguments[1], List)
    matching = elements.positions(arguments[3], backwards=count < 0)
    indexes = sorted(islice(matching, min(abs(count), INT64_MAX) or None), reverse=True)
    for index in indexes:
        elements.cut(index, index + 1)
    if indexes:
        keyspace.update(arguments[1], elements, "lrem")
    return len(indexes)


def _lpos_options(words: list[bytes]) -> tuple[int, int | None, int]:
    """Return the RANK, the COUNT and the MAXLEN."""
    rank = 1
    count = None
    longest = 0
    for at in range(0, len(words), 2):
        word = words[at].lower() if at + 1 < len(words) else None
        if word == b"rank":
            rank = integer_between(words[at + 1], -INT64_MAX)
            if rank == 0:
                raise CommandError(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... "
                    "or use negative to start from the end of the list"
                )
        elif word == b"count":
            count = natural(words[at + 1], "COUNT can't be negative")
        elif word == b"maxlen":
            longest = natural(words[at + 1], "MAXLEN can't be negative")
        else:
            raise syntax_error()
    return rank, count, longest


def lpos(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    rank, count, longest = _lpos_options(arguments[3:])
    elements = keyspace.collection(arguments[1], List)
    positions = elements.positions(arguments[2], backwards=rank < 0, within=longest)
    matching = islice(positions, abs(rank) - 1, None)
    return next(matching, None) if count is None else list(islice(matching, count or None))
