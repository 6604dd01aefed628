"""Set commands."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.commands.arguments import cursor, integer_between, natural, scan_options, syntax_error
from gdpruler.commands.sampling import matcher, sample, sample_arguments
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace, Kind
from gdpruler.datatypes.records import record_of
from gdpruler.datatypes.replies import Members, Reply
from gdpruler.datatypes.sets import Set, in_redis_order
from gdpruler.errors import CommandError

Operation = Callable[[list[Set]], list[bytes]]


def set_at(keyspace: Keyspace, key: bytes) -> Set:
    return Set(record_of(keyspace, key, Kind.SET))


def sadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = set_at(keyspace, arguments[1])
    added = sum(members.put(member, b"") for member in arguments[2:])
    if added:
        members.save(keyspace, arguments[1])
    return added


def srem(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = set_at(keyspace, arguments[1])
    removed = sum(members.pop(member) is not None for member in arguments[2:])
    if removed:
        members.save(keyspace, arguments[1])
    return removed


def scard(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(set_at(keyspace, arguments[1]))


def sismember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return int(arguments[2] in set_at(keyspace, arguments[1]))


def smismember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = set_at(keyspace, arguments[1])
    return [int(member in members) for member in arguments[2:]]


def smembers(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return Members(set_at(keyspace, arguments[1]).members())


def smove(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    _, source_key, target_key, member = arguments
    if keyspace.get(source_key) is None:
        return 0
    source, target = set_at(keyspace, source_key), set_at(keyspace, target_key)
    if source.pop(member) is None:
        return 0
    if source_key != target_key:
        # Saved even if it had the member: whether the move is refused must not tell that.
        target.put(member, b"")
        target.save(keyspace, target_key)
        source.save(keyspace, source_key)
    return 1


def spop(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) > 3:
        raise syntax_error()
    count = natural(arguments[2]) if len(arguments) == 3 else 1
    members = set_at(keyspace, arguments[1])
    drawn = [member for member, _ in members.entries_at(sample(len(members), count))]
    for member in drawn:
        members.pop(member)
    if drawn:
        members.save(keyspace, arguments[1])
    return Members(drawn) if len(arguments) == 3 else next(iter(drawn), None)


def srandmember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) > 3:
        raise syntax_error()
    count = sample_arguments(arguments, b"")[0] if len(arguments) == 3 else 1
    members = set_at(keyspace, arguments[1])
    drawn = [member for member, _ in members.entries_at(sample(len(members), count))]
    return drawn if len(arguments) == 3 else next(iter(drawn), None)


def sscan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[2])
    members = set_at(keyspace, arguments[1])
    options = scan_options(arguments[3:] if members else [])
    position, found = members.scan(position, options.count)
    return [b"%d" % position, list(filter(matcher(options.pattern), in_redis_order(list(found))))]


def _sets(keyspace: Keyspace, keys: list[bytes]) -> list[Set]:
    loaded = {key: set_at(keyspace, key) for key in dict.fromkeys(keys)}
    return [loaded[key] for key in keys]


def intersection(sets: list[Set]) -> list[bytes]:
    smallest, *others = sorted(dict.fromkeys(sets), key=len)
    return [member for member in smallest.members() if all(member in other for other in others)]


def union(sets: list[Set]) -> list[bytes]:
    return in_redis_order(list({member: None for each in dict.fromkeys(sets) for member in each.entries()}))


def difference(sets: list[Set]) -> list[bytes]:
    others = set(sets[1:])
    return in_redis_order([member for member in sets[0].entries() if not any(member in s for s in others)])


def combine(operation: Operation) -> Handler:
    return lambda keyspace, arguments: Members(operation(_sets(keyspace, arguments[1:])))


def store(operation: Operation) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        return Set.of(operation(_sets(keyspace, arguments[2:]))).store_as(keyspace, arguments[1])

    return handler


def sintercard(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    stop = 2 + integer_between(arguments[1], 1, complaint="numkeys should be greater than 0")
    if stop > len(arguments):
        raise CommandError("Number of keys can't be greater than number of args")
    limit = 0
    for at in range(stop, len(arguments), 2):
        if arguments[at].lower() != b"limit" or at + 1 == len(arguments):
            raise syntax_error()
        limit = natural(arguments[at + 1], "LIMIT can't be negative")
    return len(intersection(_sets(keyspace, arguments[2:stop]))[: limit or None])
