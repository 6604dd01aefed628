"""Set commands."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.commands.arguments import cursor, integer_between, name_of, natural, scan_options, syntax_error
from gdpruler.commands.generic import store_result
from gdpruler.commands.sampling import matcher, sample_arguments
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Members, Reply
from gdpruler.datatypes.sets import Set, in_redis_order, set_of
from gdpruler.errors import CommandError

Operation = Callable[[list[Set]], list[bytes]]


def sadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = keyspace.collection(arguments[1], Set)
    if len(arguments) == 3:
        added = 1 if members.add(arguments[2]) else 0
    else:
        added = gathered(map(members.add, arguments[2:])).count(True)
    if added:
        keyspace.update(arguments[1], members, "sadd")
    return added


def srem(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = keyspace.collection(arguments[1], Set)
    removed = gathered(map(members.remove, arguments[2:])).count(True)
    if removed:
        keyspace.update(arguments[1], members, "srem")
    return removed


def scard(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.collection(arguments[1], Set))


def sismember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return 1 if keyspace.collection(arguments[1], Set).has(arguments[2]) else 0


def smismember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = keyspace.collection(arguments[1], Set)
    return [1 if is_member else 0 for is_member in gathered(map(members.peek, arguments[2:]))]


def smembers(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return Members(in_redis_order(keyspace.collection(arguments[1], Set).members()))


def smove(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    _, source_key, target_key, member = arguments
    if keyspace.get(source_key) is None:
        return 0
    source = keyspace.collection(source_key, Set)
    target = keyspace.collection(target_key, Set)
    if not source.has(member):
        return 0
    if source_key != target_key:
        source.remove(member)
        is_new = target.add(member)
        # The target is saved even if it had the member, or a refusal of the move would tell that it had not.
        keyspace.update(target_key, target, "sadd" if is_new else "")
        keyspace.update(source_key, source, "srem")
    return 1


def spop(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) > 3:
        raise syntax_error()
    count = natural(arguments[2]) if len(arguments) == 3 else 1
    members = keyspace.collection(arguments[1], Set)
    drawn = members.draw(keyspace.random, count)
    gathered(map(members.remove, drawn))
    if drawn:
        keyspace.update(arguments[1], members, "spop")
    return Members(drawn) if len(arguments) == 3 else next(iter(drawn), None)


def srandmember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) > 3:
        raise syntax_error()
    count = 1
    if len(arguments) == 3:
        count, _ = sample_arguments(arguments, b"")
    members = keyspace.collection(arguments[1], Set)
    drawn = members.draw(keyspace.random, count)
    return drawn if len(arguments) == 3 else next(iter(drawn), None)


def sscan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[2])
    members = keyspace.collection(arguments[1], Set)
    options = scan_options(arguments[3:] if members else [])
    position, found = members.scan(position, options.count)
    return [b"%d" % position, list(filter(matcher(options.pattern), in_redis_order(found)))]


def _sets(keyspace: Keyspace, keys: list[bytes]) -> list[Set]:
    loaded = {key: keyspace.collection(key, Set) for key in dict.fromkeys(keys)}
    return [loaded[key] for key in keys]


def _keep_if(members: list[bytes], other: Set, is_in_other: bool) -> list[bytes]:
    found = gathered(map(other.peek, members))
    return [member for member, is_found in zip(members, found, strict=True) if is_found == is_in_other]


def intersection(sets: list[Set]) -> list[bytes]:
    smallest, *others = sorted(dict.fromkeys(sets), key=len)
    members = in_redis_order(smallest.members())
    for other in others:
        members = _keep_if(members, other, is_in_other=True)
    return members


def union(sets: list[Set]) -> list[bytes]:
    members = {member: None for each in dict.fromkeys(sets) for member in each.members()}
    return in_redis_order(list(members))


def difference(sets: list[Set]) -> list[bytes]:
    members = sets[0].members()
    for other in dict.fromkeys(sets[1:]):
        members = _keep_if(members, other, is_in_other=False)
    return in_redis_order(members)


def combine(operation: Operation) -> Handler:
    return lambda keyspace, arguments: Members(operation(_sets(keyspace, arguments[1:])))


def store(operation: Operation) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        members = operation(_sets(keyspace, arguments[2:]))
        return store_result(keyspace, arguments[1], set_of(members), name_of(arguments))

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
