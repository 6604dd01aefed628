"""The metadata of every record, as it is kept in memory.

There are millions of entries, so an entry has only what differs between records: a name, a version and,
for a few, some times. It points to its owner (a `Subject`) and to what it shares with records like it
(a `Group`). So a change of consent or of a DataPolicy reaches every record without visiting it.

A subject, a group and an expiry bucket can each list their entries. All three are a `Bag`.
"""

from __future__ import annotations

from typing import Final

from gdpruler.policy.co_owners import CoOwners
from gdpruler.policy.consent import NO_CONSENT, Consent
from gdpruler.policy.datapolicy import Hold
from gdpruler.policy.facts import Principal
from gdpruler.policy.policies import Policy
from gdpruler.policy.terms import Terms, terms_of
from gdpruler.storage.ledger.erasures import ErasureScope, survives
from gdpruler.storage.records.metadata import Shape

_MOST_CACHED_TERMS: Final = 10_000
_LOW_64_BITS: Final = (1 << 64) - 1
# A bag's list is tidied once it is this many times as long as the bag has members.
_MOST_SLACK: Final = 4
_TIDIED_AT_ONCE: Final = 1024


class Entry:
    """One stored record, or for a moment one item of it. `version` is 0 once the record is removed."""

    __slots__ = ("due", "group", "name", "subject", "times", "version")

    def __init__(self, name: bytes, subject: Subject, group: Group, version: int, times: int) -> None:
        self.name = name
        self.subject = subject
        self.group = group
        self.version = version
        # From `pack_times`. Most records have no times, and each slot costs memory.
        self.times = times
        self.due: ExpiryBucket | None = None

    @property
    def db(self) -> int:
        return self.group.db

    @property
    def written(self) -> int:
        """The instant of the last write, from which retention counts."""
        if not self.times:
            return self.version
        return ((self.times >> 64) & _LOW_64_BITS) or self.version

    @property
    def pinned(self) -> int:
        """The expiry that is pinned on the record, or 0."""
        return (self.times >> 128) & _LOW_64_BITS

    @property
    def age(self) -> int:
        """What `pack_age` gave, or 0."""
        return self.times >> 192

    @property
    def expires_at(self) -> int:
        """The end of the Redis TTL in Unix milliseconds, or 0."""
        return self.times & _LOW_64_BITS

    @property
    def terms(self) -> Terms:
        """The terms in force, from the DataPolicy, the pins and the owner's consent."""
        subject = self.subject
        group = self.group
        if self.version <= subject.erased:
            hold = self._survives()
            consent = subject.consent_at(self.version, group.policy)
            if isinstance(hold, Hold):
                return terms_of(group.policy, consent, group.shape.stamp._replace(spared=hold))
            return group.terms(consent)
        return group.known_terms.get(subject.consent) or group.terms(subject.consent)

    @property
    def is_erased(self) -> bool:
        return self.version <= self.subject.erased and not self._survives()

    def is_ended_by_erasure(self, now: int) -> bool:
        """Return whether it would be live but for an erasure.

        That is also so if the erasure's hold has spared it for a time that is already over.
        """
        if self.version > self.subject.erased or self.is_live(self.terms, now):
            return False
        return now < self.deadline_under(self.group.terms(self.subject.consent))

    def current_subject(self) -> Subject:
        """Return the subject for a `Record`, which has no version to compare with erasures."""
        subject = self.subject
        return subject if self.version > subject.erased else subject.as_of(self.version, self.group.policy)

    def owned_by(self, subject: Subject) -> Entry:
        """Return a copy with that owner. The copy is in no index."""
        return Entry(self.name, subject, self.group, self.version, self.times)

    def deadline(self, now: int = 0) -> int:
        """Return the instant at which the record expires. Only a `Record` needs `now` for this."""
        return self.deadline_under(self.terms)

    def deadline_under(self, terms: Terms) -> int:
        if not self.times:
            return terms.deadline(self.version, 0, 0)
        return terms.deadline(self.written, self.pinned, self.expires_at * 1000, self.age)

    def is_live(self, terms: Terms, now: int) -> bool:
        """Return whether the record is neither erased nor expired."""
        if self.version <= self.subject.erased and not self._survives():
            return False
        if not self.times and now - self.version < terms.least_lifetime:
            return True
        return now < self.deadline_under(terms)

    def _survives(self) -> Hold | bool:
        return self.subject.survives(self.name, self.version, self.group.policy)


def pack_times(written: int, pinned: int, expires_at: int, age: int = 0) -> int:
    """Pack a record's times into one number, which is 0 for most records.

    `written` is 0 where it equals the version. `expires_at` is in Unix milliseconds, as clients give it.
    """
    if not (written or pinned or age):
        return expires_at
    return (age << 192) | (pinned << 128) | (written << 64) | expires_at


class Bag:
    """Entries in a list, at a sixth of the memory of a set.

    An entry that leaves is only counted, and stays in the list until that is next tidied. Each kind of bag
    tells its members by where the entry now points. A bag that no index needs only counts.
    """

    __slots__ = ("_listed", "_tidied_to", "size")

    def __init__(self, indexed: bool) -> None:
        self.size = 0
        self._listed: list[Entry] | None = [] if indexed else None
        self._tidied_to = 0

    def empty(self, indexed: bool) -> None:
        self.size = 0
        self._listed = [] if indexed else None
        self._tidied_to = 0

    def add(self, entry: Entry) -> None:
        self.size += 1
        if self._listed is not None:
            self._listed.append(entry)

    def left(self) -> None:
        """Note that an entry has left. It must already point elsewhere, or be removed."""
        self.size -= 1
        listed = self._listed
        if listed is not None and len(listed) > _MOST_SLACK * self.size:
            self._tidy(listed)

    def members(self) -> list[Entry]:
        """Return a new list of the members."""
        if self._listed is None:
            return []
        if len(self._listed) == self.size:
            return self._listed.copy()
        members = self._members_among(self._listed)
        if len(members) == self.size:
            return members
        # An entry that left and came back is listed twice.
        return list(dict.fromkeys(members))

    def _tidy(self, listed: list[Entry]) -> None:
        """Take former members out of the list. Of a long list it does one stretch, to keep it quick."""
        if not self.size:
            self.empty(True)
        elif len(listed) <= _TIDIED_AT_ONCE:
            self._listed = self.members()
        else:
            start = self._tidied_to if self._tidied_to < len(listed) else 0
            end = start + _TIDIED_AT_ONCE
            kept = list(dict.fromkeys(self._members_among(listed[start:end])))
            listed[start:end] = kept
            self._tidied_to = start + len(kept)

    def _members_among(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if entry.version]


class Subject(Bag):
    """An owner. What has a version up to `erased` is gone, unless it survives the `erasure_scopes`."""

    __slots__ = ("consent", "erased", "erasure_scopes", "id", "pseudonym")

    def __init__(self, owner: Principal, pseudonym: bytes, indexed: bool) -> None:
        super().__init__(indexed)
        self.id = owner
        self.pseudonym = pseudonym
        self.consent: Consent = NO_CONSENT
        self.erased = 0
        self.erasure_scopes: tuple[ErasureScope, ...] = ()

    @property
    def stored(self) -> Subject:
        """The owner that the sealed record names."""
        return self

    @property
    def sole(self) -> Subject:
        """The owner without any co-owners."""
        return self

    @property
    def identity(self) -> object:
        """What is equal for two subjects that stand for the same."""
        return self.id

    @property
    def co_owners(self) -> CoOwners:
        return ()

    @property
    def stored_co_owners(self) -> CoOwners:
        """The co-owners that the sealed record names."""
        return ()

    @property
    def differs_from_stored(self) -> bool:
        """Whether a changed manifest has a say in it."""
        return False

    def people(self) -> list[Subject]:
        """Return all whose consent or erasure bears on its records."""
        return [self]

    def as_of(self, version: int, policy: Policy | None) -> Subject:
        """Return the subject for a copy of a record that is no newer than `erased`."""
        return self

    def consent_at(self, version: int, policy: Policy | None) -> Consent:
        """Return the consent for a record that is no newer than `erased`."""
        return self.consent

    def survives(self, name: bytes, version: int, policy: Policy | None) -> Hold | bool:
        """Return what `erasures.survives` says of a record that is no newer than `erased`."""
        scopes = self.erasure_scopes
        return survives(scopes, name, version, policy) if scopes else False

    def was_erased_since(self, version: int, policy: Policy | None) -> bool:
        """Return whether an erasure covers a record of that version, even if it has spared the record."""
        if version > self.erased:
            return False
        return not self.erasure_scopes or any(scope.covers(version, policy) for scope in self.erasure_scopes)

    def follow_ledger(self, consent: Consent, erased: int, erasure_scopes: tuple[ErasureScope, ...]) -> None:
        self.consent = consent
        self.erased = erased
        self.erasure_scopes = erasure_scopes

    def _members_among(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if entry.subject is self and entry.version]


class Reattributed(Subject):
    """The owner that a changed manifest names, in the place of the stored one. The limits of both apply."""

    __slots__ = ("former", "named")

    def __init__(self, named: Subject, former: Subject, indexed: bool) -> None:
        super().__init__(named.id, named.pseudonym, indexed)
        self.named = named
        self.former = former

    @property
    def stored(self) -> Subject:
        return self.former

    @property
    def identity(self) -> object:
        return self.former.id, self.id

    @property
    def differs_from_stored(self) -> bool:
        return True

    def people(self) -> list[Subject]:
        return [self.named, self.former]


class Group(Bag):
    """Records that agree in everything but name, owner and times."""

    __slots__ = ("clear", "db", "known_terms", "large", "packed", "policy", "shape", "stale")

    def __init__(
        self, db: int, policy: Policy | None, shape: Shape, clear: bool, large: bool, indexed: bool
    ) -> None:
        super().__init__(indexed)
        self.db = db
        self.policy = policy
        self.shape = shape
        self.packed = shape.pack()
        # Their values are authenticated, but not encrypted.
        self.clear = clear
        # Their values are so large that only a few are loaded at once.
        self.large = large
        # Patterns or retentions have changed, so each member must be placed anew when it is found.
        self.stale = False
        self.known_terms: dict[Consent, Terms] = {}

    def bind(self, policy: Policy | None) -> None:
        """Take the new version of the group's DataPolicy."""
        self.policy = policy
        self.known_terms = {}

    def mark_stale(self) -> None:
        self.stale = True

    @property
    def is_itemized(self) -> bool:
        """Whether the records are collections whose items have tags, or should have."""
        if self.shape.has_items:
            return True
        return bool(self.shape.kind and self.policy and self.policy.items)

    def terms(self, consent: Consent) -> Terms:
        terms = self.known_terms.get(consent)
        if terms is None:
            if len(self.known_terms) >= _MOST_CACHED_TERMS:
                self.known_terms.clear()
            terms = terms_of(self.policy, consent, self.shape.stamp)
            self.known_terms[consent] = terms
        return terms

    def _members_among(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if entry.group is self and entry.version]


class ExpiryBucket(Bag):
    """Records that expire no earlier than `at`."""

    __slots__ = ("at",)

    def __init__(self, at: int) -> None:
        super().__init__(True)
        self.at = at

    def _members_among(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if entry.due is self]
