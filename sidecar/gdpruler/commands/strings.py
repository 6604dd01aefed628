"""String commands."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

from gdpruler.commands.arguments import (
    arity_error,
    checked_sum,
    from_start,
    integer,
    integer_between,
    long_double,
    name_of,
    syntax_error,
)
from gdpruler.commands.comparisons import COMPARISONS, is_met
from gdpruler.commands.spec import READ, WRITE, Access
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import INT64_MAX, INT64_MIN, add_long_doubles
from gdpruler.datatypes.replies import OK, Reply
from gdpruler.errors import CommandError

_TIMED: Final = frozenset({b"ex", b"px", b"exat", b"pxat"})
_READING_OPTIONS: Final = COMPARISONS | {b"get"}
_OF_GETEX: Final = frozenset({b"persist"})
_OF_MSETEX: Final = frozenset({b"nx", b"xx", b"keepttl"})
_OF_SET: Final = _OF_MSETEX | _READING_OPTIONS
_READ_WRITE: Final = READ | WRITE
_MOST_PAIRS: Final = 2**31 - 1


def check_length(keyspace: Keyspace, length: int) -> None:
    if length > keyspace.value_limit:
        raise CommandError("string exceeds maximum allowed size (proto-max-bulk-len)")


def _deadline(keyspace: Keyspace, arguments: list[bytes], unit: bytes, amount: bytes) -> int:
    number = integer(amount)
    deadline = number * 1000 if unit.startswith(b"e") else number
    is_relative = not unit.endswith(b"at")
    if is_relative:
        deadline += keyspace.now
    if number <= 0 or deadline > INT64_MAX:
        raise CommandError(f"invalid expire time in '{name_of(arguments)}' command")
    keyspace.note_ttl(deadline, is_relative)
    return deadline


class _SetOptions:
    """The options of SET, GETEX or MSETEX. `allowed` are those that the command has beside a time."""

    __slots__ = ("amount", "comparison", "condition", "operand", "unit", "wants_old")

    def __init__(self, words: list[bytes], allowed: frozenset[bytes]) -> None:
        self.condition = b""  # NX or XX
        self.comparison = b""  # IFEQ or one of its family
        self.operand = b""
        self.unit = b""  # the option about the TTL
        self.amount = b""
        self.wants_old = False
        remaining = iter(words)
        for word in map(bytes.lower, remaining):
            if word in _TIMED and self.unit in (b"", word):
                self.unit = word
                self.amount = _following(remaining)
            elif word not in allowed:
                raise syntax_error()
            elif word in (b"nx", b"xx") and self.condition in (b"", word):
                self.condition = word
            elif word in (b"keepttl", b"persist") and self.unit in (b"", word):
                self.unit = word
            elif word in COMPARISONS and self.comparison in (b"", word) and not self.condition:
                self.comparison = word
                self.operand = _following(remaining)
            elif word == b"get":
                self.wants_old = True
            else:
                raise syntax_error()

    def deadline(self, keyspace: Keyspace, arguments: list[bytes]) -> int:
        """Return the time that the options set, or 0."""
        return _deadline(keyspace, arguments, self.unit, self.amount) if self.unit in _TIMED else 0

    def permit(self, keyspace: Keyspace, key: bytes) -> bool:
        """Return whether the key meets the conditions."""
        if self.condition and self.condition == (b"xx" if keyspace.get(key) is None else b"nx"):
            return False
        return not self.comparison or is_met(self.comparison, self.operand, keyspace.string(key))

    def write(
        self, keyspace: Keyspace, key: bytes, value: bytes, deadline: int, events: tuple[str, str]
    ) -> None:
        """Write the value. With a time it raises both `events`, whose order differs for SET and MSETEX."""
        if self.unit == b"keepttl":
            record = keyspace.get(key)
            deadline = 0 if record is None else record.expires_at
        if 0 < deadline < keyspace.now:
            keyspace.delete(key)
            return
        if self.unit not in _TIMED:
            keyspace.replace(key, value, "set", deadline)
            return
        first, second = events
        keyspace.replace(key, value, first, deadline)
        keyspace.notify(key, second)


def _following(remaining: Iterator[bytes]) -> bytes:
    word = next(remaining, None)
    if word is None:
        raise syntax_error()
    return word


def get(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return keyspace.string(arguments[1])


def set_accesses(arguments: list[bytes]) -> list[Access]:
    reads = not _READING_OPTIONS.isdisjoint(map(bytes.lower, arguments[3:]))
    return [(arguments[1], _READ_WRITE if reads else WRITE, None)]


def set_(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    if len(arguments) == 3:
        keyspace.replace(key, arguments[2], "set")
        return OK
    options = _SetOptions(arguments[3:], _OF_SET)
    deadline = options.deadline(keyspace, arguments)
    old = keyspace.string(key) if options.wants_old else None
    if not options.permit(keyspace, key):
        return old
    options.write(keyspace, key, arguments[2], deadline, ("set", "expire"))
    return old if options.wants_old else OK


def msetex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    end = 2 + 2 * integer_between(arguments[1], 1, _MOST_PAIRS, "invalid numkeys value")
    if end > len(arguments):
        raise CommandError("wrong number of key-value pairs")
    options = _SetOptions(arguments[end:], _OF_MSETEX)
    deadline = options.deadline(keyspace, arguments)
    if not all(options.permit(keyspace, key) for key in arguments[2:end:2]):
        return 0
    for at in range(2, end, 2):
        options.write(keyspace, arguments[at], arguments[at + 1], deadline, ("expire", "set"))
    return 1


def setnx(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) % 2 and any(keyspace.get(key) is not None for key in arguments[1::2]):
        return 0
    mset(keyspace, arguments)
    return 1


def setex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    unit = b"px" if arguments[0].lower() == b"psetex" else b"ex"
    keyspace.replace(arguments[1], arguments[3], "set", _deadline(keyspace, arguments, unit, arguments[2]))
    keyspace.notify(arguments[1], "expire")
    return OK


def getset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    old = keyspace.string(arguments[1])
    keyspace.replace(arguments[1], arguments[2], "set")
    return old


def getdel(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    old = keyspace.string(arguments[1])
    if old is not None:
        keyspace.delete(arguments[1])
    return old


def getex_accesses(arguments: list[bytes]) -> list[Access]:
    return [(arguments[1], _READ_WRITE if len(arguments) > 2 else READ, None)]


def getex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    options = _SetOptions(arguments[2:], _OF_GETEX)
    value = keyspace.string(key)
    if value is not None and options.unit:
        deadline = options.deadline(keyspace, arguments)
        if 0 < deadline <= keyspace.now:
            keyspace.delete(key)
        elif deadline or _has_ttl(keyspace, key):
            keyspace.expire(key, deadline)
    return value


def _has_ttl(keyspace: Keyspace, key: bytes) -> bool:
    record = keyspace.get(key)
    return record is not None and record.expires_at != 0


def mget(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    values = []
    for key in arguments[1:]:
        record = keyspace.get(key)
        is_string = record is not None and record.kind is Kind.STRING
        values.append(keyspace.string(key) if is_string else None)
    return values


def mset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) % 2 == 0:
        raise arity_error(name_of(arguments))
    for at in range(1, len(arguments), 2):
        keyspace.replace(arguments[at], arguments[at + 1], "set")
    return OK


def strlen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.string(arguments[1]) or b"")


def append(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    value = (keyspace.string(arguments[1]) or b"") + arguments[2]
    check_length(keyspace, len(value))
    keyspace.update(arguments[1], value, "append")
    return len(value)


def getrange(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    start = integer(arguments[2])
    end = integer(arguments[3])
    value = keyspace.string(arguments[1]) or b""
    if end < start < 0:
        return b""
    return value[from_start(start, len(value)) : from_start(end, len(value)) + 1]


def setrange(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    offset = integer(arguments[2])
    patch = arguments[3]
    if offset < 0:
        raise CommandError("offset is out of range")
    value = keyspace.string(arguments[1]) or b""
    if patch:
        check_length(keyspace, offset + len(patch))
        value = value[:offset].ljust(offset, b"\0") + patch + value[offset + len(patch) :]
        keyspace.update(arguments[1], value, "setrange")
    return len(value)


def _add(keyspace: Keyspace, key: bytes, step: int) -> int:
    value = keyspace.string(key)
    total = checked_sum(0 if value is None else integer(value), step)
    keyspace.update(key, b"%d" % total, "incrby")
    return total


def incr(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _add(keyspace, arguments[1], integer(arguments[2]) if len(arguments) > 2 else 1)


def decr(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    step = integer(arguments[2]) if len(arguments) > 2 else 1
    if step == INT64_MIN:
        raise CommandError("decrement would overflow")
    return _add(keyspace, arguments[1], -step)


def float_sum(value: bytes | None, step: bytes, complaint: str = "value is not a valid float") -> bytes:
    total = add_long_doubles(long_double(b"0" if value is None else value, complaint), long_double(step))
    if total is None:
        raise CommandError("increment would produce NaN or Infinity")
    return total


def incrbyfloat(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    total = float_sum(keyspace.string(arguments[1]), arguments[2])
    keyspace.update(arguments[1], total, "incrbyfloat")
    return total
