"""Judging which of the places in a pattern hold people's ids."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from gdpruler.policy.sources import IdSource
from gdpruler.resources.formats import format_of
from gdpruler.transfer.key_patterns import SUPPORT, FoundPattern, Shapes
from gdpruler.transfer.key_shapes import ANY
from gdpruler.transfer.places import OWNER, Place, Places
from gdpruler.transfer.sessions import SESSION_KEYS
from gdpruler.transfer.vocabulary import (
    AUDIENCE,
    BELONGING,
    CROWD,
    IMPERSONAL,
    PERSON,
    SECRET,
    THING,
    subject_of,
    words_in,
)

_MOST_OTHERS = 3
_ARGUMENTS = ("arg", "argument", "param", "to", "sub", "by", "from")
_MACHINES = ("origin", "host", "hostname", "worker")


class Sign(IntEnum):
    """Why ids are taken for people's, weakest first."""

    POSSIBLE = 1
    SAME_NUMBERS = 2
    ADDRESSES = 3
    LOOSELY_NAMED = 4
    SAME_IDS = 5
    CUSTOMARY = 6
    NAMED = 7


class Lead(NamedTuple):
    """A place that holds people's ids. It has no id itself, and may be written out."""

    source: IdSource
    is_item: bool
    sign: Sign
    hits: int
    sampled: int


@dataclass
class Finding:
    pattern: FoundPattern
    owner: Lead | None = None
    items: Lead | None = None
    others: list[Lead] = field(default_factory=list)
    encoding: str = ""  # of values that no owner can be read from
    has_unnamed_place: bool = False  # ids lie under a field whose name may be personal data
    is_read: bool = False

    @property
    def source(self) -> IdSource:
        """The `owner` to draft. In doubt it is the writer, so that receipts own up to these records."""
        glob = self.pattern.glob
        if self.owner:
            return self.owner.source
        if not self.is_read:
            return SESSION_KEYS[glob].owner if glob in SESSION_KEYS else IdSource("writer")
        is_clear = not (self.others or self.encoding or self.has_unnamed_place or self.has_secret_keys)
        is_shared = self.items and glob != ANY
        is_impersonal = is_clear and not IMPERSONAL.isdisjoint(words_in(glob))
        return IdSource("none" if is_shared or is_impersonal else "writer")

    @property
    def has_secret_keys(self) -> bool:
        text = (self.owner and self.owner.source.pattern) or self.pattern.glob
        return ANY in text and not SECRET.isdisjoint(words_in(text))


def _common_format(ids: set[bytes]) -> str:
    formats = set(map(format_of, ids))
    return (formats.pop() or "") if len(formats) == 1 else ""


class Judge:
    def __init__(self, shapes: Shapes) -> None:
        self._people = shapes.people
        self._vocabulary = shapes.shaper.vocabulary
        self.ids: set[bytes] = set()  # of the last finding

    def finding(self, pattern: FoundPattern, places: Places) -> Finding:
        finding = Finding(pattern, is_read=places.values > 0)
        finding.encoding = next((name for name, _ in places.encodings.most_common(1)), "")
        self.ids = set()
        finding.owner = self._choose(finding, places, is_item=False)
        finding.items = self._choose(finding, places, is_item=True)
        return finding

    def _choose(self, finding: Finding, places: Places, *, is_item: bool) -> Lead | None:
        ranked = []
        for place in places.found.values():
            source = place.source
            sampled = places.items if is_item else places.keys if source.kind == "key" else places.values
            # Many sessions and jobs name nobody, but names are of one kind.
            if place.is_item != is_item or place.hits * (5 if place.names or source.path else 2) < sampled:
                continue
            share = self._people.share_of(place.ids)
            if not (sign := self._sign(place, share, finding)):
                continue
            if sign > Sign.POSSIBLE:
                self.ids |= place.ids
            if len(place.ids) == 1 and place.hits >= SUPPORT:
                continue  # a constant
            if not self._may_name(place, sampled):
                finding.has_unnamed_place = True
                continue
            if source.kind != "key":
                source = source.with_format(_common_format(place.ids))
            rank = (sign, source.kind == "key", share >= 0.5, place.hits, -len(source.path))
            ranked.append((rank, place, Lead(source, is_item, sign, place.hits, sampled)))
        ranked.sort(key=lambda row: row[0], reverse=True)
        best = ranked[0][2] if ranked and ranked[0][2].sign > Sign.POSSIBLE else None
        # An id that is in the key too is best read there: that holds for every type and every write.
        for _, place, lead in ranked if best and best.source.kind != "key" else ():
            found = ranked[0][1]
            is_same = found.repeats_key >= 0.9 * found.hits and len(found.ids & place.ids) >= 0.9 * len(
                found.ids
            )
            if lead.source.kind == "key" and is_same:
                best = lead._replace(sign=ranked[0][2].sign)
                break
        others = [lead for *_, lead in ranked if not best or lead.source != best.source]
        finding.others += [lead for lead in others if not best or lead.sign > Sign.POSSIBLE][:_MOST_OTHERS]
        return best

    def _may_name(self, place: Place, sampled: int) -> bool:
        """An unknown field is structure if nearly every value has it, with many different ids under it."""
        unknown = [word for name in place.names for word in self._vocabulary.unknown(name)]
        return not unknown or (
            len(place.ids) >= SUPPORT
            and place.hits >= 0.8 * sampled
            and all(word.isalpha() for word in unknown)
            and not any(name.encode() in self._people for name in (*unknown, *place.names))
        )

    def _sign(self, place: Place, share: float, finding: Finding) -> Sign | None:
        if place.source.pattern:
            named, may_be = self._by_pattern(place.source)
        elif place.source.kind == "name":
            named, may_be = self._by_collection(finding)
        else:
            named, may_be = self._by_field(place)
        format_ = _common_format(place.ids)
        if named and (format_ or not any(b" " in id_ for id_ in place.ids)):
            return named
        if format_ == "int":
            if not may_be or share < 0.9:
                return None
            is_spread = self._people.spread_like([int(id_) for id_ in place.ids])
            return Sign.SAME_NUMBERS if is_spread else Sign.POSSIBLE
        if share >= 0.5 and (format_ or len(place.ids) > 1):
            return Sign.SAME_IDS
        is_machine = subject_of(":".join(place.names)) in _MACHINES
        if format_ == "email" and not is_machine and all(b"." in id_.partition(b"@")[2] for id_ in place.ids):
            return Sign.ADDRESSES
        return None

    # Each of these says what the words around a place show, and whether a number there may be a person's.

    def _by_pattern(self, source: IdSource) -> tuple[Sign | None, bool]:
        before, _, after = source.pattern.partition(OWNER)
        subject = subject_of(before)
        following = words_in(after)[:1]
        if source.kind == "name" and ":" not in source.pattern:
            return None, subject in PERSON  # All of `player_7` is the id, unless key names say otherwise.
        if subject in PERSON:
            return Sign.NAMED, True
        if subject in THING or subject in SECRET:
            return None, following == (ANY,)
        if subject in BELONGING or BELONGING.intersection(following):
            return Sign.CUSTOMARY, True
        return None, ANY not in before

    def _by_collection(self, finding: Finding) -> tuple[Sign | None, bool]:
        glob = finding.pattern.glob
        words = [word for word in words_in(glob) if word != ANY]
        last = words[-1] if words else ""
        if last in CROWD or (last in PERSON and subject_of(glob) == last):
            return Sign.CUSTOMARY, True
        if finding.owner or (last in THING and subject_of(glob) == last) or {"bull", "rq"} & set(words):
            return None, False
        return Sign.CUSTOMARY if (CROWD | AUDIENCE).intersection(words) else None, THING.isdisjoint(words)

    def _by_field(self, place: Place) -> tuple[Sign | None, bool]:
        path = ":".join(place.names)
        subject = subject_of(path)
        if subject in PERSON:
            # These are often not the id that the rest of the data uses.
            return Sign.LOOSELY_NAMED if subject in ("username", "client", "account") else Sign.NAMED, True
        is_unknown = any(map(self._vocabulary.unknown, place.names[-1:]))
        return None, not path or is_unknown or subject in _ARGUMENTS
