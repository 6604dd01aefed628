"""What the ledger's events add up to. Owners appear in it only as pseudonyms.

Every event has `kind`, a random `id`, the `version` that orders it among the records, and its `time`.
What grows with the number of people lies in packed maps, which a summary saves and loads as they are.
"""

from __future__ import annotations

from typing import Any, Final, NamedTuple

import msgpack

from gdpruler.errors import StartError
from gdpruler.policy import choices
from gdpruler.policy.attribution import Attribution, Moment
from gdpruler.policy.choices import Choice, Choices
from gdpruler.policy.consent import NO_CONSENT, Change, Consent, Declared, Refusals, from_stored
from gdpruler.policy.lifetimes import GrantTimes
from gdpruler.policy.retention import History
from gdpruler.policy.terms import Terms
from gdpruler.storage.ledger import packed
from gdpruler.storage.ledger.consents import OwnConsents
from gdpruler.storage.ledger.erasures import Erasures
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.moves import MovedOwner, pack_consent, unpack_consent, unpack_owner
from gdpruler.storage.ledger.packed import PackedMap, Symbols, Table
from gdpruler.storage.records.addresses import ADDRESS_BYTES, PSEUDONYM_BYTES

# The kinds of event.
DECLARE: Final = "declare"
CONSENT: Final = "consent"
ALIAS: Final = "alias"
ERASE: Final = "erase"
RECEIPT: Final = "receipt"
RETENTION: Final = "retention"
DELETE: Final = "delete"
PIN: Final = "pin"
BACKUP: Final = "backup"
MOVE: Final = "move"
MOVED_OWNER: Final = "moved"

# `delete` and `pin` events list their records, each as its address and its owner's pseudonym.
REFERENCE_BYTES = ADDRESS_BYTES + PSEUDONYM_BYTES
# An event's `owner` is a pseudonym. With this after it, the event counts only for data whose ids have a
# format: the request gave another spelling of that id.
IF_FORMATTED: Final = b"f"
# A field of `consent` and `alias` events: the restriction in question is one that staff may lift.
BY_STAFF: Final = "staff"
# Fields of `consent` events. An event with the instant at which the choice was made counts only as far as
# nothing later contradicts it. Without that, the choice was made at the event's `time`.
CHOSEN_AT: Final = "at"
CHOICE_REFERENCE: Final = "reference"
BY_COLLECTOR: Final = "collector"
# A field of an erasure. It also ends the grants that a DataOwner lists, and no restriction extends what its
# holds spare. The erasures of earlier releases lack it, and keep their effect.
IS_FINAL = "final"
# Fields of `alias` events: the pseudonyms of ids that the linked one looks like, and that an erasure, and not
# a correction, has ended the link.
LOOKALIKES = "like"
BY_ERASURE = "erased"
# Fields of `receipt` events, which frame an erasure that a session has asked for. The first has what its
# receipt will need, and the second the id of the event that began it.
BEGUN = "begun"
ENDED = "ended"
# The field of an erasure that says how many records it found. Stored ledgers fix its spelling, which has
# nothing to do with legal holds.
RECORDS_FOUND = "held"
# What is kept in plain dictionaries, since it does not grow with the number of people.
_SMALL_MAPS = (
    *("declared_aliases", "monitoring", "erased_items", "link_ends", "backup_places", "unfinished"),
    *("move", "newest_by_kind"),
)


class AliasLink(NamedTuple):
    """The person that an owner is an alias of, and the version since when. No person means none any more."""

    person: bytes
    version: int


_NO_LINK = [b"", 0]


class LedgerState:
    def __init__(self) -> None:
        self._symbols = Symbols()
        # Each owner's own consent, and when they chose each part of it.
        self._consents = OwnConsents(self._symbols)
        self._links = packed.of_plain_data()  # by owner, the fields of an `AliasLink`
        self._owners_by_person = packed.of_plain_data()
        self._lookalikes = packed.of_plain_data()
        # By owner, the person that they were an alias of until an erasure, and the time of that.
        self._erased_links = packed.of_plain_data()
        # The linked owners that one erasure blocked, by the end of the block.
        self._blocks = packed.of_plain_data()
        # By owner and ErasureRequest name: the erasure, and then its receipt.
        self._requests = packed.of_plain_data()
        self.erasures = Erasures(self._symbols)

        # The owners that have a DataOwner manifest, and the aliases that it lists.
        self.declared: set[bytes] = set()
        self.declared_aliases: dict[bytes, list[bytes]] = {}
        # For owners who have ever turned logging off: whether it was on, from each time.
        self.monitoring: dict[bytes, dict[int, bool]] = {}
        # By a collection's address and an item's reference, the version of the erasure that named that item.
        self.erased_items: dict[bytes, dict[bytes, int]] = {}
        # By owner, when the last held data goes that has kept their link from ending with their erasure.
        self.link_ends: dict[bytes, int] = {}
        # By URL, the newest event about each place for backups.
        self.backup_places: dict[str, Event] = {}
        # By id, the events that have begun an erasure and that none has ended, each with its `erasure`.
        self.unfinished: dict[bytes, Event] = {}
        # The event with which another store has begun to move into this one, if one has.
        self.move: Event = {}
        self.newest_by_kind: dict[str, int] = {}
        # The versions of the newest event, and of the last erasure or `deletem`.
        self.newest_version = 0
        self.last_removal = 0
        self.retentions = History()
        self.attribution = Attribution()
        self._pattern_events: list[Event] = []
        self.size_bytes = 0  # of the packed maps
        self._weighed = list(self.maps.values())
        # The last answer of `consent`, which several parts ask for in one request. Every change forgets it.
        self._recent_pseudonym: bytes | None = None
        self._recent_consent = NO_CONSENT

    # For summaries.

    @property
    def maps(self) -> dict[str, PackedMap[Any]]:
        """The packed maps, by the names that a summary has for them."""
        return self.erasures.maps | {
            "consents": self._consents.map,
            "links": self._links,
            "owners_by_person": self._owners_by_person,
            "lookalikes": self._lookalikes,
            "erased_links": self._erased_links,
            "blocks": self._blocks,
            "requests": self._requests,
        }

    def rest(self) -> dict[str, Any]:
        """Return all that is in no packed map, as plain data."""
        return {name: getattr(self, name) for name in _SMALL_MAPS} | {
            "declared": sorted(self.declared),
            "versions": [self.newest_version, self.last_removal],
            "patterns": self._pattern_events,
        }

    def tables(self) -> dict[str, Table]:
        """Return the whole state, in a form that later events leave as it is."""
        tables = {name: each.table() for name, each in self.maps.items()}
        rest = {name: msgpack.packb(content) for name, content in self.rest().items()}
        return tables | {"symbols": self._symbols.table(), "rest": rest}

    def load(self, tables: dict[str, Table]) -> None:
        """Become what `tables` gave. No event may have been applied."""
        self._recent_pseudonym = None
        self._symbols.load(tables["symbols"])
        for name, each in self.maps.items():
            each.load(tables[name])
        rest = {name: msgpack.unpackb(each, strict_map_key=False) for name, each in tables["rest"].items()}
        for name in _SMALL_MAPS:
            setattr(self, name, rest[name])
        self.declared = set(rest["declared"])
        self.newest_version, self.last_removal = rest["versions"]
        for event in rest["patterns"]:
            self._change_patterns(event)
        self._weigh()

    def _weigh(self) -> None:
        size_bytes = 0
        for each in self._weighed:
            size_bytes += each.size_bytes
        self.size_bytes = size_bytes

    # Questions.

    def consent(self, pseudonym: bytes) -> Consent:
        """Return the consent in force, which includes the refusals of the owner's aliases."""
        if pseudonym == self._recent_pseudonym:
            return self._recent_consent
        if not self._consents:
            return NO_CONSENT
        consent = self._with_aliases(pseudonym)
        if self.knows(pseudonym + IF_FORMATTED):
            consent = consent.with_other_spelling(self._with_aliases(pseudonym + IF_FORMATTED))
        self._recent_pseudonym = pseudonym
        self._recent_consent = consent
        return consent

    def own_consent(self, owner: bytes) -> Consent:
        return self._consents.get(owner)

    def own_choices(self, owner: bytes) -> Choices:
        """Return the owner's last answer to each question, whether or not it still stands."""
        return self._consents.choices(owner)

    def choosers(self, part: int) -> list[bytes]:
        """Return the owners that the ledger knows, in one of `packed.BUCKETS` parts."""
        return self._consents.keys_in(part)

    def grant_times(self, pseudonym: bytes, *, has_format: bool) -> GrantTimes:
        """Return when each standing grant was last made. Where ids have a format, other spellings count."""
        times: GrantTimes = {}
        for owner in (pseudonym, pseudonym + IF_FORMATTED) if has_format else (pseudonym,):
            consent = self.own_consent(owner)
            for choice in self.own_choices(owner):
                if choice.verb == "GRANT" and choices.stands(choice, consent):
                    times[choice.item] = max(choice.at, times.get(choice.item, 0))
        return times

    def ends_of_grants(self, terms: Terms, pseudonym: bytes) -> dict[str, int]:
        """Return when each of that person's grants stops counting for data with these terms."""
        return terms.ends_of_grants(self.grant_times(pseudonym, has_format=terms.has_id_format))

    def unexpired(self, terms: Terms, pseudonym: bytes, now: int) -> Terms:
        """Return that person's terms without the grants that have expired."""
        return terms.as_of(self.ends_of_grants(terms, pseudonym), now) if terms.ageing_grants else terms

    def link(self, owner: bytes) -> AliasLink:
        return AliasLink(*self._links.get(owner, _NO_LINK))

    def linked_person(self, owner: bytes) -> bytes:
        """Return the person that the owner is an alias of, or nothing."""
        person: bytes = self._links.get(owner, _NO_LINK)[0]
        return person

    def lookalikes(self, owner: bytes) -> list[bytes]:
        """Return the pseudonyms of the ids that a linked one looks like."""
        return list(self._lookalikes.get(owner, ()))

    def blocked_together(self, until: int) -> list[bytes]:
        """Return the linked owners whom an erasure has blocked until that very instant."""
        return list(self._blocks.get(_block_key(until), ()))

    def request(self, name: str, owner: bytes) -> Event | None:
        """Return the event that answers an ErasureRequest: its receipt, or else its erasure."""
        event: Event | None = self._requests.get(owner + name.encode(), None)
        return event

    def person_at(self, pseudonym: bytes, instant: int) -> bytes:
        """Return one name for all the ids that are linked now, or were until an erasure after the instant."""
        for owner in (pseudonym, pseudonym + IF_FORMATTED):
            former, until = self._erased_links.get(owner, _NO_LINK)
            person: bytes = former if instant <= until else self.linked_person(owner)
            if person:
                return person
        return pseudonym

    def person(self, owner: bytes) -> set[bytes]:
        """Return the owner and their aliases."""
        return self.owners_of(self.linked_person(owner)) or {owner}

    def kin(self, owner: bytes) -> set[bytes]:
        """Return `person`, and if the owner's id is linked, the other spellings of all the linked ids.

        A link names one spelling of each id. Without this, what is asked under another would miss the rest.
        """
        pseudonym = owner[:PSEUDONYM_BYTES]
        if not self._links or not (self.linked_person(owner) or self.linked_person(pseudonym)):
            return {owner}
        linked = self.person(owner) | self.owners_of(self.linked_person(pseudonym))
        return linked | {each + IF_FORMATTED for each in linked if self.knows(each + IF_FORMATTED)}

    def owners_of(self, person: bytes | None) -> set[bytes]:
        return set(self._owners_by_person.get(person, ())) if person else set()

    def knows(self, owner: bytes) -> bool:
        return self._consents.map.get_packed(owner) is not None

    @property
    def knows_anyone(self) -> bool:
        return bool(self._consents)

    def newest(self, *kinds: str) -> int:
        """Return the version of the newest event of those kinds, or 0."""
        return max(self.newest_by_kind.get(kind, 0) for kind in kinds)

    def owners_to_move(self, bucket: int) -> list[MovedOwner]:
        """Return all that is known of the owners in one of the packed maps' buckets."""
        requests = [self._requests.get(key, None) for key in self._requests.keys_in(bucket)]
        owners = []
        for owner in self._consents.keys_in(bucket):
            until = self.own_consent(owner).blocked_until
            answered = [each for each in requests if each["owner"] == owner and each["kind"] == RECEIPT]
            moved = MovedOwner(
                owner,
                pack_consent(self.own_consent(owner)),
                choices=list(self.own_choices(owner)),
                erasures=self.erasures.to_move(owner),
                person=self.linked_person(owner),
                was_linked=owner in self._links,
                lookalikes=self.lookalikes(owner),
                declared_aliases=self.declared_aliases.get(owner, []),
                link_ends=self.link_ends.get(owner, 0),
                shared_block=until if owner in self.blocked_together(until) else 0,
                receipts={each["request"]: each["receipt"] for each in answered},
            )
            owners.append(moved)
        return owners

    # Changes.

    def apply(self, event: Event) -> None:
        self._recent_pseudonym = None
        kind: str = event["kind"]
        owner = event.get("owner", b"")
        if kind == DECLARE:
            self._declare(owner, event)
        elif kind == CONSENT:
            self._choose(owner, event)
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
        elif kind == RECEIPT:
            self._frame_erasure(event)
        elif kind == MOVE:
            self.move = self.move or event
        elif kind == MOVED_OWNER:
            self._take_over(unpack_owner(event["state"]), event)
        elif kind != PIN:
            raise StartError(f"the ledger has an entry of kind `{kind}`, which this release does not know")
        if event.get("request"):
            self.keep_request(event)
        self.note_version(event["version"])
        self.newest_by_kind[kind] = max(self.newest_by_kind.get(kind, 0), event["version"])
        self._weigh()

    def note_version(self, version: int) -> None:
        self.newest_version = max(self.newest_version, version)

    def note_removal(self, version: int) -> None:
        self.last_removal = max(self.last_removal, version)

    def keep_request(self, event: Event) -> None:
        """Make this the event that answers its ErasureRequest."""
        self._requests.set(event["owner"] + event["request"].encode(), event)

    def reset_retentions(self) -> None:
        """Forget the changes of patterns, before events from several enforcers are applied in order."""
        self.retentions = History(open_ended=True)
        self.attribution = Attribution()
        self._pattern_events = []

    def choices_of(self, owner: bytes) -> list[Any]:
        """Return as plain data all that depends on the order of the owner's events."""
        return [
            [each.get_packed(owner) for each in self._ordered_maps()],
            owner in self.declared,
            self.declared_aliases.get(owner),
            self.link_ends.get(owner),
        ]

    def rewind(self, owner: bytes, earlier: list[Any] | None) -> None:
        """Go back to what `choices_of` gave, or to before any event, to apply later ones in another order."""
        self._recent_pseudonym = None
        maps = self._ordered_maps()
        rows, is_declared, aliases, link_end = earlier or [[None] * len(maps), False, None, None]
        self._leave_person(owner)
        for each, row in zip(maps, rows, strict=True):
            each.set_packed(owner, row)
        self._join_person(owner)
        self.declared.discard(owner)
        self.declared_aliases.pop(owner, None)
        self.link_ends.pop(owner, None)
        if is_declared:
            self.declared.add(owner)
        if aliases is not None:
            self.declared_aliases[owner] = aliases
        if link_end is not None:
            self.link_ends[owner] = link_end

    def _ordered_maps(self) -> list[PackedMap[Any]]:
        return [self._consents.map, self._links, self._lookalikes, self._erased_links]

    def _choose(self, owner: bytes, event: Event) -> None:
        change = Change(
            event["verb"],
            frozenset(event["items"]),
            event["retention"],
            event.get(BY_STAFF, False),
            event.get(BY_COLLECTOR, False),
        )
        known = self.own_choices(owner)
        at: int = event[CHOSEN_AT if CHOSEN_AT in event else "time"]
        new = choices.choices_in(change, at, event.get(CHOICE_REFERENCE, ""))
        # Whoever entered it has checked this, but another enforcer may have entered a choice meanwhile.
        if CHOSEN_AT in event and known and new:
            new = choices.not_outdated(new, known)
            if not new:
                return
            change = change._replace(items=change.items.intersection([choice.item for choice in new]))
            new = choices.not_repeated(new, known)
        consent = self.own_consent(owner).changed(change, event["time"])
        if change.verb in ("UNOBJECT", "UNRESTRICT"):  # staff and collectors cannot lift every one
            new = [choice for choice in new if choices.stands(choice, consent)]
        self._consents.set(owner, consent, choices.with_choices(known, new))

    def _take_over(self, moved: MovedOwner, event: Event) -> None:
        owner = moved.owner
        consent = unpack_consent(moved.consent)
        self.rewind(owner, None)
        self._consents.set(owner, consent, tuple(Choice(*each) for each in moved.choices))
        if consent.declared.present:
            self.declared.add(owner)
        if moved.declared_aliases:
            self.declared_aliases[owner] = moved.declared_aliases
        if moved.person:
            extras = {LOOKALIKES: moved.lookalikes, "ends": moved.link_ends}
            link = {"person": moved.person} | {name: each for name, each in extras.items() if each}
            self._alias(owner, event | link)
        elif moved.was_linked:  # so that a later link gets a name that no earlier one had
            self._links.set(owner, [b"", event["version"]])
        if moved.shared_block:
            together = {owner, *self.blocked_together(moved.shared_block)}
            self._blocks.set(_block_key(moved.shared_block), sorted(together))
        for erasure in moved.erasures:
            fields = {"owner": owner, "version": erasure.version, "holds": erasure.holds}
            self.erasures.add(fields, is_final=erasure.is_final)
        for name, receipt in moved.receipts.items():
            answer = {"kind": RECEIPT, "request": name, "receipt": receipt}
            self.keep_request({field: event[field] for field in ("owner", "id", "version", "time")} | answer)

    def _frame_erasure(self, event: Event) -> None:
        if BEGUN in event:
            # An earlier attempt that has erased nothing was refused, and this one's erasure is not its.
            for begun in list(self.unfinished.values()):
                if begun["owner"] == event["owner"] and begun["erasure"] is None:
                    del self.unfinished[begun["id"]]
            self.unfinished[event["id"]] = event | {"erasure": None}
        elif ENDED in event:
            self.unfinished.pop(event[ENDED], None)

    def _delete(self, event: Event) -> None:
        self.note_removal(event["version"])
        for reference in event.get("items", ()):
            erased = self.erased_items.setdefault(event["collection"], {})
            erased[reference] = max(erased.get(reference, 0), event["version"])

    def _alias(self, owner: bytes, event: Event) -> None:
        if event.get(BY_ERASURE):
            self._erased_links.set(owner, [self.linked_person(owner), event["time"]])
        if LOOKALIKES in event:
            self._lookalikes.set(owner, event[LOOKALIKES])
        elif not event["person"]:
            self._lookalikes.remove(owner)
        self._leave_person(owner)
        self._links.set(owner, [event["person"], event["version"]])
        self._join_person(owner)
        kept = Refusals(**from_stored(event.get("keeps", {})))
        consent = self.own_consent(owner).refusing(kept, by_staff=event.get(BY_STAFF, False))
        self._consents.set(
            owner, consent, choices.with_refusals(self.own_choices(owner), kept, event["time"])
        )
        if "ends" in event:
            self.link_ends[owner] = event["ends"]
        elif not event["person"]:
            self.link_ends.pop(owner, None)

    def _declare(self, owner: bytes, event: Event) -> None:
        declared = Declared(**from_stored(event["declared"]))
        consent = self.own_consent(owner).redeclared(declared, event["time"])
        chosen = choices.with_declaration(self.own_choices(owner), consent, event["time"])
        self._consents.set(owner, consent, chosen)
        if declared.present:
            self.declared.add(owner)
        else:
            self.declared.discard(owner)
        if "aliases" in event:
            self.declared_aliases[owner] = event["aliases"]
        is_monitored = declared.monitor is not False
        if not is_monitored or owner in self.monitoring:
            self.monitoring.setdefault(owner, {})[event["time"]] = is_monitored

    def _leave_person(self, owner: bytes) -> None:
        person = self.linked_person(owner)
        others = self.owners_of(person) - {owner}
        if others:
            self._owners_by_person.set(person, sorted(others))
        elif person:
            self._owners_by_person.remove(person)

    def _join_person(self, owner: bytes) -> None:
        person = self.linked_person(owner)
        if person:
            self._owners_by_person.set(person, sorted(self.owners_of(person) | {owner}))

    def _erase(self, owner: bytes, event: Event) -> None:
        is_final = event.get(IS_FINAL, False)
        self.erasures.add(event, is_final=is_final)
        blocked_until = event.get("blockedUntil", 0)
        if blocked_until and len(self.kin(owner)) > 1:
            self._blocks.set(
                _block_key(blocked_until), sorted({owner, *self.blocked_together(blocked_until)})
            )
        consent = self.own_consent(owner).erased(event["time"], blocked_until, is_final=is_final)
        erasure = Choice(choices.ERASURE, "", event["time"])
        self._consents.set(owner, consent, choices.with_choices(self.own_choices(owner), [erasure]))
        self.note_removal(event["version"])
        is_a_sessions = RECORDS_FOUND in event and not event["request"]
        for begun in self.unfinished.values():
            if is_a_sessions and begun["owner"] == owner and begun["erasure"] is None:
                begun["erasure"] = event

    def _change_patterns(self, event: Event) -> None:
        self._pattern_events.append(event)
        self.retentions.change(event["patterns"], event["version"])
        moment = Moment(event["version"], event["time"])
        self.attribution.change(event["patterns"], event.get("sources"), event.get("sharing", {}), moment)

    def _note_backup_place(self, event: Event) -> None:
        known = self.backup_places.get(event["url"])
        if known is None or event["version"] >= known["version"]:
            self.backup_places[event["url"]] = event

    def _with_aliases(self, owner: bytes) -> Consent:
        consent = self.own_consent(owner)
        if not self._links:
            return consent
        others = {self.own_consent(alias) for alias in self.kin(owner) - {owner}} - {consent, NO_CONSENT}
        for other in others:
            consent = consent.refusing(other.refusals)
        return consent


def _block_key(until: int) -> bytes:
    return until.to_bytes(8, "little")
