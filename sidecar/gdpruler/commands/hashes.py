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
from gdpruler.commands.sampling import matcher, sample, sample_arguments
from gdpruler.commands.strings import float_sum
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Keyspace, Kind
from gdpruler.datatypes.records import record_of
from gdpruler.datatypes.replies import OK, Pairs, Reply
from gdpruler.errors import CommandError


def hash_at(keyspace: Keyspace, key: bytes) -> Hash:
    return Hash(record_of(keyspace, key, Kind.HASH))


def hset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) % 2:
        raise arity_error(name_of(arguments))
    fields = hash_at(keyspace, arguments[1])
    added = sum(map(fields.put, arguments[2::2], arguments[3::2]))
    fields.save(keyspace, arguments[1])
    return added


def hmset(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    hset(keyspace, arguments)
    return OK


def hsetnx(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = hash_at(keyspace, arguments[1])
    if not fields.put(arguments[2], arguments[3]):
        return 0
    fields.save(keyspace, arguments[1])
    return 1


def hget(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return hash_at(keyspace, arguments[1]).get(arguments[2])


def hmget(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(map(hash_at(keyspace, arguments[1]).get, arguments[2:]))


def hgetall(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return hash_at(keyspace, arguments[1]).entries()


def hkeys(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(hash_at(keyspace, arguments[1]).entries())


def hvals(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(hash_at(keyspace, arguments[1]).entries().values())


def hlen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(hash_at(keyspace, arguments[1]))


def hexists(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return int(hash_at(keyspace, arguments[1]).get(arguments[2]) is not None)


def hstrlen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(hash_at(keyspace, arguments[1]).get(arguments[2]) or b"")


def hdel(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    fields = hash_at(keyspace, arguments[1])
    removed = sum(fields.pop(field) is not None for field in arguments[2:])
    if removed:
        fields.save(keyspace, arguments[1])
    return removed


def hincrby(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    step = integer(arguments[3])
    fields = hash_at(keyspace, arguments[1])
    value = fields.get(arguments[2])
    total = checked_sum(0 if value is None else integer(value, "hash value is not an integer"), step)
    fields.put(arguments[2], b"%d" % total)
    fields.save(keyspace, arguments[1])
    return total


def hincrbyfloat(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if isinstance(long_double(arguments[3]), float):
        raise CommandError("value is NaN or Infinity")
    fields = hash_at(keyspace, arguments[1])
    total = float_sum(fields.get(arguments[2]), arguments[3], "hash value is not a float")
    fields.put(arguments[2], total)
    fields.save(keyspace, arguments[1])
    return total


def hrandfield(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    count, with_values = sample_arguments(arguments, b"withvalues") if len(arguments) > 2 else (1, False)
    fields = hash_at(keyspace, arguments[1])
    drawn = fields.entries_at(sample(len(fields), count))
    if len(arguments) == 2:
        return drawn[0][0] if drawn else None
    return Pairs(drawn) if with_values else [field for field, _ in drawn]


def hscan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[2])
    fields = hash_at(keyspace, arguments[1])
    options = scan_options(arguments[3:] if fields else [])
    position, found = fields.scan(position, options.count)
    matches = matcher(options.pattern)
    return [b"%d" % position, [half for entry in found.items() if matches(entry[0]) for half in entry]]
