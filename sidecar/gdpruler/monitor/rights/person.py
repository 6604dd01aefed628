"""Tells which records and items belong to some of the ledger's owners."""

from __future__ import annotations

from collections.abc import Iterable

from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.shared import Party, Shared
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES


def pseudonym_of(ledger_owner: bytes) -> bytes:
    return ledger_owner[:PSEUDONYM_BYTES]


def needs_format(ledger_owner: bytes) -> bool:
    """Return whether the owner is another spelling of an id, which counts only where ids have a format."""
    return len(ledger_owner) != PSEUDONYM_BYTES


class Person:
    """The ledger owners that a request reaches."""

    def __init__(self, owners: Iterable[bytes]) -> None:
        self._owners = set(owners)
        self.pseudonyms = sorted({pseudonym_of(owner) for owner in self._owners})
        self._formatted = {pseudonym_of(owner) for owner in self._owners if needs_format(owner)}

    def has(self, entry: Entry | Record) -> bool:
        """Return whether they are the owner of a record or an item."""
        return self._is(entry.subject, entry)

    def party_in(self, entry: Entry) -> Party | None:
        """Return them as a co-owner of someone else's record, unless they have left it."""
        subject = entry.subject
        if isinstance(subject, Shared) and not self.has(entry):
            for party in subject.current_parties(entry.version, entry.group.policy):
                if self._is(party.subject, entry):
                    return party
        return None

    def is_erased_from(self, entry: Entry) -> bool:
        """Return whether their erasure would remove a record or an item, or list it as held or kept."""
        for subject in entry.subject.people():  # noqa: SIM110, since a search asks this of every record
            if self._is(subject, entry):
                return True
        return False

    def others_restricted_in(self, subject: Subject) -> list[bytes]:
        """Return the pseudonyms of the other people in a subject whose restriction keeps its records."""
        others = [each for each in subject.people() if each.pseudonym not in self.pseudonyms]
        return [each.pseudonym for each in others if (each.consent.formatted or each.consent).restricted]

    def _is(self, subject: Subject, entry: Entry | Record) -> bool:
        pseudonym = subject.pseudonym
        if pseudonym in self._owners:
            return True
        return pseudonym in self._formatted and entry.terms.has_id_format
