"""Positions: adding them to a sorted set, and reading single ones."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import double, syntax_error
from gdpruler.commands.sorted_sets import zadd
from gdpruler.datatypes.geohash import (
    MOST_LATITUDE,
    Position,
    distance,
    position_of,
    score_at,
    standard_geohash,
)
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import NULL_ARRAY, Reply
from gdpruler.datatypes.sorted_sets import SortedSet
from gdpruler.errors import CommandError

_METRES: Final = {b"m": 1.0, b"km": 1000.0, b"ft": 0.3048, b"mi": 1609.34}


def position(longitude: bytes, latitude: bytes) -> Position:
    found = Position(double(longitude), double(latitude))
    if abs(found.longitude) > 180 or abs(found.latitude) > MOST_LATITUDE:
        raise CommandError(f"invalid longitude,latitude pair {found.longitude:f},{found.latitude:f}")
    return found


def metres_in(unit: bytes) -> float:
    if unit.lower() not in _METRES:
        raise CommandError("unsupported unit provided. please use M, KM, FT, MI")
    return _METRES[unit.lower()]


def coordinates(score: float) -> Reply:
    return list(position_of(score))


def geoadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    first = 2
    while first < len(arguments) and arguments[first].lower() in (b"nx", b"xx", b"ch"):
        first += 1
    flags = {word.lower() for word in arguments[2:first]}
    if first == len(arguments) or (len(arguments) - first) % 3 or {b"nx", b"xx"} <= flags:
        raise syntax_error()
    as_zadd = arguments[:first]
    for at in range(first, len(arguments), 3):
        longitude, latitude, member = arguments[at : at + 3]
        as_zadd += [b"%d" % score_at(position(longitude, latitude)), member]
    return zadd(keyspace, as_zadd)


def _scores(keyspace: Keyspace, arguments: list[bytes]) -> list[float | None]:
    return gathered(map(keyspace.collection(arguments[1], SortedSet).peek, arguments[2:]))


def geopos(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return [NULL_ARRAY if score is None else coordinates(score) for score in _scores(keyspace, arguments)]


def geohash(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return [None if score is None else standard_geohash(score) for score in _scores(keyspace, arguments)]


def geodist(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) > 5:
        raise syntax_error()
    unit = metres_in(arguments[4]) if len(arguments) == 5 else 1.0
    one, other = gathered(map(keyspace.collection(arguments[1], SortedSet).score, arguments[2:4]))
    if one is None or other is None:
        return None
    return b"%.4f" % (distance(position_of(one), position_of(other)) / unit)
