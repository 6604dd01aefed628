"""Hash commands."""

from __future__ import annotations

from gdpruler.commands.arguments import (
    arity_error,
    checked_sum,
    cursor,
    integer,
    long_double,
    name_of,
    scan_options,
)
from gdpruler.commands.field_options import only_fields
from gdpruler.commands.sampling import matcher, sample_arguments
from gdpruler.commands.strings import float_sum
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import OK, Pairs, Reply
from gdpruler.errors import CommandError


def hset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) % 2:
        raise arity_error(name_of(arguments))
    fields = keyspace.collection(arguments[1], Hash)
    if len(arguments) == 4:
        added = 1 if fields.put(arguments[2], arguments[3]) is None else 0
    else:
        added = gathered(map(fields.put, arguments[2::2], arguments[3::2])).count(None)
    keyspace.update(arguments[1], fields, "hset")
    return added


def hmset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    hset(keyspace, arguments)
    return OK


def hsetnx(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = keyspace.collection(arguments[1], Hash)
    if fields.get(arguments[2]) is not None:
        return 0
    fields.put(arguments[2], arguments[3])
    keyspace.update(arguments[1], fields, "hset")
    return 1


def hget(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return keyspace.collection(arguments[1], Hash).get(arguments[2])


def hmget(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return gathered(map(keyspace.collection(arguments[1], Hash).peek, arguments[2:]))


def hgetall(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return keyspace.collection(arguments[1], Hash).entries()


def hkeys(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(keyspace.collection(arguments[1], Hash).entries())


def hvals(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(keyspace.collection(arguments[1], Hash).entries().values())


def hlen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.collection(arguments[1], Hash))


def hexists(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return int(keyspace.collection(arguments[1], Hash).get(arguments[2]) is not None)


def hstrlen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.collection(arguments[1], Hash).get(arguments[2]) or b"")


def hdel(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = keyspace.collection(arguments[1], Hash)
    old_values = _remove(keyspace, arguments[1], fields, arguments[2:])
    return len(old_values) - old_values.count(None)


def hgetdel(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = keyspace.collection(arguments[1], Hash)
    return _remove(keyspace, arguments[1], fields, only_fields(arguments))


def _remove(keyspace: Keyspace, key: bytes, fields: Hash, names: list[bytes]) -> list[bytes | None]:
    old_values = gathered(map(fields.pop, names))
    if old_values.count(None) < len(names):
        keyspace.update(key, fields, "hdel")
    return old_values


def hincrby(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    step = integer(arguments[3])
    fields = keyspace.collection(arguments[1], Hash)
    value = fields.get(arguments[2])
    total = checked_sum(0 if value is None else integer(value, "hash value is not an integer"), step)
    fields.put_until(arguments[2], b"%d" % total, None)
    keyspace.update(arguments[1], fields, "hincrby")
    return total


def hincrbyfloat(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if isinstance(long_double(arguments[3]), float):
        raise CommandError("value is NaN or Infinity")
    fields = keyspace.collection(arguments[1], Hash)
    total = float_sum(fields.get(arguments[2]), arguments[3], "hash value is not a float")
    fields.put_until(arguments[2], total, None)
    keyspace.update(arguments[1], fields, "hincrbyfloat")
    return total


def hrandfield(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) == 2:
        drawn = keyspace.collection(arguments[1], Hash).draw(keyspace.random, 1)
        return next((field for field, _ in drawn), None)
    count, with_values = sample_arguments(arguments, b"withvalues")
    drawn = keyspace.collection(arguments[1], Hash).draw(keyspace.random, count)
    return Pairs(drawn) if with_values else [field for field, _ in drawn]


def hscan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[2])
    fields = keyspace.collection(arguments[1], Hash)
    options = scan_options(arguments[3:] if fields else [], of_hash=True)
    position, found = fields.scan(position, options.count)
    matches = matcher(options.pattern)
    flat: list[bytes] = []
    for field, value in found.items():
        if matches(field):
            flat += [field, value] if options.with_values else [field]
    return [b"%d" % position, flat]
