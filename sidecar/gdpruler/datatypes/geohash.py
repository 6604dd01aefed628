"""Positions as the scores of a sorted set, and distances on the sphere that Redis takes the Earth for."""

from __future__ import annotations

import math
from typing import NamedTuple

MOST_LATITUDE = 85.05112878
_BITS = 26  # for each of the two coordinates
_RADIUS_METRES = 6372797.560856
_RADIANS = math.pi / 180
_ALPHABET = b"0123456789bcdefghjkmnpqrstuvwxyz"
# A search looks into about so many cells in each direction.
_CELLS_ACROSS = 4


class Position(NamedTuple):
    longitude: float
    latitude: float


def _cell(degrees: float, most: float) -> int:
    return int((degrees + most) / (2 * most) * (1 << _BITS))


def _middle(cell: int, most: float) -> float:
    low = -most + cell / (1 << _BITS) * (2 * most)
    high = -most + (cell + 1) / (1 << _BITS) * (2 * most)
    return min((low + high) / 2, most)


def _interleaved(column: int, row: int) -> int:
    """Interleave two numbers' bits. Reading binary digits in base 4 spreads them to every second bit."""
    return int(f"{column:b}", 4) << 1 | int(f"{row:b}", 4)


def score_at(position: Position, most_latitude: float = MOST_LATITUDE) -> int:
    return _interleaved(_cell(position.longitude, 180), _cell(position.latitude, most_latitude))


def position_of(score: float) -> Position:
    bits = f"{int(min(max(score, 0), 1 << 63)):064b}"
    return Position(_middle(int(bits[::2], 2), 180), _middle(int(bits[1::2], 2), MOST_LATITUDE))


def standard_geohash(score: float) -> bytes:
    """Return the usual geohash, whose latitudes reach the poles. No bits are left for its last character."""
    bits = score_at(position_of(score), 90)
    return bytes(_ALPHABET[bits >> shift & 31] for shift in range(2 * _BITS - 5, 0, -5)) + b"0"


def distance(one: Position, other: Position) -> float:
    """Return the distance in metres, by the haversine formula."""
    first = one.latitude * _RADIANS
    second = other.latitude * _RADIANS
    across = math.sin((other.longitude * _RADIANS - one.longitude * _RADIANS) / 2)
    if not across:
        return _RADIUS_METRES * abs(second - first)
    up = math.sin((second - first) / 2)
    haversine = up * up + math.cos(first) * math.cos(second) * across * across
    return 2 * _RADIUS_METRES * math.asin(min(math.sqrt(haversine), 1))


class Area(NamedTuple):
    """A circle, or a box with the same reach to each side, in metres."""

    centre: Position
    sideways: float
    upwards: float
    is_box: bool

    def distance_to(self, position: Position) -> float | None:
        """Return a position's distance from the centre in metres, or None if it lies outside."""
        metres = distance(self.centre, position)
        if not self.is_box:
            return metres if metres <= self.sideways else None
        corner = Position(self.centre.longitude, position.latitude)
        is_inside = (
            distance(corner, self.centre) <= self.upwards and distance(position, corner) <= self.sideways
        )
        return metres if is_inside else None

    def score_ranges(self) -> list[tuple[int, int]]:
        """Return ranges of scores, in order, that have every position inside. Each excludes its end."""
        longitude, latitude = self.centre
        height = min(self.upwards / _RADIUS_METRES / _RADIANS, 180)
        narrowest = math.cos(min(abs(latitude) + height, MOST_LATITUDE) * _RADIANS)
        sine = math.sin(min(self.sideways / _RADIUS_METRES, math.pi) / 2) / narrowest
        width = 2 * math.asin(min(sine, 1)) / _RADIANS
        left = _cell(longitude - width, 180) - 2
        right = _cell(longitude + width, 180) + 1
        bottom = _cell(latitude - height, MOST_LATITUDE) - 1
        top = _cell(latitude + height, MOST_LATITUDE) + 1
        shift = min((max(right - left, top - bottom) // _CELLS_ACROSS).bit_length(), _BITS)
        last = 1 << _BITS - shift  # only the very edge of the map lies in this cell
        columns = {column % last for column in range(left >> shift, (right >> shift) + 1)}
        if 0 in columns:
            columns.add(last)
        rows = range(max(bottom >> shift, 0), min(top >> shift, last) + 1)
        cells = sorted(_interleaved(column, row) for column in columns for row in rows)
        return [(cell << 2 * shift, cell + 1 << 2 * shift) for cell in cells]
