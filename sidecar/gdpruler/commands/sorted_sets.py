"""Sorted-set commands on single members, and the pops."""

from __future__ import annotations

import math

from gdpruler.commands.arguments import (
    cursor,
    double,
    multi_pop,
    natural,
    scan_options,
    syntax_error,
    timeout,
)
from gdpruler.commands.sampling import matcher, sample, sample_arguments
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace, Kind, WouldBlock
from gdpruler.datatypes.records import record_of
from gdpruler.datatypes.replies import NULL_ARRAY, Pairs, Reply, double_text
from gdpruler.datatypes.sorted_sets import Scored, SortedSet
from gdpruler.errors import CommandError

_FLAGS = frozenset({b"nx", b"xx", b"gt", b"lt", b"ch", b"incr"})
_ENDS = (b"min", b"max")


def sorted_set_at(keyspace: Keyspace, key: bytes) -> SortedSet:
    return SortedSet(record_of(keyspace, key, Kind.ZSET))


def listing(entries: list[Scored], with_scores: bool) -> Reply:
    return Pairs(entries) if with_scores else [member for member, _ in entries]


def _zadd_arguments(words: list[bytes], flags: set[bytes]) -> list[Scored]:
    at = 0
    while at < len(words) and words[at].lower() in _FLAGS:
        flags.add(words[at].lower())
        at += 1
    pairs = words[at:]
    if not pairs or len(pairs) % 2:
        raise syntax_error()
    if b"nx" in flags and b"xx" in flags:
        raise CommandError("XX and NX options at the same time are not compatible")
    if len(flags & {b"nx", b"gt", b"lt"}) > 1:
        raise CommandError("GT, LT, and/or NX options at the same time are not compatible")
    if b"incr" in flags and len(pairs) > 2:
        raise CommandError("INCR option supports a single increment-element pair")
    return list(zip(pairs[1::2], map(double, pairs[::2]), strict=True))


def _zadd(keyspace: Keyspace, arguments: list[bytes], flags: set[bytes]) -> Reply:
    entries = _zadd_arguments(arguments[2:], flags)
    members = sorted_set_at(keyspace, arguments[1])
    added = changed = 0
    last = None
    for member, score in entries:
        old = members.score(member)
        if (b"xx" if old is None else b"nx") in flags:
            continue
        if old is not None:
            score += old if b"incr" in flags else 0
            if math.isnan(score):
                raise CommandError("resulting score is not a number (NaN)")
            if (b"gt" in flags and score <= old) or (b"lt" in flags and score >= old):
                continue
        last = score
        if score != old:
            members.put(member, score)
            added += old is None
            changed += 1
    if changed:
        members.save(keyspace, arguments[1])
    if b"incr" in flags:
        return last
    return changed if b"ch" in flags else added


def zadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _zadd(keyspace, arguments, set())


def zincrby(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _zadd(keyspace, arguments, {b"incr"})


def zrem(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = sorted_set_at(keyspace, arguments[1])
    removed = sum(map(members.remove, arguments[2:]))
    if removed:
        members.save(keyspace, arguments[1])
    return removed


def zcard(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(sorted_set_at(keyspace, arguments[1]))


def zscore(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return sorted_set_at(keyspace, arguments[1]).score(arguments[2])


def zmscore(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return list(map(sorted_set_at(keyspace, arguments[1]).score, arguments[2:]))


def zrank(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return sorted_set_at(keyspace, arguments[1]).rank(arguments[2])


def zrevrank(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = sorted_set_at(keyspace, arguments[1])
    rank = members.rank(arguments[2])
    return None if rank is None else len(members) - 1 - rank


def zrandmember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    count, with_scores = sample_arguments(arguments, b"withscores") if len(arguments) > 2 else (1, False)
    members = sorted_set_at(keyspace, arguments[1])
    drawn = members.entries_at(sample(len(members), count))
    if len(arguments) == 2:
        return drawn[0][0] if drawn else None
    return listing(drawn, with_scores)


def _scanned(score: float) -> bytes:
    """ZSCAN shows a score as Redis stores it, which for a whole number is with all its digits."""
    return b"%d" % score if score.is_integer() and abs(score) <= 2**62 else double_text(score)


def zscan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[2])
    members = sorted_set_at(keyspace, arguments[1])
    options = scan_options(arguments[3:] if members else [])
    position, found = members.scan(position, options.count)
    matches = matcher(options.pattern)
    flat = [half for member, score in found if matches(member) for half in (member, _scanned(score))]
    return [b"%d" % position, flat]


def _pop_first(
    keyspace: Keyspace, keys: list[bytes], count: int, highest: bool
) -> tuple[bytes, list[Scored]] | None:
    for key in keys:
        if members := sorted_set_at(keyspace, key):
            count = min(count, len(members))
            start = len(members) - count if highest else 0
            popped = members.cut(start, start + count)
            if popped:
                members.save(keyspace, key)
            return key, popped[::-1] if highest else popped
    return None


def pop(*, highest: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        if len(arguments) > 3:
            raise syntax_error()
        counted = len(arguments) == 3
        found = _pop_first(keyspace, arguments[1:2], natural(arguments[2]) if counted else 1, highest)
        if found is None:
            return []
        return Pairs(found[1]) if counted else list(found[1][0])

    return handler


def blocking_pop(*, highest: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        seconds = timeout(arguments[-1])
        found = _pop_first(keyspace, arguments[1:-1], 1, highest)
        if found is None:
            raise WouldBlock(arguments[1:-1], seconds, NULL_ARRAY)
        return [found[0], *found[1][0]]

    return handler


def zmpop(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    keys, highest, count = multi_pop(arguments, 1, _ENDS)
    found = _pop_first(keyspace, keys, count, highest)
    return NULL_ARRAY if found is None else list(found)


def bzmpop(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    keys, highest, count = multi_pop(arguments, 2, _ENDS)
    seconds = timeout(arguments[1])
    found = _pop_first(keyspace, keys, count, highest)
    if found is None:
        raise WouldBlock(keys, seconds, NULL_ARRAY)
    return list(found)
