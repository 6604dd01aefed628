"""Judging which of the places in a pattern hold people's ids."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from gdpruler.documents.vocabulary import (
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
from gdpruler.policy.sources import IdSource
from gdpruler.resources.formats import format_of
from gdpruler.resources.sources import MOST_SOURCES
from gdpruler.transfer.jobs import is_about_a_thing, is_for_a_person
from gdpruler.transfer.key_patterns import SUPPORT, FoundPattern, Shapes
from gdpruler.transfer.key_shapes import ANY
from gdpruler.transfer.places import OWNER, Place, Places
from gdpruler.transfer.sessions import SESSION_KEYS

_MOST_OTHERS = 3
_ARGUMENTS = ("arg", "argument", "param", "to", "sub", "by", "from")
_PARTIES = ("to", "from", "cc")
_CONTACTS = ("email", "mail", "phone", "mobile")
# A list that bans those in it, or spares them. Their erasure must not take them off.
_PROTECTING = frozenset({"banned", "blacklist", "block", "blocked", "muted", "unsubscribed"})
_MACHINES = ("origin", "host", "hostname", "worker")


class Sign(IntEnum):
    """Why ids are taken for people's, weakest first."""

    POSSIBLE = 1
    JOB_FOR_PERSON = 2
    SAME_NUMBERS = 3
    ADDRESSES = 4
    LOOSELY_NAMED = 5
    SAME_IDS = 6
    CUSTOMARY = 7
    NAMED = 8
    SIGNED_IN = 9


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
    co_owners: list[Lead] = field(default_factory=list)
    identifiers: list[str] = field(default_factory=list)  # names of fields
    is_binary: bool = False  # some values are neither text nor documents
    lists_addresses: bool = False
    has_secret_values: bool = False  # its name speaks of tokens or sessions, and its values have no fields
    jobs_without_owner: int = 0  # how many kinds of job name nobody
    has_unnamed_job: bool = False  # an argument is taken for a person by its position, in any job
    protects_owner: bool = False  # its items name people, and must not be theirs
    has_unnamed_place: bool = False  # ids lie under a field whose name may be personal data
    is_read: bool = False

    @property
    def source(self) -> IdSource:
        """The `owner` to draft. In doubt it is the writer, so that receipts own up to these records."""
        glob = self.pattern.glob
        if self.owner:
            return self.owner.source
        if glob in SESSION_KEYS:  # until a write names someone, this too leaves a record to its writer
            return SESSION_KEYS[glob].owner
        if not self.is_read:
            return IdSource("writer")
        has_signs = (
            self.protects_owner
            or self.others
            or self.is_binary
            or self.lists_addresses
            or self.has_unnamed_place
        )
        is_clear = not (has_signs or self.jobs_without_owner or self.has_secret_keys)
        is_shared = self.items and glob != ANY
        is_impersonal = is_clear and not IMPERSONAL.isdisjoint(words_in(glob))
        return IdSource("none" if is_shared or is_impersonal else "writer")

    @property
    def is_joint(self) -> bool:
        return self.owner is not None and self.items is not None

    @property
    def has_secret_keys(self) -> bool:
        if self.owner and self.owner.sign is Sign.SIGNED_IN:
            return True
        is_in_key = self.owner is not None and self.owner.source.kind == "key"
        text = self.owner.source.pattern if self.owner and is_in_key else self.pattern.glob
        return ANY in text and not SECRET.isdisjoint(words_in(text))


def _common_format(ids: set[bytes]) -> str:
    formats = set(map(format_of, ids))
    return (formats.pop() or "") if len(formats) == 1 else ""


def _one_source(leads: list[Lead]) -> IdSource:
    """Return one source for several kinds of job. Those with their person at one place share a `when`."""
    jobs_by_place: dict[IdSource, list[str]] = {}
    for lead in sorted(leads, key=lambda lead: bool(lead.source.when_in)):
        jobs_by_place.setdefault(lead.source.changed(when_in=()), []).extend(lead.source.when_in)
    first, *rest = [source.changed(when_in=tuple(sorted(jobs))) for source, jobs in jobs_by_place.items()]
    return first.changed(otherwise=tuple(rest[:MOST_SOURCES]))


class Judge:
    def __init__(self, shapes: Shapes) -> None:
        self._people = shapes.people
        self._vocabulary = shapes.shaper.vocabulary
        self.ids: set[bytes] = set()  # of the last finding
        self.sure_ids: set[bytes] = set()  # those of them that are beyond doubt people's
        self._places: dict[Lead, Place] = {}  # behind the last finding's leads

    def finding(self, pattern: FoundPattern, places: Places) -> Finding:
        finding = Finding(pattern, is_read=places.values > 0)
        finding.is_binary = places.binary > 0
        finding.lists_addresses = places.lists_addresses
        self.ids = set()
        self.sure_ids = set()
        self._places = {}
        finding.owner = self._choose(finding, places, is_item=False)
        finding.items = self._choose(finding, places, is_item=True)
        if places.jobs:
            self._add_jobs(finding, places)
        if finding.items and not _PROTECTING.isdisjoint(words_in(pattern.glob)):
            finding.items = None
            finding.protects_owner = True
        if finding.owner and not (places.documents or finding.has_secret_keys):
            finding.has_secret_values = not SECRET.isdisjoint(words_in(pattern.glob))
        if finding.owner in self._places:
            self._add_co_owners(finding, self._places[finding.owner])
        if finding.owner or finding.items:
            finding.identifiers = self._identifiers(finding, places)
        return finding

    def _add_jobs(self, finding: Finding, places: Places) -> None:
        """Choose the best argument of each kind of job, and make one source of them all."""
        best: dict[str, Lead] = {}
        for place in places.found.values():
            sampled = places.jobs[place.job]
            sign = self._job_sign(place, finding) if place.job and 2 * place.hits >= sampled else None
            if (
                sign
                and self._may_name(place, sampled)
                and (place.job not in best or sign > best[place.job].sign)
            ):
                source = place.source.changed(format=_common_format(place.ids))
                if self._holds_for_any_job(place, places):
                    source = source.changed(when_path="", when_in=())
                best[place.job] = Lead(source, place.is_item, sign, place.hits, sampled)
        finding.jobs_without_owner = len(places.jobs.keys() - best.keys())
        finding.has_unnamed_job = any(
            not lead.source.when_in and lead.source.path.rpartition("/")[2].isdigit()
            for lead in best.values()
        )
        if not best:
            return
        leads = list(best.values())
        hits = sum(lead.hits for lead in leads)
        sign = min(lead.sign for lead in leads)
        lead = Lead(_one_source(leads), leads[0].is_item, sign, hits, places.jobs.total())
        if lead.is_item:
            finding.items = lead
        elif finding.owner is None:
            finding.owner = lead

    def _holds_for_any_job(self, place: Place, places: Places) -> bool:
        """Return whether a source can do without the job's name, which is a value and may be unknown."""
        if place.source.pattern or (place.names and self._by_field(place)[0]):
            return True  # the argument's own name says that it is a person
        return len(places.jobs) == 1 and bool(self._vocabulary.unknown(place.job))

    def _job_sign(self, place: Place, finding: Finding) -> Sign | None:
        share = self._people.share_of(place.ids)
        if place.names:
            named, _ = self._by_field(place)
            if named or place.source.pattern:
                return named
        is_first_argument = not place.names and place.source.path.endswith("/0")
        if _common_format(place.ids) == "int" and not place.names:
            if is_first_argument and share >= 0.5 and is_for_a_person(place.job):
                return Sign.JOB_FOR_PERSON
            if is_about_a_thing(place.job):
                return None
        sign = self._sign(place, share, finding)
        return None if sign is Sign.POSSIBLE else sign

    def _add_co_owners(self, finding: Finding, owners: Place) -> None:
        """Take those other leads for co-owners that name someone else of the owner's kind."""
        for lead in list(finding.others):
            place = self._places[lead]
            if lead.is_item or lead.source.kind == "key" or lead.sign <= Sign.POSSIBLE:
                continue
            names_person = lead.sign is Sign.NAMED or subject_of(":".join(place.names)) in _PARTIES
            format_ = _common_format(place.ids)
            is_alike = format_ == _common_format(owners.ids) and bool(format_ or place.ids & owners.ids)
            both = place.by_key.keys() & owners.by_key.keys()
            differing = sum(place.by_key[key] != owners.by_key[key] for key in both)
            if names_person and is_alike and 2 * differing > len(both):
                finding.co_owners.append(lead._replace(source=lead.source.changed(kind="value")))
                finding.others.remove(lead)

    def _identifiers(self, finding: Finding, places: Places) -> list[str]:
        """Return the names of the fields that have an owner's address or phone number."""
        names = set()
        of_others = [lead.source.path for lead in finding.co_owners]
        for place in places.found.values():
            name = place.names[-1] if place.names else ""
            words = words_in(name)
            is_contact = not set(_CONTACTS).isdisjoint(words) and set(_PARTIES).isdisjoint(words)
            if (
                not is_contact
                or self._vocabulary.unknown(name)
                or place.source.path in filter(None, of_others)
            ):
                continue
            if not self._is_about_owner(finding, place):
                continue
            if _common_format(place.ids) == "email" or words[-1] in ("phone", "mobile"):
                names.add(name)
        return sorted(names)

    def _is_about_owner(self, finding: Finding, place: Place) -> bool:
        """Return whether a field may be the owner's own, unlike `recipient_email` beside `sender_id`."""
        owners = self._places.get(finding.owner) if finding.owner else None
        owner_words = words_in(":".join([finding.pattern.glob, *(owners.names if owners else ())]))
        people = PERSON.intersection(words_in(":".join(place.names)))
        if not people:
            return not finding.co_owners
        return owners is None or not people.isdisjoint(owner_words)

    def _choose(self, finding: Finding, places: Places, *, is_item: bool) -> Lead | None:
        ranked = []
        for place in places.found.values():
            if place.job:
                continue
            source = place.source
            sampled = places.items if is_item else places.keys if source.kind == "key" else places.values
            # Many sessions and jobs name nobody, but names are of one kind.
            is_rare = place.hits * (5 if place.names or source.path else 2) < sampled
            if place.is_item != is_item or (is_rare and not place.is_sign_in):
                continue
            share = self._people.share_of(place.ids)
            if not (sign := self._sign(place, share, finding)):
                continue
            if sign > Sign.POSSIBLE:
                self.ids |= place.ids
            if sign >= Sign.NAMED:
                self.sure_ids |= place.ids
            if len(place.ids) == 1 and place.hits >= SUPPORT and not place.is_sign_in:
                continue  # a constant
            if not self._may_name(place, sampled):
                finding.has_unnamed_place = True
                continue
            if source.kind != "key":
                source = source.changed(format=_common_format(place.ids))
            rank = (sign, source.kind == "key", share >= 0.5, place.hits, -len(source.path))
            lead = Lead(source, is_item, sign, place.hits, sampled)
            self._places[lead] = place
            ranked.append((rank, place, lead))
        # Of a ticket's two people, the customer has many ids and the agent few.
        most_ids = max((len(place.ids) for _, place, _ in ranked), default=0)
        ranked.sort(key=lambda row: (row[0][:2], 2 * len(row[1].ids) > most_ids, row[0]), reverse=True)
        best = ranked[0][2] if ranked and ranked[0][2].sign > Sign.POSSIBLE else None
        # An id that is in the key too is best read there: that holds for every type and every write.
        for _, place, lead in ranked if best and best.source.kind != "key" else ():
            found = ranked[0][1]
            is_same = found.repeats_key >= 0.9 * found.hits and len(found.ids & place.ids) >= 0.9 * len(
                found.ids
            )
            if lead.source.kind == "key" and is_same:
                best = lead._replace(sign=ranked[0][2].sign)
                self._places[best] = place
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
        if place.is_sign_in:
            return Sign.SIGNED_IN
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
