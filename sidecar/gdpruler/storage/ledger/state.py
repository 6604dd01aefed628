"""What the ledger's events add up to. Owners appear in it only as pseudonyms.

Every event has `kind`, a random `id`, the `version` that orders it among the records, and its `time`.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from typing import NamedTuple

from gdpruler.errors import StartError
from gdpruler.policy.attribution import Attribution, Moment
from gdpruler.policy.consent import NO_CONSENT, Change, Consent, Declared, Refusals, from_stored
from gdpruler.policy.pins import Pins
from gdpruler.policy.retention import History
from gdpruler.storage.ledger.erasures import CoOwnerErasure, ErasureScope, holds_of, marks_of
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.records.addresses import ADDRESS_BYTES, PSEUDONYM_BYTES

# The kinds of event.
DECLARE = "declare"
CONSENT = "consent"
ALIAS = "alias"
ERASE = "erase"
RECEIPT = "receipt"
RETENTION = "retention"
DELETE = "delete"
PIN = "pin"
BACKUP = "backup"

# `delete` and `pin` events list their records, each as its address and its owner's pseudonym.
REFERENCE_BYTES = ADDRESS_BYTES + PSEUDONYM_BYTES
# An event's `owner` is a pseudonym. With this after it, the event counts only for data whose ids have a
# format: the request gave another spelling of that id.
IF_FORMATTED = b"f"
# A field of `consent` and `alias` events: the restriction in question is one that staff may lift.
BY_STAFF = "staff"
# A field of an erasure. It also ends the grants that a DataOwner lists, and no restriction extends what its
# holds spare. The erasures of earlier releases lack it, and keep their effect.
IS_FINAL = "final"
# Fields of `alias` events: the pseudonyms of ids that the linked one looks like, and that an erasure, and not
# a correction, has ended the link.
LOOKALIKES = "like"
BY_ERASURE = "erased"
_NOBODY: frozenset[bytes] = frozenset()


class AliasLink(NamedTuple):
    """The person that an owner is an alias of, and the version since when. No person means none any more."""

    person: bytes
    version: int


class LedgerState:
    def __init__(self) -> None:
        # Each owner's own choices.
        self.consents: dict[bytes, Consent] = {}
        # By pseudonym, the consent in force where aliases or other spellings add to the owner's own.
        self.joined: dict[bytes, Consent] = {}
        # The owners that have a DataOwner manifest, and the aliases that it lists.
        self.declared: set[bytes] = set()
        self.declared_aliases: dict[bytes, list[bytes]] = {}
        self.links: dict[bytes, AliasLink] = {}
        self.lookalikes: dict[bytes, list[bytes]] = {}
        # By owner, the person that they were an alias of until an erasure, and the time of that.
        self._erased_links: dict[bytes, tuple[bytes, int]] = {}
        # For owners who have ever turned logging off: whether it was on, from each time.
        self.monitoring: dict[bytes, dict[int, bool]] = {}
        # By pseudonym, the version of the last erasure, and the scopes where an erasure has left something.
        self.erased: dict[bytes, int] = {}
        self.erasure_scopes: dict[bytes, tuple[ErasureScope, ...]] = {}
        # By pseudonym, the erasures that may delete other people's records.
        self.co_owner_erasures: dict[bytes, tuple[CoOwnerErasure, ...]] = {}
        # By a collection's address and an item's reference, the version of the erasure that named that item.
        self.erased_items: dict[bytes, dict[bytes, int]] = {}
        # By owner, when the last held data goes that has kept their link from ending with their erasure.
        self.link_ends: dict[bytes, int] = {}
        # The owners that one erasure blocked, by the end of the block.
        self.blocks: dict[int, set[bytes]] = {}
        # The version of the last erasure or `deletem`.
        self.last_removal = 0
        self.retentions = History()
        self.attribution = Attribution()
        # By ErasureRequest name and owner: the erasure, and then its receipt.
        self.requests: dict[tuple[str, bytes], Event] = {}
        # By URL, the newest event about each place for backups.
        self.backup_places: dict[str, Event] = {}
        self._owners_by_person: dict[bytes, set[bytes]] = {}

    def consent(self, pseudonym: bytes) -> Consent:
        """Return the consent in force, which includes the refusals of the owner's aliases."""
        return self.joined.get(pseudonym) or self.consents.get(pseudonym, NO_CONSENT)

    def own_consent(self, owner: bytes) -> Consent:
        return self.consents.get(owner, NO_CONSENT)

    def linked_person(self, owner: bytes) -> bytes:
        """Return the person that the owner is an alias of, or nothing."""
        link = self.links.get(owner)
        return link.person if link else b""

    def person_at(self, pseudonym: bytes, instant: int) -> bytes:
        """Return one name for all the ids that are linked now, or were until an erasure after the instant."""
        for owner in (pseudonym, pseudonym + IF_FORMATTED):
            former, until = self._erased_links.get(owner, (b"", 0))
            person = former if instant <= until else self.linked_person(owner)
            if person:
                return person
        return pseudonym

    def person(self, owner: bytes) -> set[bytes]:
        """Return the owner and their aliases. The caller must not change the set."""
        return self.owners_of(self.linked_person(owner)) or {owner}

    def kin(self, owner: bytes) -> set[bytes]:
        """Return `person`, and if the owner's id is linked, the other spellings of all the linked ids.

        A link names one spelling of each id. Without this, what is asked under another would miss the rest.
        """
        pseudonym = owner[:PSEUDONYM_BYTES]
        if not (self.linked_person(owner) or self.linked_person(pseudonym)):
            return {owner}
        linked = self.person(owner) | self.owners_of(self.linked_person(pseudonym))
        return linked | {each + IF_FORMATTED for each in linked if self.knows(each + IF_FORMATTED)}

    def owners_of(self, person: bytes | None) -> set[bytes]:
        return self._owners_by_person.get(person or b"", set())

    def knows(self, owner: bytes) -> bool:
        return owner in self.consents or owner in self.links

    def apply(self, event: Event) -> None:
        kind = event["kind"]
        owner = event.get("owner", b"")
        aliases_before = self.kin(owner)
        if kind == DECLARE:
            self._declare(owner, event)
        elif kind == CONSENT:
            change = Change(
                event["verb"], frozenset(event["items"]), event["retention"], event.get(BY_STAFF, False)
            )
            self.consents[owner] = self.own_consent(owner).changed(change, event["time"])
        elif kind == ALIAS:
            self._alias(owner, event)
        elif kind == ERASE:
            self._erase(owner, event)
        elif kind == DELETE:
            self._delete(event)
        elif kind == RETENTION:
            self._change_patterns(event)
        elif kind == BACKUP:
            self._note_backup_place(event)
        elif kind not in (RECEIPT, PIN):
            raise StartError(f"the ledger has an entry of kind `{kind}`, which this release does not know")
        if event.get("request"):
            self.keep_request((event["request"], owner), event)
        self._join_consents(aliases_before | self.kin(owner))

    def note_removal(self, version: int) -> None:
        self.last_removal = max(self.last_removal, version)

    def keep_request(self, key: tuple[str, bytes], event: Event) -> None:
        """Make this the event that answers an ErasureRequest. The key is its name and its owner."""
        self.requests[key] = event

    def reset_retentions(self) -> None:
        """Forget the changes of patterns, before events from several enforcers are applied in order."""
        self.retentions = History(open_ended=True)
        self.attribution = Attribution()

    def forget(self, owner: bytes) -> None:
        """Forget an owner's choices and links, before their events are applied again in another order."""
        aliases = self.kin(owner)
        self._link(owner, b"", 0)
        del self.links[owner]
        self.consents.pop(owner, None)
        self.declared_aliases.pop(owner, None)
        self.declared.discard(owner)
        self.link_ends.pop(owner, None)
        self._join_consents(aliases)

    def _delete(self, event: Event) -> None:
        self.note_removal(event["version"])
        for reference in event.get("items", ()):
            erased = self.erased_items.setdefault(event["collection"], {})
            erased[reference] = max(erased.get(reference, 0), event["version"])

    def _alias(self, owner: bytes, event: Event) -> None:
        if event.get(BY_ERASURE):
            self._erased_links[owner] = (self.linked_person(owner), event["time"])
        if LOOKALIKES in event:
            self.lookalikes[owner] = event[LOOKALIKES]
        elif not event["person"]:
            self.lookalikes.pop(owner, None)
        self._link(owner, event["person"], event["version"])
        kept = Refusals(**from_stored(event.get("keeps", {})))
        self.consents[owner] = self.own_consent(owner).refusing(kept, by_staff=event.get(BY_STAFF, False))
        if "ends" in event:
            self.link_ends[owner] = event["ends"]
        elif not event["person"]:
            self.link_ends.pop(owner, None)

    def _declare(self, owner: bytes, event: Event) -> None:
        declared = Declared(**from_stored(event["declared"]))
        self.consents[owner] = self.own_consent(owner).redeclared(declared, event["time"])
        if declared.present:
            self.declared.add(owner)
        else:
            self.declared.discard(owner)
        if "aliases" in event:
            self.declared_aliases[owner] = event["aliases"]
        is_monitored = declared.monitor is not False
        if not is_monitored or owner in self.monitoring:
            self.monitoring.setdefault(owner, {})[event["time"]] = is_monitored

    def _link(self, owner: bytes, person: bytes, version: int) -> None:
        former = self.linked_person(owner)
        if former:
            self._owners_by_person[former].remove(owner)
            if not self._owners_by_person[former]:
                del self._owners_by_person[former]
        self.links[owner] = AliasLink(person, version)
        if person:
            self._owners_by_person.setdefault(person, set()).add(owner)

    def _erase(self, owner: bytes, event: Event) -> None:
        pseudonym = owner[:PSEUDONYM_BYTES]
        is_final = event.get(IS_FINAL, False)
        holds = holds_of(event.get("holds"), is_final=is_final)
        self._add_scope(pseudonym, ErasureScope(event["version"], holds, needs_format=owner != pseudonym))
        if "deleting" in event:
            self._add_co_owner_erasure(pseudonym, event)
        blocked_until = event.get("blockedUntil", 0)
        if blocked_until:
            self.blocks.setdefault(blocked_until, set()).add(owner)
        self.consents[owner] = self.own_consent(owner).erased(event["time"], blocked_until, is_final=is_final)
        self.note_removal(event["version"])

    def _add_co_owner_erasure(self, pseudonym: bytes, event: Event) -> None:
        new = CoOwnerErasure(
            event["version"],
            needs_format=event["owner"] != pseudonym,
            deleting=marks_of(tuple(event["deleting"])),
            restricted=frozenset(event["restricted"]) if "restricted" in event else _NOBODY,
        )
        earlier = self.co_owner_erasures.get(pseudonym, ())
        if new not in earlier:  # with shards, an event may be applied again
            self.co_owner_erasures[pseudonym] = (*earlier, new)

    def _add_scope(self, pseudonym: bytes, new: ErasureScope) -> None:
        """Keep only the scopes that still matter: the last outright erasure, and those after it."""
        last_version = self.erased.get(pseudonym, 0)
        earlier = self.erasure_scopes.pop(pseudonym, (ErasureScope(last_version),))
        scopes = sorted({*earlier, new}, key=lambda scope: scope.version)
        last_outright = max(at for at, scope in enumerate(scopes) if scope.is_outright)
        if last_outright < len(scopes) - 1:
            self.erasure_scopes[pseudonym] = tuple(scopes[last_outright:])
        self.erased[pseudonym] = max(last_version, new.version)

    def _change_patterns(self, event: Event) -> None:
        self.retentions.change(event["patterns"], event["version"])
        moment = Moment(event["version"], event["time"])
        self.attribution.change(event["patterns"], event.get("sources"), event.get("sharing", {}), moment)

    def _note_backup_place(self, event: Event) -> None:
        known = self.backup_places.get(event["url"])
        if known is None or event["version"] >= known["version"]:
            self.backup_places[event["url"]] = event

    def _join_consents(self, owners: set[bytes]) -> None:
        """Work out anew what consent is in force for these owners."""
        for pseudonym in {owner[:PSEUDONYM_BYTES] for owner in owners if owner}:
            consent = self._with_aliases(pseudonym)
            if self.knows(pseudonym + IF_FORMATTED):
                consent = consent.with_other_spelling(self._with_aliases(pseudonym + IF_FORMATTED))
            if consent is self.own_consent(pseudonym):
                self.joined.pop(pseudonym, None)
            else:
                self.joined[pseudonym] = consent

    def _with_aliases(self, owner: bytes) -> Consent:
        consent = self.own_consent(owner)
        others = {self.own_consent(alias) for alias in self.kin(owner)} - {consent, NO_CONSENT}
        for other in others:
            consent = consent.refusing(other.refusals)
        return consent


class _PinChange(NamedTuple):
    version: int
    pins: Pins
    expiry: int | None


class Corrections:
    """What `deletem` and `putm` did to single records. It is needed only while records are read in."""

    def __init__(self, events: Iterable[Event] = (), addresses: Container[bytes] | None = None) -> None:
        self._deleted: dict[bytes, int] = {}
        self._pinned: dict[bytes, list[_PinChange]] = {}
        for event in events:
            self.note(event, addresses)

    def __contains__(self, reference: bytes) -> bool:
        return reference in self._deleted or reference in self._pinned

    def note(self, event: Event, addresses: Container[bytes] | None = None) -> None:
        """Remember what the event did, to all of its records or only to those at the addresses."""
        if event["kind"] not in (DELETE, PIN):
            return
        version = event["version"]
        listed = references(event)
        if addresses is not None:
            listed = [reference for reference in listed if reference[:ADDRESS_BYTES] in addresses]
        if event["kind"] == DELETE:
            for reference in listed:
                self._deleted[reference] = max(self._deleted.get(reference, 0), version)
        else:
            change = _PinChange(version, Pins.from_dict(event["pins"]), event["pinned"])
            for reference in listed:
                self._pinned.setdefault(reference, []).append(change)

    def is_deleted(self, reference: bytes, version: int) -> bool:
        return version <= self._deleted.get(reference, 0)

    def repinned(self, reference: bytes, version: int, pins: Pins, pinned: int) -> tuple[Pins, int]:
        """Return the pins and the pinned expiry of a stored record, after every later `putm`."""
        for change in sorted(self._pinned.get(reference, ()), key=lambda change: change.version):
            if version <= change.version:
                pins = pins.changed_by(change.pins)
                if change.expiry is not None:
                    pinned = change.expiry
        return pins, pinned


def references(event: Event) -> list[bytes]:
    listed: bytes = event["records"]
    return [listed[at : at + REFERENCE_BYTES] for at in range(0, len(listed), REFERENCE_BYTES)]
