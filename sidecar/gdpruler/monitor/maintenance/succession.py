"""Passes what the ledger knows of people from an old store to the new one that succeeds it.

The ledger knows people only by pseudonyms, and many of them have no data that spells their id. So the new
store takes over the key that the pseudonyms are made with. The old entries then fit as they are, a second
move passes the same key on, and no command has more to do than in any other store.

The rules:

- The key is sealed for the new store. It opens nothing, and a controller may ask for any id's pseudonym
  anyway, so handing it over needs no `allowFullExport`.
- A store changes its pseudonyms only while it is unused, since it could no longer find its own records,
  choices and entries in the log. What its DataOwners declare is entered again.
- A move lets a controller write choices and pins that it could not otherwise. So it ends with the new store's
  first own write, alias, choice or erasure, or else after `MOVE_DAYS`. Where the ledger would not show that,
  a second `move` event says so. Until then it may be repeated, whether or not it was complete.
- A move cannot be repeated once the old store has erased someone since it began. The copies that the
  first attempt made are newer than that erasure, which would not cover them.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import KEY_BYTES, derive
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.declaring import OwnerManifests
from gdpruler.monitor.maintenance.manifests import PolicyInstaller
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.consent import NO_CONSENT
from gdpruler.storage.clock import SECOND
from gdpruler.storage.ledger.erasures import holds_of
from gdpruler.storage.ledger.moves import MovedOwner, pack_consent, pack_owner, unpack_consent
from gdpruler.storage.ledger.packed import BUCKETS
from gdpruler.storage.ledger.state import (
    ALIAS,
    CONSENT,
    DECLARE,
    DELETE,
    ERASE,
    IF_FORMATTED,
    MOVE,
    MOVED_OWNER,
    PIN,
)
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES, Addresses
from gdpruler.storage.store import Store
from gdpruler.transfer_pages import FORMAT, LAST_INSTANT, Handover, PeoplePage, decode, encode

MOVE_DAYS = 7
_OWNERS_IN_PAGE = 256
_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_SEALED_FOR = b"gdpruler/1/move"
# The events by which people and staff choose, as opposed to the manifests.
_CHOICES = (CONSENT, ERASE, DELETE, PIN)
_START_AFRESH = "Delete the new store with its data, and move into an empty one"

StoreStatus = Callable[[Session], Awaitable[dict[str, Any]]]
SearchLogs = Callable[[Search], AsyncIterator[list[LogEntry]]]


class Predecessor:
    """The old store's side. Whoever calls it has checked the right to."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._state = store.ledger

    @property
    def last_choice(self) -> int:
        """The version of the last event that may change who is denied."""
        return self._state.newest(*_CHOICES, ALIAS, DECLARE, MOVED_OWNER)

    @property
    def last_removal(self) -> int:
        """A version that no erasure is above, and that only an erasure or a `deletem` raises."""
        moved: int = self._state.move.get("removal", 0)
        return max(self._state.newest(ERASE, DELETE), moved)

    def handover(self, public_key: bytes) -> Handover:
        store = self._store
        sealed = b""
        if self._state.knows_anyone:
            try:
                recipient = X25519PublicKey.from_public_bytes(public_key)
                sealed = _SUITE.encrypt(store.addresses.pseudonym_key, recipient, info=_SEALED_FOR)
            except ValueError:
                raise CommandError("that is not a store's key for a move") from None
        return Handover(FORMAT, store.keyring.id, store.clock.version, self.last_removal, sealed)

    def people(self, cursor: int) -> PeoplePage:
        owners: list[MovedOwner] = []
        while cursor < BUCKETS and len(owners) < _OWNERS_IN_PAGE:
            owners += self._state.owners_to_move(cursor)
            cursor += 1
        return PeoplePage(encode(owners), len(owners), cursor if cursor < BUCKETS else 0)


class Successor:
    """The new store's side. Whoever calls it has checked that a controller asks."""

    def __init__(
        self,
        store: Store,
        health: Health,
        recorder: Recorder,
        ledger: LedgerWriter,
        installer: PolicyInstaller,
        configuration: Configuration,
        store_status: StoreStatus,
        search_logs: SearchLogs,
    ) -> None:
        self._store = store
        self._state = store.ledger
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._installer = installer
        self._configuration = configuration
        self._store_status = store_status
        self._search_logs = search_logs
        self._private_key = X25519PrivateKey.from_private_bytes(derive(store.keyring.key("ledger"), b"move"))
        self._has_outdated_policy = False
        self._changes_before_move = 0
        ledger.on_new_pseudonyms(self._pseudonyms_changed)

    @property
    def public_key(self) -> bytes:
        return self._private_key.public_key().public_bytes_raw()

    async def begin(self, session: Session, handover: Handover) -> None:
        """Become the successor of the store that made the handover, or check that this store already is."""
        self._health.require_upgraded("a move", DOCUMENTS_FORMAT)
        if handover.format != FORMAT:
            raise CommandError(f"the move has format {handover.format}; this release reads {FORMAT}")
        if handover.source == self._store.keyring.id:
            raise CommandError("the source and the target are the same store")
        origin = {"source": handover.source, "removal": handover.last_removal, "key": self._key_in(handover)}
        await self._store.catalog.indexed()
        would_orphan_log = bool(origin["key"]) and not self._state.move and await self._has_logged_write()
        status = await self._store_status(session)
        self._ledger.require_writable()
        if self._state.move:
            self._require_same(origin)
        else:
            self._require_unused(status, would_orphan_log=would_orphan_log)
            self._changes_before_move = self._recorder.changes
            self._store.witness_version(max(handover.version, handover.last_removal))
            self._ledger.enter(MOVE, **origin)
        await self._follow_pseudonyms()
        self._forget_former_pseudonyms()
        await self._ledger.until_durable()

    async def admit(self, session: Session, packed: bytes) -> None:
        """Enter what the old store's ledger says of some owners, in the place of what this one says."""
        self.require_open()
        self._ledger.require_writable()
        owners = decode(packed, list[MovedOwner])
        for moved in owners:
            self._check(moved)
        for moved in owners:
            self._ledger.enter(MOVED_OWNER, owner=moved.owner, state=pack_owner(moved))
            choices = self._state.own_consent(moved.owner).describe()
            self._recorder.note(
                session.caller, "move_in", pseudonym=moved.owner[:PSEUDONYM_BYTES], details=choices
            )
        # Where this store's DataOwners differ from the old one's, that counts as a change of the manifests.
        if self._configuration.declared_owners or self._state.declared:
            await self._installer.declare_again()
        await self._ledger.until_durable()

    def require_open(self) -> None:
        move = self._state.move
        if not move:
            raise CommandError("no move into this store has begun")
        if self._has_ended or self._has_own_changes or self._state.newest(*_CHOICES) > move["version"]:
            raise CommandError(
                "the move is over: the new store has had writes, choices or erasures of its own since it "
                "began. To move again, start an empty store"
            )
        if self._store.clock.now() > move["time"] + MOVE_DAYS * 86_400 * SECOND:
            raise CommandError(f"the move is over: it began more than {MOVE_DAYS} days ago")

    async def run_once(self) -> None:
        """Follow a move that another enforcer has begun, and end one that a client's write has overtaken."""
        await self._follow_pseudonyms()
        move = self._state.move
        if not move:
            self._changes_before_move = self._recorder.changes
        elif self._has_own_changes and not self._has_ended:
            self._ledger.require_writable()
            # It repeats the first event's fields, since another enforcer may get this one first.
            origin = {name: move[name] for name in ("source", "removal", "key")}
            self._ledger.enter(MOVE, **origin, over=True)
            await self._ledger.until_durable()

    @property
    def _has_own_changes(self) -> bool:
        return self._recorder.changes > self._changes_before_move

    @property
    def _has_ended(self) -> bool:
        move = self._state.move
        return "over" in move or self._state.newest(MOVE) > move["version"]

    async def _follow_pseudonyms(self) -> None:
        """Put the manifests into force again, if the pseudonyms have changed since that was last done."""
        if self._has_outdated_policy:
            await self._installer.install_again()
            self._forget_former_pseudonyms()
            self._has_outdated_policy = False

    def _forget_former_pseudonyms(self) -> None:
        """Clear what the DataOwners declared under this store's own key. It would pass for other people's."""
        store = self._store
        state = self._state
        former = Addresses(store.keyring)
        if former.pseudonym_key == store.addresses.pseudonym_key:
            return
        manifests = OwnerManifests(self._configuration.bundle, store.catalog.policies, former)
        owners = {*manifests.declared, *(owner for owner, _ in manifests.objectors)}
        owners.update(former.pseudonym(alias) for each in manifests.aliases.values() for alias in each)
        for owner in sorted(owners | {each + IF_FORMATTED for each in owners}):
            if state.own_consent(owner) != NO_CONSENT or state.linked_person(owner):
                nobody = MovedOwner(owner, pack_consent(NO_CONSENT))
                self._ledger.enter(MOVED_OWNER, owner=owner, state=pack_owner(nobody))

    def _pseudonyms_changed(self) -> None:
        self._has_outdated_policy = True
        if self._store.catalog.record_count:
            # A client wrote to this shard just as the move began. An erasure would not find that record.
            self._health.fail("move", "a record was written as a move began: restart this enforcer")

    def _key_in(self, handover: Handover) -> bytes:
        if not handover.sealed_key:
            return b""
        try:
            key = _SUITE.decrypt(handover.sealed_key, self._private_key, info=_SEALED_FOR)
        except (InvalidTag, ValueError):
            key = b""
        if len(key) != KEY_BYTES:
            raise CommandError("the handover is damaged, or was sealed for another store")
        return key

    def _require_same(self, origin: dict[str, Any]) -> None:
        move = self._state.move
        if move["source"] != origin["source"]:
            raise CommandError("the new store has already taken in another store: move into an empty one")
        self.require_open()
        if move["removal"] != origin["removal"]:
            raise CommandError(f"the old store has erased data since this move began. {_START_AFRESH}")
        if move["key"] != origin["key"]:
            raise CommandError(
                f"the old store has had its first choices since this move began. {_START_AFRESH}"
            )

    async def _has_logged_write(self) -> bool:
        """Return whether any shard's log shows a change to a record, which may have gone since."""
        async for page in self._search_logs(Search(allowed=True, reads=False)):
            if any(entry.key for entry in page):
                return True
        return False

    def _require_unused(self, status: dict[str, Any], *, would_orphan_log: bool) -> None:
        if status["indexing"] or status.get("cluster", {}).get("missing"):
            raise Unavailable("a move must wait until every enforcer of the new store serves")
        self._store.catalog.bring_up_to_date()
        if status["records"] or status["damaged"] or self._store.catalog.record_count:
            raise CommandError("the new store has records, and a store can move only into an empty one")
        if self._has_own_choices():
            raise CommandError(
                "the new store has choices, aliases or erasures of its own, and a store can move only into "
                "an unused one. Start a new one, and give it its ErasureRequests after the move"
            )
        if would_orphan_log:
            raise CommandError(
                "the new store has been written to, and after a move its audit log could no longer say whose "
                "data that was: move into an unused one"
            )

    def _has_own_choices(self) -> bool:
        """Return whether the ledger knows more of anyone than the DataOwners in force say."""
        state = self._state
        if state.newest(*_CHOICES):
            return True
        listed = state.declared.union(*state.declared_aliases.values())
        for moved in (each for bucket in range(BUCKETS) for each in state.owners_to_move(bucket)):
            consent = state.own_consent(moved.owner)
            as_declared = NO_CONSENT.redeclared(consent.declared, 0)
            if moved.owner not in listed or consent.refusals != as_declared.refusals:
                return True
        return False

    def _check(self, moved: MovedOwner) -> None:
        """Raise unless the entry can be applied. One that could not would stop every later start."""
        consent = unpack_consent(moved.consent)
        times = [consent.blocked_until, consent.declared.retention, consent.retention]
        if not all(0 <= each <= LAST_INSTANT for each in times):
            raise CommandError("an owner's block or retention is out of range")
        for erasure in moved.erasures:
            if erasure.version > self._state.move["removal"]:
                raise CommandError(f"the old store has erased data since this move began. {_START_AFRESH}")
        try:
            _as_stored(moved.receipts)
            for erasure in moved.erasures:
                holds_of(_as_stored(erasure.holds))
        except (CommandError, ValueError, TypeError):
            raise CommandError("an erasure's holds or receipt cannot be read") from None


def _as_stored(content: object) -> Any:
    """Return the content as the ledger's state will give it back."""
    return msgpack.unpackb(msgpack.packb(content))
