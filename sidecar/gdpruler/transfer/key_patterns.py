"""Generalising key names into a few patterns that name nobody."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

from gdpruler import limits
from gdpruler.documents.vocabulary import PERSON, Vocabulary, subject_of
from gdpruler.transfer.key_shapes import ANY, FORMATS, WILDCARD, Shape, Shaper, glob_of, has_words
from gdpruler.transfer.people import People
from gdpruler.transfer.sessions import SESSION_KEYS

SAMPLED_KEYS = 100
MOST_PATTERNS = 500
# A word that is not known needs this many keys. That is more than one name in each database.
SUPPORT = 20
_MANY = 12
_MOST_SHAPES = 2000
_MERGE_EVERY = 50_000


class SampledKey(NamedTuple):
    name: bytes
    node: int = 0
    db: int = 0


@dataclass
class KeyGroup:
    """Keys of one shape under one policy."""

    counts: Counter[str] = field(default_factory=Counter)  # "keys", and what the caller counts
    samples: list[SampledKey] = field(default_factory=list)

    def absorb(self, other: KeyGroup) -> None:
        self.counts.update(other.counts)
        self.samples += other.samples
        if len(self.samples) > 2 * SAMPLED_KEYS:
            self.thin()

    def thin(self) -> None:
        self.samples = sorted(self.samples, key=lambda sample: crc32(sample.name))[:SAMPLED_KEYS]


class _Leaf(NamedTuple):
    shape: Shape
    kind: str
    policy: str | None


@dataclass
class FoundPattern:
    glob: str
    policy: str | None
    group: KeyGroup = field(default_factory=KeyGroup)
    types: Counter[str] = field(default_factory=Counter)
    formats: list[str] = field(default_factory=list)  # of each wildcard, if all keys agree


_Leaves = list[tuple[_Leaf, KeyGroup]]


def _size(leaves: _Leaves) -> int:
    return sum(group.counts["keys"] for _, group in leaves)


def _combined(leaves: _Leaves) -> dict[_Leaf, KeyGroup]:
    groups: dict[_Leaf, KeyGroup] = defaultdict(KeyGroup)
    for leaf, group in leaves:
        groups[leaf].absorb(group)
    return groups


class Shapes:
    def __init__(self, vocabulary: Vocabulary) -> None:
        self.shaper = Shaper(vocabulary)
        self.people = People()
        self.names: set[str] = set()  # words that turned out to be someone's id
        self._groups: dict[_Leaf, KeyGroup] = defaultdict(KeyGroup)
        self._added = 0

    def add(self, key: SampledKey, kind: str, policy: str | None, counts: dict[str, int]) -> None:
        shape, person = self.shaper.shape(key.name)
        if person:
            self.people.add(person)
        group = self._groups[_Leaf(shape, kind, policy)]
        group.counts["keys"] += 1
        for name, count in counts.items():
            group.counts[name] += count
        # SCAN's order is that of a hash table, so the first keys are a fair sample.
        if len(group.samples) < SAMPLED_KEYS:
            group.samples.append(key._replace(name=key.name[: limits.KEY_BYTES]))
            self._added += 1
            if self._added % _MERGE_EVERY == 0:
                self._groups = self._generalised(_MOST_SHAPES)

    def patterns(self) -> list[FoundPattern]:
        """Most keys first."""
        found: dict[tuple[str, str | None], FoundPattern] = {}
        for (shape, kind, policy), group in self._generalised(MOST_PATTERNS).items():
            glob = glob_of(shape)
            formats = [FORMATS.get(mark, "") for mark in WILDCARD.findall(":".join(shape))]
            pattern = found.setdefault((glob, policy), FoundPattern(glob, policy, formats=formats))
            pattern.formats = [a if a == b else "" for a, b in zip(pattern.formats, formats, strict=True)]
            pattern.types[kind] += group.counts["keys"]
            pattern.group.absorb(group)
        for pattern in found.values():
            pattern.group.thin()
        return sorted(found.values(), key=lambda each: (-each.group.counts["keys"], each.glob))

    def _generalised(self, most: int) -> dict[_Leaf, KeyGroup]:
        groups = _combined(self._merged(list(self._groups.items()), 0, ""))
        leaves = sorted(groups.items(), key=lambda row: -row[1].counts["keys"])
        return _combined(leaves[:most] + [(leaf._replace(shape=(ANY,)), g) for leaf, g in leaves[most:]])

    def _merged(self, leaves: _Leaves, depth: int, previous: str) -> _Leaves:
        """The leaves agree in their segments before `depth`."""
        merged: _Leaves = []
        branches: dict[str, _Leaves] = defaultdict(list)
        for leaf, group in leaves:
            is_done = len(leaf.shape) == depth or leaf.shape[0] in SESSION_KEYS
            (merged if is_done else branches[leaf.shape[depth]]).append((leaf, group))
        for segment in self._likely_names(branches, depth):
            branches[self.shaper.blanked(segment)] += branches.pop(segment)
        for segment in self._chance_words(branches, depth, previous):
            branches[ANY] += branches.pop(segment)
        for segment, branch in branches.items():
            for leaf, group in self._merged(branch, depth + 1, segment):
                shape = (*leaf.shape[:depth], segment, *leaf.shape[depth + 1 :])
                merged.append((_Leaf(shape, leaf.kind, leaf.policy), group))
        return merged

    def _outlines(self, branch: _Leaves, depth: int) -> set[tuple[str, str]]:
        """How its keys go on from `depth`, and their types."""
        return {
            (glob_of(tuple(map(self.shaper.blanked, leaf.shape[depth:]))), leaf.kind) for leaf, _ in branch
        }

    def _likely_names(self, branches: dict[str, _Leaves], depth: int) -> list[str]:
        """Unknown words are data, unless many keys have them and no other word is used in the same way."""
        doubtful = [segment for segment in branches if self.shaper.blanked(segment) != segment]
        outlines = {
            segment: self._outlines(branches[segment], depth)
            for segment in (*doubtful, *filter(WILDCARD.search, branches))
        }
        uses = Counter(outline for each in outlines.values() for outline in each)
        if _size(branches.get(ANY, [])) >= SUPPORT:
            uses.update(outlines[ANY])
        total = sum(map(_size, branches.values()))

        def is_name(segment: str) -> bool:
            size = _size(branches[segment])
            words = self.shaper.vocabulary.unknown(segment)
            return (
                size < SUPPORT
                or (len(doubtful) > _MANY and size * _MANY < total)
                or any(word in self.names or (depth and word.encode() in self.people) for word in words)
                # Two prefixes are often followed by just an id, so there it takes a third.
                or any(uses[each] > (1 if depth or has_words(each[0]) else 2) for each in outlines[segment])
            )

        return list(filter(is_name, doubtful))

    def _chance_words(self, branches: dict[str, _Leaves], depth: int, previous: str) -> list[str]:
        """Known words among names are names too: the user `admin`, or the end of `ann.price`."""
        names = branches.get(ANY, [])
        rests = {each for each in self._outlines(names, depth + 1) if depth or has_words(each[0])}
        most = _size(names) if subject_of(previous) in PERSON else _size(names) // _MANY

        def is_chance(segment: str) -> bool:
            size = _size(branches[segment])
            is_alike = bool(rests) and not rests.isdisjoint(self._outlines(branches[segment], depth + 1))
            return (is_alike or size < 3) if segment.startswith(ANY) else (is_alike and size <= most)

        return [segment for segment in branches if has_words(segment) and is_chance(segment)]
