"""Puts names to the log's pseudonyms, where live data still has them.

The log has no names, so an erasure takes a person's names out of every later reading of it. What has no name
is shown as `#` and its pseudonym. The name of a key under `secretKeys` is never shown.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Any, NamedTuple, Protocol

from gdpruler import limits
from gdpruler.audit.entries import PERSON, REQUEST_ID, SIGNED_RECEIPT, LogEntry, Search
from gdpruler.audit.following.polling import Bookmarks, Poll
from gdpruler.audit.log import AuditLog
from gdpruler.monitor.configuration import Configuration
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OWNER, Principal
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.spelling import canonical_id
from gdpruler.policy.times import format_time
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.store import Store

# A long download starts afresh once it has learnt so many keys.
_REMEMBERED_NAMES = 1_000_000


class Known(NamedTuple):
    """Names by their pseudonyms in the log."""

    owners: dict[bytes, Principal]
    keys: dict[bytes, bytes]


class OtherShards(Protocol):
    def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        """Search every enforcer's log, this one's too."""

    async def poll(self, bookmarks: Bookmarks, search: Search, limit: int) -> Poll:
        """Read every enforcer's logs on from a follower's bookmarks."""

    async def names(self, owners: set[bytes], with_keys: bool) -> Known:
        """Ask the other shards for the ids behind these pseudonyms, and perhaps for those owners' keys."""


def key_digest(store: Store, db: int, key: bytes) -> bytes:
    return store.addresses.of(db, key)[TAG_BYTES:]


def key_pseudonyms(store: Store, log: AuditLog, key: bytes) -> list[bytes]:
    """Return the key's pseudonym in each database."""
    return log.pseudonyms([key_digest(store, db, key) for db in range(limits.DATABASES)])


class Names:
    """Names the entries of one reading of the log.

    The `key` and the `owner` that the reader asked for are known, even after an erasure. A reader is
    `confined` if they are an owner, or act for one.
    """

    def __init__(
        self,
        store: Store,
        log: AuditLog,
        configuration: Configuration,
        others: OtherShards | None = None,
        key: bytes | None = None,
        owner: bytes | None = None,
        confined: bool = False,
    ) -> None:
        self._store = store
        self._log = log
        self._configuration = configuration
        self._others = others
        self._confined = confined
        self._nobody = store.addresses.pseudonym(NOBODY)
        # All of these are by pseudonym. An owner whom the other shards do not know is None.
        self._keys: dict[bytes, bytes] = {}
        self._asked_owners: dict[bytes, bytes] = {}
        self._owners_elsewhere: dict[bytes, Principal | None] = {}
        # The owners whose keys on this shard are in `_keys`.
        self._listed_owners: set[bytes] = set()
        self._knows_collections = False
        if owner:
            self.learn_id(owner)
        if key is not None:
            self._learn_asked_key(key)

    def learn_id(self, owner: bytes) -> None:
        """Know this id from now on, even if no data has it."""
        for spelling in {owner, canonical_id(owner)}:
            self._asked_owners[self._store.addresses.pseudonym(spelling)] = spelling

    def learn_id_if_among(self, owner: bytes, pseudonyms: set[bytes]) -> None:
        for spelling in {owner, canonical_id(owner)}:
            pseudonym = self._store.addresses.pseudonym(spelling)
            if pseudonym in pseudonyms:
                self._asked_owners[pseudonym] = spelling

    def is_unknown(self, pseudonym: bytes) -> bool:
        return self.owner(pseudonym) == _as_pseudonym(pseudonym)

    def _learn_asked_key(self, key: bytes) -> None:
        policy, owner_in_key = self._store.catalog.policies.match(key)
        if not (policy and policy.secret_keys):
            self._keys = dict.fromkeys(key_pseudonyms(self._store, self._log, key), key)
        if owner_in_key:
            self.learn_id(owner_in_key)

    def owner(self, pseudonym: bytes) -> str | None:
        """Return an owner as they are shown. One on another shard is known only after `look_up`."""
        if pseudonym in (b"", self._nobody):
            return None
        name = (
            self._store.catalog.owner_id(pseudonym)
            or self._asked_owners.get(pseudonym)
            or self._owners_elsewhere.get(pseudonym)
        )
        if name is None and not self._store.ledger.erasures.version(pseudonym):
            name = self._configuration.declared_owners.get(pseudonym)
        return as_text(name) if name else _as_pseudonym(pseudonym)

    async def keys(self, owners: set[bytes], keys: set[bytes]) -> dict[bytes, str]:
        """Return how these keys of these owners are shown, by their pseudonyms."""
        await self._learn_keys_of(owners)
        await self.look_up(owners)
        if not keys <= self._keys.keys():
            await self._learn_collections()
        return {key: as_text(self._keys[key]) if key in self._keys else f"#{key.hex()}" for key in keys}

    async def render(self, page: list[LogEntry]) -> list[dict[str, Any]]:
        """Return the entries as they are shown."""
        await self._learn_keys_of(
            {entry.owner for entry in page if entry.key and entry.key not in self._keys}
        )
        if any(entry.key and entry.key not in self._keys for entry in page):
            await self._learn_collections()
        owners = {entry.owner for entry in page}
        actors = {entry.context.actor for entry in page}
        await self.look_up(owners | actors)
        return [self._render(entry) for entry in page]

    async def look_up(self, owners: set[bytes], *, with_keys: bool = True) -> None:
        """Wait for the index, and ask the other shards about the owners that they were not asked about."""
        await self._store.catalog.indexed()
        if self._others is None:
            return
        new = owners - self._owners_elsewhere.keys() - {b""}
        if new:
            known = await self._others.names(new, with_keys)
            self._owners_elsewhere |= dict.fromkeys(new)
            self._owners_elsewhere |= known.owners
            self._keys |= known.keys

    async def for_another_shard(self, owners: set[bytes], with_keys: bool) -> Known:
        """Answer another shard's `look_up` from this shard's records."""
        if with_keys:
            await self._learn_keys_of(owners)
        else:
            await self._store.catalog.indexed()
        ids = {}
        for pseudonym in owners:
            name = self._store.catalog.owner_id(pseudonym)
            if name:
                ids[pseudonym] = name
        return Known(ids, self._keys)

    def _render(self, entry: LogEntry) -> dict[str, Any]:
        context = entry.context
        key = None if context.secret else self._keys.get(entry.key)
        # An owner learns that someone else tried their data, but not who.
        is_stranger = self._confined and context.actor != entry.owner
        actor = _as_pseudonym(context.actor) if is_stranger else self.owner(context.actor)
        if context.role == OWNER:
            entity = actor
            acting_for = None
        else:
            entity = context.entity or None
            acting_for = actor
        details = dict(context.details or {})
        person = details.pop(PERSON, None)
        details.pop(SIGNED_RECEIPT, None)
        details.pop(REQUEST_ID, None)
        return {
            "position": entry.position,
            "time": format_time(entry.time),
            "entity": entity,
            "role": context.role,
            "actingFor": acting_for,
            "operation": context.operation,
            "key": _as_pseudonym(entry.key) if key is None else as_text(key),
            "db": context.db,
            "owner": self.owner(entry.owner),
            "purposes": list(context.purposes),
            "allowed": context.allowed,
            "wouldDeny": context.would_deny,
            "reason": context.reason or None,
            "read": context.reads,
            "policy": context.policy or None,
            "digest": context.digest or None,
            "details": details or None,
            # An owner learns which team handled their data, but not which employee.
            "person": None if self._confined else person,
        }

    async def _learn_keys_of(self, owners: set[bytes]) -> None:
        """Learn the names of these owners' records, and of the collections in which they have items."""
        catalog = self._store.catalog
        await catalog.indexed()
        if len(self._keys) > _REMEMBERED_NAMES and owners - self._listed_owners:
            self._keys = {}
            self._listed_owners = set()
            self._owners_elsewhere = {}
        new = owners - self._listed_owners
        self._listed_owners |= new
        for owner in new:
            self._learn_keys(list(catalog.item_locations(owner)))

        with_records = [owner for owner in new if catalog.subjects_of(owner)]
        if with_records and not catalog.lists_by_owner:
            # Finding one owner's records takes a look at all records, so that look serves every owner.
            self._listed_owners.update(catalog.owner_pseudonyms())
            async for chunk in catalog.all_chunks():
                self._learn_keys(chunk)
            return
        for owner in with_records:
            async for chunk in catalog.records_of(owner):
                self._learn_keys(chunk)

    async def _learn_collections(self) -> None:
        """Learn the names of the collections with items. One may live on after a person's item has gone."""
        if not self._knows_collections:
            self._knows_collections = True
            async for chunk in self._store.catalog.chunks(self._store.catalog.collections_with_items()):
                self._learn_keys(chunk)

    def _learn_keys(self, entries: list[Entry]) -> None:
        shown = [entry for entry in entries if _may_be_named(entry)]
        pseudonyms = self._log.pseudonyms([self._store.digest(entry) for entry in shown])
        for pseudonym, entry in zip(pseudonyms, shown, strict=True):
            self._keys[pseudonym] = entry.name


def _may_be_named(entry: Entry) -> bool:
    policy = entry.group.policy
    return not entry.is_erased and not (policy and policy.secret_keys)


def _as_pseudonym(pseudonym: bytes) -> str | None:
    return f"#{pseudonym.hex()}" if pseudonym else None
