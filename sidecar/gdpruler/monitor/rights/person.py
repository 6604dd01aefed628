"""Tells which records and items belong to some of the ledger's owners."""

from __future__ import annotations

from collections.abc import Iterable

from gdpruler.storage.index.entries import Entry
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

    def has(self, entry: Entry | Record) -> bool:
        pseudonym = entry.subject.pseudonym
        if pseudonym in self._owners:
            return True
        return pseudonym in self.pseudonyms and entry.terms.has_id_format
