"""GEOSEARCH, and the older GEORADIUS commands."""

from __future__ import annotations

from functools import partial
from typing import Final

from gdpruler.commands.arguments import double, integer, name_of, quoted, syntax_error
from gdpruler.commands.generic import store_result
from gdpruler.commands.geo import coordinates, metres_in, position
from gdpruler.commands.spec import READ, WRITE, Access
from gdpruler.datatypes.geohash import Area, Position, position_of
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.sorted_sets import Scored, SortedSet, sorted_set_of
from gdpruler.errors import CommandError

_EXTRAS: Final = (b"withdist", b"withhash", b"withcoord")


class _GeoQuery:
    def __init__(self, name: str, source: bytes, target: bytes | None = None) -> None:
        self.name = name
        self.source = source
        self.target = target
        self.stores_distances = False
        self.centre: Position | bytes | None = None  # or the member at it
        self.reach_metres: list[float] = []  # the radius, or half of a box's width and height
        self.unit_metres = 1.0
        self.order = b""
        self.count = 0
        self.flags: set[bytes] = set()

    def read_circle(self, words: list[bytes]) -> list[bytes]:
        """Read the centre and the radius that GEORADIUS begins with, and return the words after them."""
        if "member" in self.name:
            self.centre = words[0]
            words = words[1:]
        else:
            self.centre = position(words[0], words[1])
            words = words[2:]
        self._read_reach(words[:2])
        return words[2:]

    def read_option(self, word: bytes, rest: list[bytes]) -> int:
        """Read one option, and return how many of the further words belong to it."""
        if word in _EXTRAS or word == b"any":
            self.flags.add(word)
            return 0
        if word in (b"asc", b"desc"):
            self.order = word
            return 0
        if word == b"count" and rest:
            self.count = integer(rest[0])
            if self.count <= 0:
                raise CommandError("COUNT must be > 0")
            return 1
        if self.name.startswith("geosearch"):
            return self._read_search_option(word, rest)
        if word in (b"store", b"storedist") and rest and not self.name.endswith("_ro"):
            self.target = rest[0]
            self.stores_distances = word == b"storedist"
            return 1
        raise syntax_error()

    def _read_search_option(self, word: bytes, rest: list[bytes]) -> int:
        if word == b"storedist" and self.name == "geosearchstore":
            self.stores_distances = True
            return 0
        if word == b"frommember" and rest and not isinstance(self.centre, Position):
            self.centre = rest[0]
            return 1
        if word == b"fromlonlat" and len(rest) >= 2 and not isinstance(self.centre, bytes):
            self.centre = position(rest[0], rest[1])
            return 2
        sizes = {b"byradius": 1, b"bybox": 2}.get(word)
        if sizes is None or len(rest) <= sizes or len(self.reach_metres) not in (0, sizes):
            raise syntax_error()
        self._read_reach(rest[: sizes + 1])
        return sizes + 1

    def _read_reach(self, words: list[bytes]) -> None:
        """Read a radius, or a width and a height, and then their unit."""
        names = ["radius"] if len(words) == 2 else ["width", "height"]
        sizes = [double(text, f"need numeric {name}") for text, name in zip(words, names, strict=False)]
        if min(sizes) < 0:
            raise CommandError(f"{' or '.join(reversed(names))} cannot be negative")
        self.unit_metres = metres_in(words[-1])
        self.reach_metres = [size * self.unit_metres / len(sizes) for size in sizes]


def _query(arguments: list[bytes]) -> _GeoQuery:
    name = name_of(arguments)
    if name == "geosearchstore":
        query = _GeoQuery(name, arguments[2], target=arguments[1])
        words = arguments[3:]
    else:
        query = _GeoQuery(name, arguments[1])
        words = arguments[2:] if name == "geosearch" else query.read_circle(arguments[2:])
    while words:
        used = query.read_option(words[0].lower(), words[1:])
        words = words[used + 1 :]
    if query.target is not None and query.flags & set(_EXTRAS):
        what = "GEOSEARCHSTORE" if name == "geosearchstore" else "STORE option in GEORADIUS"
        raise CommandError(f"{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
    if query.centre is None or not query.reach_metres:
        choice = "FROMMEMBER or FROMLONLAT" if query.centre is None else "BYRADIUS and BYBOX"
        raise CommandError(f"exactly one of {choice} can be specified for {quoted(arguments[0])}")
    if b"any" in query.flags and not query.count:
        raise CommandError("the ANY argument requires COUNT argument")
    return query


def radius_accesses(arguments: list[bytes]) -> list[Access]:
    target = _query(arguments).target
    source: Access = (arguments[1], READ, None)
    return [source] if target is None else [source, (target, WRITE, None)]


def _area(query: _GeoQuery, members: SortedSet) -> Area:
    centre = query.centre
    assert centre is not None
    if isinstance(centre, bytes):
        score = members.score(centre)
        if score is None and members:
            raise CommandError("could not decode requested zset member")
        centre = position_of(score or 0.0)
    reach = query.reach_metres
    return Area(centre, reach[0], reach[-1], is_box=len(reach) == 2)


def _distances_within(members: SortedSet, area: Area, scores: tuple[int, int]) -> dict[int, float]:
    """Return, by rank, the distances of the members that lie in a range of scores and in the area."""
    least, beyond = scores
    start = members.count_below(float(least), or_equal=False)
    stop = members.count_below(float(beyond), or_equal=False)
    distances = {}
    for rank, score in enumerate(members.scores_at(start, stop), start):
        metres = area.distance_to(position_of(score))
        if metres is not None:
            distances[rank] = metres
    return distances


def _find(query: _GeoQuery, members: SortedSet, area: Area) -> list[Scored]:
    distances: dict[int, float] = {}
    for some in gathered(map(partial(_distances_within, members, area), area.score_ranges())):
        distances.update(some)
    ranks = list(distances)
    if query.order or (query.count and b"any" not in query.flags):
        ranks.sort(key=distances.__getitem__, reverse=query.order == b"desc")
    # Only now are the members read, so that the log has just those that the caller gets.
    return members.at_ranks(ranks, query.count or len(ranks))


def _distance(query: _GeoQuery, area: Area, score: float) -> float:
    """Return a member's distance from the centre, in the query's unit."""
    return (area.distance_to(position_of(score)) or 0.0) / query.unit_metres


def _shown(query: _GeoQuery, area: Area, member: bytes, score: float) -> Reply:
    extras: list[Reply] = []
    if b"withdist" in query.flags:
        extras.append(b"%.4f" % _distance(query, area, score))
    if b"withhash" in query.flags:
        extras.append(int(score))
    if b"withcoord" in query.flags:
        extras.append(coordinates(score))
    return [member, *extras] if extras else member


def search(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    query = _query(arguments)
    members = keyspace.collection(query.source, SortedSet)
    area = _area(query, members)
    found = _find(query, members, area)
    if query.target is None:
        return [_shown(query, area, member, score) for member, score in found]
    if query.stores_distances:
        found = [(member, _distance(query, area, score)) for member, score in found]
    event = "geosearchstore" if query.name == "geosearchstore" else "georadiusstore"
    return store_result(keyspace, query.target, sorted_set_of(found), event)
