"""Sorted-set commands on single members, and the pops."""

from __future__ import annotations

import math
from functools import partial
from typing import Final

from gdpruler.commands import popping
from gdpruler.commands.arguments import (
    arity_error,
    cursor,
    double,
    name_of,
    natural,
    scan_options,
    syntax_error,
)
from gdpruler.commands.sampling import matcher, sample_arguments
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import parse_double
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import NULL_ARRAY, Pairs, Reply, double_text
from gdpruler.datatypes.sorted_sets import Scored, SortedSet
from gdpruler.errors import CommandError

_FLAGS: Final = frozenset({b"nx", b"xx", b"gt", b"lt", b"ch", b"incr"})
_ENDS: Final = (b"min", b"max")


def listing(entries: list[Scored], with_scores: bool) -> Reply:
    return Pairs(entries) if with_scores else [member for member, _ in entries]


def _zadd_flags(words: list[bytes], flags: set[bytes]) -> list[bytes]:
    """Add the flags at the front of `words` to `flags`, and return the scores and members after them."""
    at = 0
    while at < len(words) and words[at].lower() in _FLAGS:
        flags.add(words[at].lower())
        at += 1
    pairs = words[at:]
    if not pairs or len(pairs) % 2:
        raise syntax_error()
    if not flags:
        return pairs
    if b"nx" in flags and b"xx" in flags:
        raise CommandError("XX and NX options at the same time are not compatible")
    if len(flags & {b"nx", b"gt", b"lt"}) > 1:
        raise CommandError("GT, LT, and/or NX options at the same time are not compatible")
    if b"incr" in flags and len(pairs) > 2:
        raise CommandError("INCR option supports a single increment-element pair")
    return pairs


def _put_if(members: SortedSet, flags: set[bytes], member: bytes, score: float) -> tuple[bool, bool] | None:
    """Do as `SortedSet.put`, or return None where the flags forbid it."""
    old = members.score(member)
    if old is None:
        return None if b"xx" in flags else members.put(member, score)
    if b"nx" in flags:
        return None
    if b"incr" in flags:
        score += old
    if math.isnan(score):
        raise CommandError("resulting score is not a number (NaN)")
    if (b"gt" in flags and score <= old) or (b"lt" in flags and score >= old):
        return None
    return members.put(member, score)


def _zadd(keyspace: Keyspace, arguments: list[bytes], flags: set[bytes]) -> Reply:
    pairs = _zadd_flags(arguments[2:], flags)
    scores = [double(text) for text in pairs[::2]]
    members = keyspace.collection(arguments[1], SortedSet)
    put = partial(_put_if, members, flags) if flags else members.put
    outcomes = [outcome for outcome in gathered(map(put, pairs[1::2], scores)) if outcome is not None]
    added = 0
    changed = 0
    for is_new, is_changed in outcomes:
        added += is_new
        changed += is_changed
    if changed:
        keyspace.update(arguments[1], members, "zincr" if b"incr" in flags else "zadd")
    if b"incr" in flags:
        return members.score(pairs[1]) if outcomes else None
    return changed if b"ch" in flags else added


def zadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    score = parse_double(arguments[2]) if len(arguments) == 4 else None
    if score is None:
        return _zadd(keyspace, arguments, set())
    # Most requests have one member and no flag.
    members = keyspace.collection(arguments[1], SortedSet)
    is_new, is_changed = members.put(arguments[3], score)
    if is_changed:
        keyspace.update(arguments[1], members, "zadd")
    return 1 if is_new else 0


def zincrby(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _zadd(keyspace, arguments, {b"incr"})


def zrem(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    members = keyspace.collection(arguments[1], SortedSet)
    removed = gathered(map(members.remove, arguments[2:])).count(True)
    if removed:
        keyspace.update(arguments[1], members, "zrem")
    return removed


def zcard(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.collection(arguments[1], SortedSet))


def zscore(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return keyspace.collection(arguments[1], SortedSet).score(arguments[2])


def zmscore(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return gathered(map(keyspace.collection(arguments[1], SortedSet).peek, arguments[2:]))


def rank(*, reverse: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        if len(arguments) > 4:
            raise arity_error(name_of(arguments))
        with_score = len(arguments) == 4
        if with_score and arguments[3].lower() != b"withscore":
            raise syntax_error()
        members = keyspace.collection(arguments[1], SortedSet)
        position = members.rank(arguments[2])
        if position is None:
            return NULL_ARRAY if with_score else None
        if reverse:
            position = len(members) - 1 - position
        return [position, members.score(arguments[2])] if with_score else position

    return handler


def zrandmember(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) == 2:
        drawn = keyspace.collection(arguments[1], SortedSet).draw(keyspace.random, 1)
        return next((member for member, _ in drawn), None)
    count, with_scores = sample_arguments(arguments, b"withscores")
    return listing(keyspace.collection(arguments[1], SortedSet).draw(keyspace.random, count), with_scores)


def zscan(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    position = cursor(arguments[2])
    members = keyspace.collection(arguments[1], SortedSet)
    options = scan_options(arguments[3:] if members else [])
    position, found = members.scan(position, options.count)
    matches = matcher(options.pattern)
    flat: list[bytes] = []
    for member, score in found:
        if matches(member):
            flat += [member, double_text(score)]
    return [b"%d" % position, flat]


def _pop(keyspace: Keyspace, key: bytes, count: int, highest: bool) -> list[Scored]:
    members = keyspace.collection(key, SortedSet)
    if not members:
        return []
    popped = members.pop(count, highest)
    if popped:
        keyspace.update(key, members, "zpopmax" if highest else "zpopmin")
    return popped


def pop(*, highest: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        if len(arguments) > 3:
            raise syntax_error()
        if len(arguments) == 3:
            return Pairs(_pop(keyspace, arguments[1], natural(arguments[2]), highest))
        popped = _pop(keyspace, arguments[1], 1, highest)
        if not popped:
            return []
        member, score = popped[0]
        return [member, score]

    return handler


def blocking_pop(*, highest: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        key, (member, score) = popping.pop_or_block(keyspace, arguments, _pop, highest)
        return [key, member, score]

    return handler


def multi_pop(*, blocks: bool) -> Handler:
    return popping.multi_pop(_pop, _ENDS, blocks=blocks)
