"""String commands."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import (
    arity_error,
    checked_sum,
    from_start,
    integer,
    long_double,
    name_of,
    syntax_error,
)
from gdpruler.commands.spec import READ, WRITE, Access
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import INT64_MAX, INT64_MIN, add_long_doubles
from gdpruler.datatypes.replies import OK, Reply
from gdpruler.errors import CommandError

_TIMED: Final = frozenset({b"ex", b"px", b"exat", b"pxat"})
_READ_WRITE: Final = READ | WRITE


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


def _options(words: list[bytes], *, for_set: bool) -> tuple[bytes, bytes, bytes, bool]:
    """Return the condition, the TTL option and its amount, and whether the old value is wanted."""
    condition = b""
    unit = b""
    amount = b""
    untimed = b"keepttl" if for_set else b"persist"
    wants_old = False
    remaining = iter(words)
    for word in map(bytes.lower, remaining):
        if word in _TIMED and unit in (b"", word):
            following = next(remaining, None)
            if following is None:
                raise syntax_error()
            unit = word
            amount = following
        elif word == untimed and unit in (b"", word):
            unit = word
        elif for_set and word in (b"nx", b"xx") and condition in (b"", word):
            condition = word
        elif for_set and word == b"get":
            wants_old = True
        else:
            raise syntax_error()
    return condition, unit, amount, wants_old


def get(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return keyspace.string(arguments[1])


def set_accesses(arguments: list[bytes]) -> list[Access]:
    wants_old = len(arguments) > 3 and b"get" in map(bytes.lower, arguments[3:])
    return [(arguments[1], _READ_WRITE if wants_old else WRITE, None)]


def set_(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    if len(arguments) == 3:
        keyspace.replace(key, arguments[2], "set")
        return OK
    condition, unit, amount, wants_old = _options(arguments[3:], for_set=True)
    deadline = _deadline(keyspace, arguments, unit, amount) if unit in _TIMED else 0
    old = keyspace.string(key) if wants_old else None
    if condition or unit == b"keepttl":
        record = keyspace.get(key)
        if condition == (b"xx" if record is None else b"nx"):
            return old
        if record is not None and unit == b"keepttl":
            deadline = record.expires_at
    if 0 < deadline < keyspace.now:
        keyspace.delete(key)
    else:
        keyspace.replace(key, arguments[2], "set", deadline)
        if unit in _TIMED:
            keyspace.notify(key, "expire")
    return old if wants_old else OK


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
    _, unit, amount, _ = _options(arguments[2:], for_set=False)
    value = keyspace.string(key)
    if value is not None and unit:
        deadline = _deadline(keyspace, arguments, unit, amount) if unit in _TIMED else 0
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
