"""Resolves the id in a request to the ledger's owners, and links owners who are one person.

The ledger has no ids, only pseudonyms. One id stands for one or two *ledger owners*:

- its pseudonym, which covers the data that is stored under exactly that id;
- the pseudonym of its canonical form with `IF_FORMATTED` after it, which covers only data whose DataPolicy
  gives ids a format. Elsewhere `007` and `7` may be two people.

A *person* is a set of ledger owners that staff or a manifest have linked. The refusals of each count for
all of them. Parting them must not lift a refusal, so each owner first takes a copy of the others'.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.policy.consent import NO_CONSENT, Consent, Refusals, as_stored
from gdpruler.policy.facts import REGULATOR
from gdpruler.policy.policies import Policies
from gdpruler.policy.spelling import plainer_spellings
from gdpruler.storage.ledger.state import ALIAS, BY_ERASURE, IF_FORMATTED, LOOKALIKES
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
from gdpruler.storage.store import Store

_NO_PERSON = b""


class ResolvedId(NamedTuple):
    """An id as a request gave it, with the ledger owners that it stands for."""

    given: bytes
    own: list[bytes]  # those of the id itself, its pseudonym first
    reach: list[bytes]  # `own`, and then the aliases that the request covers

    @property
    def pseudonym(self) -> bytes:
        return self.own[0]

    @property
    def canonical_pseudonym(self) -> bytes:
        """That of the id's canonical form, under which `consent_in_force` finds the grants."""
        return self.own[-1][:PSEUDONYM_BYTES]

    @property
    def pseudonyms(self) -> list[bytes]:
        """Those under which the log has the person, the id's own first."""
        return list(dict.fromkeys([each[:PSEUDONYM_BYTES] for each in self.reach]))


class Aliases:
    def __init__(self, store: Store, ledger: LedgerWriter) -> None:
        self._store = store
        self._state = store.ledger
        self._ledger = ledger

    def resolve(self, owner: bytes, *, with_aliases: bool) -> ResolvedId:
        own = self.owners(owner)
        return ResolvedId(owner, own, self.person(own) if with_aliases else own)

    def resolve_for(self, caller: Caller | None, owner: bytes) -> ResolvedId:
        """Return what a caller's request about this id reaches, whatever the request is.

        An alias gives nobody a right, so an owner reaches only their own id, and a regulator only the one
        that they name. Staff reach the aliases too, as does an ErasureRequest, which has no caller.
        """
        is_staff = caller is None or (caller.owner is None and caller.identity.role != REGULATOR)
        return self.resolve(owner, with_aliases=is_staff)

    def owners(self, owner: bytes, policies: Policies | None = None) -> list[bytes]:
        """Return the ledger owners of one id, under `policies` or else under those in force."""
        addresses = self._store.addresses
        pseudonym = addresses.pseudonym(owner)
        spelling = (policies or self._store.catalog.policies).other_spelling(owner)
        if spelling is not None:
            return [pseudonym, addresses.pseudonym(spelling) + IF_FORMATTED]
        # The id may be the canonical form of a spelling that an earlier request gave.
        if self._state.knows(pseudonym + IF_FORMATTED):
            return [pseudonym, pseudonym + IF_FORMATTED]
        return [pseudonym]

    def person(self, owners: list[bytes]) -> list[bytes]:
        """Return those ledger owners, and then all their aliases."""
        linked: set[bytes] = set()
        for owner in owners:
            linked |= self._state.kin(owner)
        return owners + sorted(linked.difference(owners))

    def lookalikes(self, resolved: ResolvedId) -> set[bytes]:
        """Return the pseudonyms of ids that look like one of the aliases, but that are not reached."""
        noted = {each for owner in resolved.reach for each in self._state.lookalikes(owner)}
        return noted.difference(resolved.pseudonyms)

    def link(self, owners: list[bytes], aliases: list[list[bytes]], ids: Iterable[bytes] = ()) -> None:
        """Make one person of the owners and all the aliases, or raise and link none.

        Each alias is what `owners` returned for one id. The `ids` are all of them as they were typed. One
        with a typo has no data that could spell it later, so the ledger notes what it looks like.
        """
        members = set(self.person(owners))
        for alias in aliases:
            if not members.union(alias).issuperset(self.person(alias)):
                raise CommandError(
                    "one of the ids is already linked to someone else; GDPR.UNALIAS parts them"
                )
        members = members.union(*aliases)
        if len(members) > limits.ALIASES:
            raise CommandError(f"one person has at most {limits.ALIASES} ids")
        person = self._state.linked_person(owners[0]) or self._new_person(owners[0])
        pseudonym = self._store.addresses.pseudonym
        lookalikes = {pseudonym(each): sorted(map(pseudonym, plainer_spellings(each))) for each in ids}
        for owner in sorted(members - self._state.owners_of(person)):
            noted = {LOOKALIKES: lookalikes[owner]} if lookalikes.get(owner) else {}
            self._ledger.enter(ALIAS, owner=owner, person=person, **noted)

    def part(self, members: list[bytes], leaving: Iterable[bytes], *, by_erasure: bool = False) -> None:
        """Unlink some of a person's members. Each keeps the refusals of those that it is parted from."""
        if len(members) < 2:
            return
        leavers = set(leaving).intersection(members)
        consents = {owner: self._state.own_consent(owner) for owner in members}
        persons = {owner: self._state.linked_person(owner) for owner in members}
        # All take the refusals before any leaves. Without a restriction, even for a moment, retention
        # would delete.
        for owner in members:
            if not persons[owner]:
                continue
            parted_from = consents.keys() - {owner} if owner in leavers else leavers
            kept = _joint_refusals([consents[other] for other in parted_from])
            if kept != Refusals():
                self._ledger.enter(
                    ALIAS, owner=owner, person=persons[owner], keeps=as_stored(kept), staff=True
                )
        cause = {BY_ERASURE: True} if by_erasure else {}
        for owner in sorted(leavers):
            if persons[owner]:
                self._ledger.enter(ALIAS, owner=owner, person=_NO_PERSON, **cause)

    def part_later(self, owner: bytes, instant: int) -> None:
        """Have all of an owner's links end at that instant."""
        person = self._state.linked_person(owner)
        if person and len(self.person([owner])) > 1:  # an id that was left alone has no link to end
            self._ledger.enter(ALIAS, owner=owner, person=person, ends=instant)

    async def part_those_due(self) -> None:
        now = self._store.clock.trusted
        for owner in [owner for owner, instant in self._state.link_ends.items() if instant <= now]:
            self._ledger.require_writable()
            members = self.person([owner])
            self.part(members, members, by_erasure=True)
            if owner in self._state.link_ends:  # all the others have left already
                self._ledger.enter(ALIAS, owner=owner, person=_NO_PERSON)

    def consent_in_force(self, owner: bytes, *, as_spelt_too: bool = True) -> Consent:
        """Return the choices that bind the data which an id reaches, under any of its spellings.

        With `as_spelt_too` they include those that count only for data under exactly this spelling.
        """
        given, *others = [self._state.consent(each[:PSEUDONYM_BYTES]) for each in self.owners(owner)]
        canonical = others[0] if others else given
        in_force = canonical.formatted or canonical
        return in_force.refusing(given.refusals) if as_spelt_too and canonical is not given else in_force

    def _new_person(self, owner: bytes) -> bytes:
        """Name a new person. Two enforcers that link to the same owner at once arrive at the same name."""
        parted_at = self._state.link(owner).version
        return owner + parted_at.to_bytes(8)


def _joint_refusals(consents: list[Consent]) -> Refusals:
    joint = NO_CONSENT
    for refusals in {consent.refusals for consent in consents}:
        joint = joint.refusing(refusals)
    return joint.refusals
