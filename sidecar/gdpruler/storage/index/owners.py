"""The owners who have records, each with what the ledger says of them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from zlib import crc32

from sortedcontainers import SortedList

from gdpruler.policy.consent import Consent
from gdpruler.policy.facts import Principal
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.spelling import folded, other_form
from gdpruler.storage.index.entries import Entry, Reattributed, Subject
from gdpruler.storage.ledger.erasures import ErasureScope
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.records.addresses import Addresses

_replacing = lru_cache(maxsize=4096)(Consent.replacing)


class Spellings:
    """Finds ids by their folded form. Most ids are that already, and take no room here."""

    def __init__(self) -> None:
        self._rows: SortedList[bytes] = SortedList()

    def add(self, owner: Principal, pseudonym: bytes) -> None:
        if isinstance(owner, bytes) and (form := folded(owner)) != owner:
            self._rows.add(_checksum(form) + pseudonym)

    def remove(self, owner: Principal, pseudonym: bytes) -> None:
        if self._rows and isinstance(owner, bytes) and (form := folded(owner)) != owner:
            self._rows.discard(_checksum(form) + pseudonym)

    def candidates(self, owner: bytes) -> Iterator[bytes]:
        """The pseudonyms of ids that may be similar."""
        prefix = last = _checksum(folded(owner))
        while (row := next(self._rows.irange(last, inclusive=(False, True)), b"")).startswith(prefix):
            yield (last := row)[len(prefix) :]


def _checksum(form: bytes) -> bytes:
    return crc32(form).to_bytes(4)[1:]


class Owners:
    def __init__(self, addresses: Addresses, ledger: LedgerState) -> None:
        self.is_indexed = True  # subjects list their records
        self.by_id: dict[Principal, Subject] = {}
        self.by_pseudonym: dict[bytes, Subject] = {}
        self.writers: set[Subject] = set()  # entities that own records, for want of a named owner
        # Under the pseudonym of each of its two owners, and then by both ids.
        self.reattributed: dict[bytes, dict[tuple[Principal, Principal], Reattributed]] = {}
        self.reattributed_records = 0
        self.spellings = Spellings()
        self._pseudonym = addresses.pseudonym
        self._ledger = ledger

    def __iter__(self) -> Iterator[Subject]:
        yield from self.by_id.values()
        for pseudonym, subjects in self.reattributed.items():
            yield from (subject for subject in subjects.values() if subject.pseudonym == pseudonym)

    @property
    def persons(self) -> int:
        return len(self.by_id) - len(self.writers) - (NOBODY in self.by_id)

    def subject(self, owner: Principal) -> Subject:
        """The owner's subject, or a new one that joins the table with its first record."""
        return self.by_id.get(owner) or self._new(owner)

    def pseudonym(self, owner: Principal) -> bytes:
        return self._pseudonym(owner)

    def with_consent(self) -> Iterator[Subject]:
        """Yield the subjects of all owners whose choices the ledger has. One may come twice."""
        for pseudonym in self._ledger.consents.keys() | self._ledger.joined.keys():
            yield from self.subjects_of(pseudonym)

    def in_place_of(self, former: Principal, owner: Principal) -> Subject:
        named = self._new(owner)
        known = self.reattributed.get(named.pseudonym, {}).get((former, owner))
        return known or self.update(Reattributed(named, self._new(former), self.is_indexed))

    def subjects_of(self, pseudonym: bytes) -> list[Subject]:
        """All that have records of that owner's, by the stored attribution or by the one in force."""
        own = self.by_pseudonym.get(pseudonym)
        return [*([own] if own else []), *self.reattributed.get(pseudonym, {}).values()]

    def update(self, subject: Subject) -> Subject:
        """Looks at the ledger again."""
        ledger, pseudonym = self._ledger, subject.pseudonym
        if not isinstance(subject, Reattributed):
            subject.consent, subject.erased = ledger.consent(pseudonym), ledger.erased.get(pseudonym, 0)
            subject.erasure_scopes = ledger.erasure_scopes.get(pseudonym, ()) if subject.erased else ()
            return subject
        named, former = both = self.update(subject.named), self.update(subject.former)
        # An id that only takes its canonical form stays the same person's.
        contested = isinstance(former.id, bytes) and (other_form(former.id) or "  ")[1] != named.id
        subject.consent = _replacing(named.consent, former.consent, contested=contested)
        subject.erased = max(named.erased, former.erased)
        subject.erasure_scopes = tuple(
            scope for each in both for scope in each.erasure_scopes or (ErasureScope(each.erased),)
        )
        return subject

    def join(self, entry: Entry) -> None:
        subject = entry.subject
        if type(subject) is Subject:
            subject = self.by_id.setdefault(subject.id, subject)
            if not subject.size:
                self.by_pseudonym[subject.pseudonym] = subject
                if isinstance(subject.id, str) and subject.id != NOBODY:
                    self.writers.add(subject)
        elif isinstance(subject, Reattributed):
            self.reattributed_records += 1
            for pseudonym in (subject.pseudonym, subject.former.pseudonym):
                listed = self.reattributed.setdefault(pseudonym, {})
                subject = listed.setdefault((subject.former.id, subject.id), subject)
        if not subject.size:
            self.spellings.add(subject.id, subject.pseudonym)
        entry.subject = subject
        subject.add(entry)

    def leave(self, subject: Subject) -> None:
        subject.left()
        self.reattributed_records -= isinstance(subject, Reattributed)
        if subject.size:
            return
        self.spellings.remove(subject.id, subject.pseudonym)
        if not isinstance(subject, Reattributed):
            del self.by_id[subject.id], self.by_pseudonym[subject.pseudonym]
            self.writers.discard(subject)
            return
        for pseudonym in (subject.pseudonym, subject.former.pseudonym):
            del self.reattributed[pseudonym][subject.former.id, subject.id]
            if not self.reattributed[pseudonym]:
                del self.reattributed[pseudonym]

    def _new(self, owner: Principal) -> Subject:
        return self.update(Subject(owner, self._pseudonym(owner), self.is_indexed))
