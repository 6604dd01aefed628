"""The owners who have records, each with what the ledger says of them.

An owner is in these tables exactly while a record is theirs or names them as a co-owner, so that no id
outlives its data. A subject for anyone else is made on demand, and joins the tables with its first record.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Final
from zlib import crc32

from sortedcontainers import SortedList

from gdpruler.policy.co_owners import CoOwners
from gdpruler.policy.consent import NO_CONSENT, Consent
from gdpruler.policy.facts import Principal
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.spelling import canonical_id, folded
from gdpruler.storage.index.entries import Entry, Reattributed, Subject
from gdpruler.storage.index.shared import Party, Shared
from gdpruler.storage.ledger.erasures import CoOwnerErasure, ErasureScope
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.records.addresses import Addresses

# Equal pairs of consents get the same object, and so share their cached terms.
_replacing: Final = lru_cache(maxsize=4096)(Consent.replacing)


class Spellings:
    """Finds ids by their folded form. Most ids are in that form already, and take no room here."""

    def __init__(self) -> None:
        # Each row is a checksum of the folded form, followed by the id's pseudonym.
        self._rows: SortedList[bytes] = SortedList()
        # Every commit reads it, and the `len` of a SortedList is a call into interpreted code.
        self.row_count = 0

    def add(self, owner: Principal, pseudonym: bytes) -> None:
        if isinstance(owner, bytes):
            form = folded(owner)
            if form != owner:
                self._rows.add(_checksum(form) + pseudonym)
                self.row_count = len(self._rows)

    def remove(self, owner: Principal, pseudonym: bytes) -> None:
        if isinstance(owner, bytes) and self._rows:
            form = folded(owner)
            if form != owner:
                self._rows.discard(_checksum(form) + pseudonym)
                self.row_count = len(self._rows)

    def candidates(self, owner: bytes) -> Iterator[bytes]:
        """Yield the pseudonyms of ids that may be spelt alike. The rows may change between two steps."""
        checksum = _checksum(folded(owner))
        row = self._row_after(checksum)
        while row.startswith(checksum):
            yield row[len(checksum) :]
            row = self._row_after(row)

    def _row_after(self, row: bytes) -> bytes:
        return next(self._rows.irange(row, inclusive=(False, True)), b"")


def _checksum(form: bytes) -> bytes:
    return crc32(form).to_bytes(4, "big")[1:]


class Owners:
    def __init__(self, addresses: Addresses, ledger: LedgerState, is_indexed: bool) -> None:
        # Whether subjects list their records, or only count them.
        self.is_indexed = is_indexed
        self.by_id: dict[Principal, Subject] = {}
        self.by_pseudonym: dict[bytes, Subject] = {}
        self.id_bytes = 0  # of all the ids in `by_id`
        # The entities that own records, for want of a named owner.
        self.writers: set[Subject] = set()
        # Each is listed under the pseudonyms of both its owners, and there by the former and the new id.
        self.reattributed: dict[bytes, dict[tuple[Principal, Principal], Reattributed]] = {}
        self.reattributed_records = 0
        # Each is listed under the pseudonyms of all its people, and there by its identity.
        self.shared: dict[bytes, dict[object, Shared]] = {}
        # How many people the shared subjects have in all, and how many of their records have no named owner.
        self.shared_people = 0
        self.shared_unattributed = 0
        self.spellings = Spellings()
        self._addresses = addresses
        self._ledger = ledger

    @property
    def persons(self) -> int:
        """How many owners are neither an entity nor nobody."""
        count = len(self.by_id) - len(self.writers)
        return count - 1 if NOBODY in self.by_id else count

    def pseudonym(self, owner: Principal) -> bytes:
        return self._addresses.pseudonym(owner)

    def subject(self, owner: Principal) -> Subject:
        """Return the owner's subject, or a new one that joins the tables with its first record."""
        subject = self.by_id.get(owner)
        return self._new(owner) if subject is None else subject

    def in_place_of(self, former: Principal, owner: Principal) -> Subject:
        """Return the subject for records that name `former`, and that the manifests give to `owner`."""
        named = self._new(owner)
        known = self.reattributed.get(named.pseudonym, {}).get((former, owner))
        if known is not None:
            return known
        subject = Reattributed(named, self._new(former), self.is_indexed)
        self.update(subject)
        return subject

    def with_co_owners(self, owner: Subject, co_owners: CoOwners) -> Subject:
        """Return the subject for that owner's records with these co-owners. With none, that is the owner."""
        if not co_owners:
            return owner
        known = self.shared.get(owner.pseudonym, {}).get((owner.identity, co_owners))
        if known is not None:
            return known
        parties = []
        for co_owner in co_owners:
            subject = self.subject(co_owner.id)
            parties.append(Party(co_owner, subject, self._co_owner_erasures(subject)))
        return Shared(owner, parties, self.is_indexed)

    def subjects_of(self, pseudonym: bytes) -> list[Subject]:
        """Return all subjects with records about that person, as stored or as the manifests now say."""
        subjects: list[Subject] = []
        if pseudonym in self.by_pseudonym:
            subjects.append(self.by_pseudonym[pseudonym])
        if pseudonym in self.reattributed:
            subjects.extend(self.reattributed[pseudonym].values())
        if pseudonym in self.shared:
            subjects.extend(self.shared[pseudonym].values())
        return subjects

    def with_consent(self) -> Iterator[Subject]:
        """Yield the subjects whose owners have made any choice. One may come twice."""
        for subjects in (self.by_id.values(), self.all_reattributed(), self.all_shared()):
            for subject in subjects:
                if subject.consent is not NO_CONSENT:
                    yield subject

    def all_reattributed(self) -> Iterator[Reattributed]:
        """Yield every reattributed subject. Each comes twice, once for either of its owners."""
        for listed in self.reattributed.values():
            yield from listed.values()

    def all_shared(self) -> Iterator[Shared]:
        """Yield every shared subject once."""
        for pseudonym, listed in self.shared.items():
            for subject in listed.values():
                if subject.pseudonym == pseudonym:
                    yield subject

    def empty_subjects(self, is_indexed: bool) -> None:
        """Make every subject forget its records, before all are added again with or without lists."""
        self.is_indexed = is_indexed
        for subject in self.by_id.values():
            subject.empty(is_indexed)
        for reattributed in self.all_reattributed():
            reattributed.empty(is_indexed)
        for shared in self.all_shared():
            shared.empty(is_indexed)

    def update(self, subject: Subject) -> None:
        """Give the subject what the ledger now says of its owner."""
        if isinstance(subject, Reattributed):
            self._update_reattributed(subject)
            return
        if isinstance(subject, Shared):
            self._update_shared(subject)
            return
        ledger = self._ledger
        pseudonym = subject.pseudonym
        erased = ledger.erasures.version(pseudonym)
        scopes = ledger.erasures.scopes(pseudonym) if erased else ()
        subject.follow_ledger(ledger.consent(pseudonym), erased, scopes)

    def join(self, entry: Entry) -> None:
        """Add the entry to its subject. If the tables have an equal subject, the entry gets that one."""
        subject = entry.subject
        if isinstance(subject, Shared):
            subject = self._list_shared(subject)
            self._count_shared(subject, 1)
        else:
            if isinstance(subject, Reattributed):
                self.reattributed_records += 1
                subject = self._list_reattributed(subject)
            elif not subject.size:
                subject = self._list(subject)
            if not subject.size:
                self.spellings.add(subject.id, subject.pseudonym)
        entry.subject = subject
        subject.add(entry)

    def leave(self, subject: Subject) -> None:
        """Note that one of the subject's records has been removed, or given to another."""
        subject.left()
        if isinstance(subject, Shared):
            self._count_shared(subject, -1)
            if not subject.size:
                self._unlist_shared(subject)
            return
        if isinstance(subject, Reattributed):
            self.reattributed_records -= 1
        if subject.size:
            return
        self.spellings.remove(subject.id, subject.pseudonym)
        if isinstance(subject, Reattributed):
            self._unlist_reattributed(subject)
        elif subject.pseudonym not in self.shared:
            self._unlist(subject)

    def _new(self, owner: Principal) -> Subject:
        subject = Subject(owner, self._addresses.pseudonym(owner), self.is_indexed)
        self.update(subject)
        return subject

    def _update_reattributed(self, subject: Reattributed) -> None:
        named = subject.named
        former = subject.former
        self.update(named)
        self.update(former)
        # An id that only takes its canonical form stays the same person's.
        is_contested = isinstance(former.id, bytes) and canonical_id(former.id) != named.id
        consent = _replacing(named.consent, former.consent, contested=is_contested)
        subject.follow_ledger(consent, max(named.erased, former.erased), _scopes(named) + _scopes(former))

    def _update_shared(self, subject: Shared) -> None:
        """Follow its people, who are updated first. Only a reattributed owner is in no table."""
        if isinstance(subject.owner, Reattributed):
            self._update_reattributed(subject.owner)
        for party in subject.parties:
            party.follow_ledger(self._co_owner_erasures(party.subject))
        subject.follow_people()

    def _co_owner_erasures(self, subject: Subject) -> tuple[CoOwnerErasure, ...]:
        return self._ledger.erasures.of_co_owner(subject.pseudonym) if subject.erased else ()

    def _count_shared(self, subject: Shared, step: int) -> None:
        if isinstance(subject.owner, Reattributed) or subject.has_changed_co_owners:
            self.reattributed_records += step
        if isinstance(subject.id, str) and subject.id != NOBODY:
            self.shared_unattributed += step

    def _list_shared(self, subject: Shared) -> Shared:
        known = self.shared.get(subject.pseudonym, {}).get(subject.identity)
        if known is not None:
            return known
        subject.empty(self.is_indexed)
        for person in subject.people():
            self._list(person)
            self.shared.setdefault(person.pseudonym, {})[subject.identity] = subject
            self.spellings.add(person.id, person.pseudonym)
            self.shared_people += 1
        owner = subject.owner if isinstance(subject.owner, Reattributed) else self.by_id[subject.id]
        subject.adopt(owner, [self.by_id[party.subject.id] for party in subject.parties])
        return subject

    def _unlist_shared(self, subject: Shared) -> None:
        for person in subject.people():
            self.spellings.remove(person.id, person.pseudonym)
            self.shared_people -= 1
            listed = self.shared.get(person.pseudonym)
            if listed is None:  # they stand in it twice
                continue
            listed.pop(subject.identity, None)
            if not listed:
                del self.shared[person.pseudonym]
                if not self.by_id[person.id].size:
                    self._unlist(self.by_id[person.id])

    def _unlist(self, subject: Subject) -> None:
        del self.by_id[subject.id]
        del self.by_pseudonym[subject.pseudonym]
        self.id_bytes -= len(subject.id)
        self.writers.discard(subject)

    def _list(self, subject: Subject) -> Subject:
        known = self.by_id.get(subject.id)
        if known is not None:
            return known
        self.by_id[subject.id] = subject
        self.by_pseudonym[subject.pseudonym] = subject
        self.id_bytes += len(subject.id)
        if isinstance(subject.id, str) and subject.id != NOBODY:
            self.writers.add(subject)
        return subject

    def _list_reattributed(self, subject: Reattributed) -> Reattributed:
        ids = (subject.former.id, subject.id)
        for pseudonym in (subject.pseudonym, subject.former.pseudonym):
            listed = self.reattributed.setdefault(pseudonym, {})
            subject = listed.setdefault(ids, subject)
        return subject

    def _unlist_reattributed(self, subject: Reattributed) -> None:
        for pseudonym in (subject.pseudonym, subject.former.pseudonym):
            listed = self.reattributed[pseudonym]
            del listed[subject.former.id, subject.id]
            if not listed:
                del self.reattributed[pseudonym]


def _scopes(subject: Subject) -> tuple[ErasureScope, ...]:
    return subject.erasure_scopes or (ErasureScope(subject.erased),)
