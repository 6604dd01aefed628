"""The subject of records that are about several people: an owner, and co-owners.

Records that name the same people in the same way share one subject. The rules that it keeps:

- Its consent is the owner's, so only the owner's retention applies. That consent also says that the record is
  shared, which makes its terms differ from those of any record about one person. So no decision that was
  remembered for such a record can pass over the co-owners.
- A co-owner's erasure covers the records up to its version. It deletes them, or the co-owner *leaves* them.
  A later write would lift a record above that version, so it first notes in the record who has left.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Final, final

from gdpruler.policy.co_owners import CoOwner, CoOwners, after_grace, as_stored
from gdpruler.policy.consent import Consent
from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.pins import NO_PINS
from gdpruler.policy.terms import Terms, terms_of
from gdpruler.storage.index.entries import Subject
from gdpruler.storage.ledger.erasures import CoOwnerErasure

_shared: Final = lru_cache(maxsize=4096)(Consent.shared_with_others)


@final
class Party:
    """A co-owner, with what the ledger says of them."""

    __slots__ = ("co_owner", "erasures", "subject")

    def __init__(self, co_owner: CoOwner, subject: Subject, erasures: tuple[CoOwnerErasure, ...]) -> None:
        self.co_owner = co_owner
        self.subject = subject
        self.erasures = erasures  # those that were entered while some source said Delete

    def follow_ledger(self, erasures: tuple[CoOwnerErasure, ...]) -> None:
        self.erasures = erasures

    @property
    def is_restricted(self) -> bool:
        consent = self.subject.consent
        return (consent.formatted or consent).restricted

    def has_left(self, version: int, policy: Policy | None) -> bool:
        """Return whether a record of that version is no longer theirs, since they were erased."""
        return self.co_owner.has_left or self.subject.was_erased_since(version, policy)

    def terms_under(self, of_record: Terms) -> Terms:
        """Return the record's terms with this person's consent. The owner's pins are not theirs."""
        stamp = of_record.stamp._replace(pins=NO_PINS, owner_retention=0)
        return terms_of(of_record.policy, self.subject.consent, stamp)


@final
class Shared(Subject):
    __slots__ = ("_identity", "owner", "parties")

    def __init__(self, owner: Subject, parties: list[Party], indexed: bool) -> None:
        super().__init__(owner.id, owner.pseudonym, indexed)
        self.owner = owner
        self.parties = parties
        self._identity: object = (owner.identity, self.co_owners)
        self.follow_people()

    @property
    def stored(self) -> Subject:
        return self.owner.stored

    @property
    def sole(self) -> Subject:
        return self.owner

    @property
    def identity(self) -> object:
        return self._identity

    @property
    def co_owners(self) -> CoOwners:
        return tuple([party.co_owner for party in self.parties])

    @property
    def stored_co_owners(self) -> CoOwners:
        return as_stored(self.co_owners)

    @property
    def has_changed_co_owners(self) -> bool:
        """Whether a changed manifest has added or dropped someone."""
        return any(party.co_owner.is_added or party.co_owner.is_dropped for party in self.parties)

    @property
    def differs_from_stored(self) -> bool:
        return self.owner.differs_from_stored or self.co_owners != self.stored_co_owners

    def co_owners_after_grace(self) -> CoOwners:
        return after_grace(self.co_owners)

    def people(self) -> list[Subject]:
        return self.owner.people() + [party.subject for party in self.parties]

    def current_parties(self, version: int, policy: Policy | None) -> list[Party]:
        """Return the co-owners whose record it is under the manifests in force, and who have not left."""
        return [
            party
            for party in self.parties
            if not (party.co_owner.is_dropped or party.has_left(version, policy))
        ]

    def follow_people(self) -> None:
        """Take over what its owner and its co-owners now have from the ledger."""
        erased = max([self.owner.erased] + [party.subject.erased for party in self.parties])
        self.follow_ledger(self.consent_at(erased + 1, None), erased, ())

    def consent_at(self, version: int, policy: Policy | None) -> Consent:
        is_restricted = any(
            party.is_restricted and not party.has_left(version, policy) for party in self.parties
        )
        return _shared(self.owner.consent, is_restricted)

    def survives(self, name: bytes, version: int, policy: Policy | None) -> Hold | bool:
        outcome = self.owner.survives(name, version, policy) if version <= self.owner.erased else True
        # What the owner's erasure has spared goes when its receipt says.
        spared_since = self.owner.erased if isinstance(outcome, Hold) else 0
        if self.is_deleted_for_co_owner(version, policy, spared_since):
            return False
        return outcome

    def is_deleted_for_co_owner(self, version: int, policy: Policy | None, spared_since: int) -> bool:
        for party in self.parties:
            for erasure in party.erasures:
                if version > erasure.version or 0 < spared_since < erasure.version:
                    continue
                if erasure.needs_format and not (policy is not None and policy.has_id_format):
                    continue
                if party.co_owner.is_deleted_by(erasure.deleting) and not self._has_any(erasure.restricted):
                    return True
        return False

    def as_of(self, version: int, policy: Policy | None) -> Shared:
        """Return the subject for a later write of a record of that version. It notes who has left."""
        parties = [
            Party(
                party.co_owner._replace(has_left=party.has_left(version, policy)),
                party.subject,
                party.erasures,
            )
            for party in self.parties
        ]
        settled = Shared(self.owner, parties, False)
        return self if settled.identity == self.identity else settled

    def adopt(self, owner: Subject, subjects: list[Subject]) -> None:
        """Refer to the subjects that the index keeps current, in the place of equal ones."""
        self.owner = owner
        self.parties = [
            Party(party.co_owner, subject, party.erasures)
            for party, subject in zip(self.parties, subjects, strict=True)
        ]

    def _has_any(self, pseudonyms: frozenset[bytes]) -> bool:
        return bool(pseudonyms) and any(person.pseudonym in pseudonyms for person in self.people())


def logged_people(subject: Subject) -> list[bytes]:
    """Return the pseudonyms under which the log has what happens to a record: its owner's and co-owners'."""
    if not isinstance(subject, Shared):
        return [subject.pseudonym]
    present = [party for party in subject.parties if not party.co_owner.has_left]
    return [subject.pseudonym] + [party.subject.pseudonym for party in present]
