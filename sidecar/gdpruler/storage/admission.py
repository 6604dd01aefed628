"""Admits a record that was read from the engine into the index, as the ledger now has it.

The engine is not trusted, and may have been restored from a backup. The rules:

- A record that fails its integrity check is listed as damaged. It is neither served nor deleted.
- A record that the ledger has erased or deleted never enters the index. It is deleted from the engine again.
- Pins and retentions that the ledger changed after the record was written are applied to it.
- An entry that the index already has is newer than anything that is read, and is left alone.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import Final, NamedTuple

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.values import decode
from gdpruler.errors import IntegrityError
from gdpruler.policy.consent import Consent
from gdpruler.policy.facts import Principal
from gdpruler.policy.terms import terms_of
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry, Group, Subject, pack_times
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.record import SMALL_VALUE_BYTES
from gdpruler.storage.records.addresses import part_address
from gdpruler.storage.records.metadata import (
    co_owners_of,
    has_co_owners,
    unpack_metadata,
    unpack_shape,
    value_of,
)
from gdpruler.storage.records.sealing import Sealer, has_clear_value, version_of

# A sealed record has its name and metadata besides its value.
_SMALL_RECORD_BYTES: Final = SMALL_VALUE_BYTES + 1024


class _Restriction(NamedTuple):
    """When an owner's data was restricted, and their consent until then."""

    consent_before: Consent
    instant: int
    version: int


class RecordAdmitter:
    def __init__(self, index: Index, sealer: Sealer, clock: Clock, ledger: LedgerState) -> None:
        self._index = index
        self._sealer = sealer
        self._clock = clock
        self._ledger = ledger
        self._revived = 0  # records that the ledger had removed, and that the engine had again
        self._unwanted: list[bytes] = []  # keys of the engine that are yet to be deleted
        self._collections: set[bytes] = set()  # the addresses that may have parts
        self._restrictions: dict[bytes, _Restriction] = {}  # by pseudonym
        self._groups: dict[tuple[object, ...], Group] = {}  # spares unpacking the same shape again

    def admit(self, address: bytes, blob: bytes, corrections: Corrections) -> None:
        """Enter the record into the index, or list it as damaged or unwanted."""
        index = self._index
        try:
            content = self._sealer.open(address, blob)
        except IntegrityError:
            self.note_damaged(address, blob)
            self._collections.add(address)
            return
        db, name, owner, packed_shape, written, pinned, expires_at, age = unpack_metadata(content)
        if name in index.names[db]:
            return
        version = version_of(blob)
        subject = index.subject(owner)
        if has_co_owners(content):
            subject = index.owners.with_co_owners(subject, co_owners_of(content))
        if version > self._clock.version:
            self._clock.witness(version)

        # The shape is unpacked only if the ledger has changed it, which it has for few records.
        shape = None
        is_deleted = False
        reference = address + subject.pseudonym
        if reference in corrections:
            is_deleted = corrections.is_deleted(reference, version)
            shape = unpack_shape(packed_shape)
            pins, pinned = corrections.repinned(reference, version, shape.stamp.pins, pinned)
            shape = shape._replace(stamp=shape.stamp._replace(pins=pins))
        if version <= self._ledger.retentions.last_change:
            shape = index.with_later_retentions(shape or unpack_shape(packed_shape), name, version)

        if self._has_erased_items(address, version):
            shape = shape or unpack_shape(packed_shape)
            shape = shape._replace(has_items=bool(shape.kind))  # so that the sweeper looks at each item

        policy, owner_in_key = index.policies.match(name)
        is_clear = has_clear_value(blob)
        is_large = len(blob) > _SMALL_RECORD_BYTES
        group_key = (db, policy, shape or packed_shape, is_clear, is_large)
        group = self._groups.get(group_key)
        if group is None or group.stale:
            group = index.group(db, policy, shape or unpack_shape(packed_shape), is_clear, is_large)
            self._groups[group_key] = group
        entry = Entry(name, subject, group, version, pack_times(written, pinned, expires_at, age))

        if is_deleted or (version <= subject.erased and entry.is_erased):
            self._revived += 1
            self._refuse(address)
        elif subject.pseudonym in self._restrictions and self._had_expired(entry, packed_shape):
            self._refuse(address)
        else:
            if owner_in_key != owner or (policy is not None and policy.co_owners is not None):
                entry.subject = self._owner_in_force(entry, owner_in_key, content)
            self._enter(address, entry)

    def note_damaged(self, address: bytes, blob: bytes) -> None:
        """List a record as damaged, with its likely owner, so that an erasure can still delete it."""
        self._index.damaged[address] = self._likely_owner(blob)

    def note_restriction(self, pseudonym: bytes, consent_before: Consent) -> None:
        """Remember a restriction, which stops retention but must not bring back what had expired."""
        restriction = _Restriction(consent_before, self._clock.trusted, self._clock.version)
        self._restrictions.setdefault(pseudonym, restriction)

    @property
    def collections(self) -> set[bytes]:
        """The addresses of the admitted records that may have parts. A damaged record is one of them."""
        return self._collections

    def forget_collections(self, addresses: Iterable[bytes]) -> None:
        self._collections.difference_update(addresses)

    def discard(self, key: bytes) -> None:
        """List a key of the engine as unwanted."""
        self._unwanted.append(key)

    def discard_parts(self, address: bytes) -> None:
        """Take a record's parts out of the index, and list them as unwanted."""
        for part in self._index.parts.pop(address, ()):
            self._unwanted.append(part_address(address, part))

    def discard_parts_of_unwanted(self) -> None:
        for address in list(self._unwanted):
            self.discard_parts(address)

    def take_unwanted(self) -> list[bytes]:
        """Return the keys that have become unwanted since the last call. The caller deletes them."""
        unwanted = self._unwanted
        self._unwanted = []
        return unwanted

    def take_revived_count(self) -> int:
        revived = self._revived
        self._revived = 0
        return revived

    def reset(self) -> None:
        """Free what is needed only while some slot is not indexed."""
        self._collections.clear()
        self._restrictions.clear()
        self._groups.clear()

    def _has_erased_items(self, address: bytes, version: int) -> bool:
        """Return whether a record is older than an erasure that named some of its items."""
        erased = self._ledger.erased_items.get(address)
        return erased is not None and version <= max(erased.values())

    def _enter(self, address: bytes, entry: Entry) -> None:
        index = self._index
        is_collection = bool(entry.group.shape.kind)
        index.add(entry)
        index.schedule(entry, self._clock.trusted)
        if is_collection:
            self._collections.add(address)
            index.review_items(entry)

    def _refuse(self, address: bytes) -> None:
        self._unwanted.append(address)
        self._index.unindexed.known.add(address)

    def _owner_in_force(self, entry: Entry, owner_in_key: bytes | None, content: bytes) -> Subject:
        """Return the people that the manifests now give the record, as far as that can be told yet."""
        reattribution = self._index.reattribution
        subject = reattribution.by_key(entry, owner_in_key)
        if entry not in reattribution.unread:
            return subject
        value = decode(entry.group.shape.kind, value_of(content))
        if isinstance(value, Collection) and value.has_parts():
            return subject  # its parts are read later, in the background
        entry.subject = subject
        return reattribution.by_value(entry, value, self._clock.trusted)

    def _had_expired(self, entry: Entry, packed_shape: bytes) -> bool:
        """Return whether the record's time was already over when its owner was restricted."""
        restriction = self._restrictions[entry.subject.pseudonym]
        shape = self._index.with_later_retentions(
            unpack_shape(packed_shape), entry.name, entry.version, restriction.version
        )
        terms = terms_of(entry.group.policy, restriction.consent_before, shape.stamp)
        return not entry.is_live(terms, restriction.instant)

    def _likely_owner(self, blob: bytes) -> Principal | None:
        try:
            _, _, owner, _, _, _, _, _ = unpack_metadata(self._sealer.salvage(blob))
        except (IntegrityError, ValueError, struct.error):
            return None
        return owner
