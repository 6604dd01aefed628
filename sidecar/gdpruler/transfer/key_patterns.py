"""Generalising key names into a few patterns."""

import re
from collections import Counter, defaultdict

from gdpruler.transfer.sessions import SESSION_KEYS

Shape = tuple[str, ...]  # segments between colons, each a glob

ANY = "*"
_MOST_WORDS = 12
_MOST_SHAPES = 50_000
_MOST_SEGMENTS = 6
_WORD = re.compile(rb"[A-Za-z_.\-]{0,24}|v?[0-9]")
_NUMBERED = re.compile(rb"([A-Za-z]{2,24}[_.\-/]|[a-z]{3,24}(?=[0-9]+$))[^:]+")


def _segment(text: bytes, previous: bytes | None) -> str:
    # A digit is a version only where Django puts one, after a prefix that is mostly empty.
    if _WORD.fullmatch(text) and (not text.isdigit() or previous == b""):
        return text.decode()
    numbered = _NUMBERED.fullmatch(text) if b"@" not in text else None
    return numbered[1].decode() + ANY if numbered else ANY


def shape_of(key: bytes) -> Shape:
    for pattern, known in SESSION_KEYS.items():
        if known.regex.fullmatch(key):
            return (pattern,)
    segments = key.split(b":", _MOST_SEGMENTS - 1)
    return tuple(map(_segment, segments, [None, *segments])) if key else (ANY,)


def _merged(counts: Counter[Shape]) -> Counter[Shape]:
    """Where many different words stand in one place, they are names and not structure."""
    words = {shape[0] for shape in counts if shape and not _is_session(shape)}
    branches: dict[str, Counter[Shape]] = defaultdict(Counter)
    sizes: Counter[str] = Counter()
    for shape, count in counts.items():
        sizes[shape[0] if shape else ANY] += count
    total = counts.total()
    result: Counter[Shape] = Counter()
    for shape, count in counts.items():
        if not shape or _is_session(shape):
            result[shape] += count
        else:
            # A word with a good share of the keys is structure even among many names.
            rare = len(words) > _MOST_WORDS and sizes[shape[0]] * _MOST_WORDS < total
            branches[ANY if rare else shape[0]][shape[1:]] += count
    for word, rests in branches.items():
        result.update({(word, *rest): count for rest, count in _merged(rests).items()})
    return result


def _is_session(shape: Shape) -> bool:
    return shape[0] in SESSION_KEYS


class Shapes:
    def __init__(self) -> None:
        self._counts: Counter[Shape] = Counter()
        self._merge_at = _MOST_SHAPES

    def add(self, key: bytes) -> None:
        self._counts[shape_of(key)] += 1
        if len(self._counts) > self._merge_at:
            self._counts = _merged(self._counts)
            self._merge_at = len(self._counts) + _MOST_SHAPES

    def patterns(self) -> dict[str, int]:
        """The number of keys for each pattern, most first."""
        return {":".join(shape): count for shape, count in _merged(self._counts).most_common()}
