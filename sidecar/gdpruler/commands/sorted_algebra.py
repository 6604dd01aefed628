"""Unions, intersections and differences of sorted sets. A plain set counts as having scores of 1."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Final

from gdpruler.commands.arguments import double, integer, name_of, natural, syntax_error
from gdpruler.commands.generic import store_result
from gdpruler.commands.sorted_sets import listing
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import Scored, SortedSet, sorted_set_of
from gdpruler.errors import CommandError

_Source = Set | SortedSet
_Aggregate = Callable[[float, float], float]
_AGGREGATES: Final[dict[bytes, _Aggregate]] = {b"sum": operator.add, b"min": min, b"max": max}


class Operands:
    def __init__(self, sources: list[_Source]) -> None:
        self.sources = sources
        self.weights = [1.0] * len(sources)
        self.aggregate: _Aggregate = operator.add
        self.with_scores = False
        self.limit = 0

    def read_options(self, words: list[bytes], allowed: set[bytes]) -> None:
        at = 0
        while at < len(words):
            word = words[at].lower()
            wanted = {b"weights": len(self.sources), b"withscores": 0}.get(word, 1)
            values = words[at + 1 : at + 1 + wanted]
            if word not in allowed or len(values) < wanted:
                raise syntax_error()
            if word == b"weights":
                self.weights = [double(value, "weight value is not a float") for value in values]
            elif word == b"withscores":
                self.with_scores = True
            elif word == b"limit":
                self.limit = natural(values[0], "LIMIT can't be negative")
            elif values[0].lower() in _AGGREGATES:
                self.aggregate = _AGGREGATES[values[0].lower()]
            else:
                raise syntax_error()
            at += 1 + wanted

    def smallest_first(self) -> list[tuple[_Source, float]]:
        """Return the sources with their weights in Redis's order, which decides how sums are rounded."""
        order = sorted(range(len(self.sources)), key=lambda at: len(self.sources[at]))
        return [(self.sources[at], self.weights[at]) for at in order]


Operation = Callable[[Operands], dict[bytes, float]]


def _source(keyspace: Keyspace, key: bytes) -> _Source:
    record = keyspace.get(key)
    is_set = record is not None and record.kind == Kind.SET
    return keyspace.collection(key, Set) if is_set else keyspace.collection(key, SortedSet)


def _entries(source: _Source) -> list[Scored]:
    if isinstance(source, Set):
        return [(member, 1.0) for member in source.members()]
    return source.slice(0, len(source))


def _scores(source: _Source, members: list[bytes]) -> list[float | None]:
    if isinstance(source, Set):
        return [1.0 if found else None for found in gathered(map(source.peek, members))]
    return gathered(map(source.peek, members))


def _number(score: float) -> float:
    return 0.0 if math.isnan(score) else score


def _request(keyspace: Keyspace, arguments: list[bytes], at: int, allowed: set[bytes]) -> Operands:
    count = integer(arguments[at])
    if count < 1:
        raise CommandError(f"at least 1 input key is needed for '{name_of(arguments)}' command")
    keys = arguments[at + 1 : at + 1 + count]
    if len(keys) < count:
        raise syntax_error()
    loaded = {key: _source(keyspace, key) for key in dict.fromkeys(keys)}
    request = Operands([loaded[key] for key in keys])
    request.read_options(arguments[at + 1 + count :], allowed)
    return request


def union(request: Operands) -> dict[bytes, float]:
    result: dict[bytes, float] = {}
    for source, weight in request.smallest_first():
        for member, score in _entries(source):
            score = _number(score * weight)
            result[member] = _number(request.aggregate(result[member], score)) if member in result else score
    return result


def intersection(request: Operands) -> dict[bytes, float]:
    weighted = request.smallest_first()
    smallest, weight = weighted[0]
    result = {member: _number(score * weight) for member, score in _entries(smallest)}
    for source, weight in weighted[1:]:
        members = list(result)
        for member, found in zip(members, _scores(source, members), strict=True):
            if found is None:
                del result[member]
            else:
                result[member] = _number(request.aggregate(result[member], found * weight))
    return result


def difference(request: Operands) -> dict[bytes, float]:
    first, *others = request.sources
    result = dict(_entries(first))
    for source in others:
        members = list(result)
        for member, found in zip(members, _scores(source, members), strict=True):
            if found is not None:
                del result[member]
    return result


def _options_of(operation: Operation) -> set[bytes]:
    return set() if operation is difference else {b"weights", b"aggregate"}


def combine(operation: Operation) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        request = _request(keyspace, arguments, 1, _options_of(operation) | {b"withscores"})
        ordered = sorted([(score, member) for member, score in operation(request).items()])
        return listing([(member, score) for score, member in ordered], request.with_scores)

    return handler


def store(operation: Operation) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        result = operation(_request(keyspace, arguments, 2, _options_of(operation)))
        return store_result(keyspace, arguments[1], sorted_set_of(list(result.items())), name_of(arguments))

    return handler


def zintercard(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    request = _request(keyspace, arguments, 1, {b"limit"})
    size = len(intersection(request))
    return min(size, request.limit or size)
