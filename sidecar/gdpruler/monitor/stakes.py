"""Splits a request on data about several people into one question for each of them.

The rules know one caller and one owner. So for a record with co-owners they are asked once for each person,
with that person's consent, and the request is allowed only if every answer allows it.

An owner, or someone who acts for one, must first be one of the record's people: its owner, or for reading a
co-owner. The other people's questions are then asked as if the caller were that person. What remains of them
is that person's restriction, a block on their id, and their objections to a controller that acts.
"""

from __future__ import annotations

from typing import Final, final

from gdpruler.monitor.callers import Caller
from gdpruler.policy.facts import Principal
from gdpruler.policy.retention import NEVER
from gdpruler.policy.terms import Terms, terms_of
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.shared import Party, Shared
from gdpruler.storage.record import Record


@final
class Stake:
    """One person's say in a request."""

    def __init__(
        self, subject: Subject, terms: Terms, principal: Principal, *, ages: bool, is_logged: bool = True
    ) -> None:
        self.subject: Final = subject
        self.terms: Final = terms
        self.principal: Final = principal  # whom the rules take the caller for
        self.ages: Final = ages  # whether this person's retention applies
        self.is_logged: Final = is_logged  # a denial always is


def joint_stake(item: Entry) -> Stake:
    """Return the stake of an item's owner in a request by the owner of its key, whose item it is too."""
    return Stake(item.subject, item.terms.for_another_of_its_people(), item.subject.id, ages=True)


def stakes_in(caller: Caller, record: Record | Entry, shared: Shared, *, only_reads: bool) -> list[Stake]:
    """Return the stakes of the record's owner and of each co-owner."""
    terms = record.terms
    owners_terms = terms_of(terms.policy, shared.owner.consent, terms.stamp)
    is_other_person = caller.owner is not None and not caller.owns(shared.id, terms)
    if is_other_person and not (only_reads and callers_party(caller, record) is not None):
        return [Stake(shared, owners_terms, caller.principal, ages=True)]

    stakes = [_stake(caller, shared, owners_terms, ages=True, has_left=False)]
    for party in shared.parties:
        has_left = party.has_left(_version_of(record), terms.policy)
        partys_terms = party.terms_under(terms)
        if has_left or not _is_deleted_on_erasure(party, terms):
            partys_terms = terms_of(terms.policy, partys_terms.consent.without_block(), partys_terms.stamp)
        stakes.append(_stake(caller, party.subject, partys_terms, ages=False, has_left=has_left))
    return stakes


def callers_party(caller: Caller, record: Record | Entry) -> Party | None:
    """Return the co-owner who the caller is or acts for, if that lets them read the record."""
    subject = record.subject
    if caller.owner is None or not isinstance(subject, Shared):
        return None
    terms = record.terms
    for party in subject.current_parties(_version_of(record), terms.policy):
        if caller.owns(party.subject.id, terms) and not party.co_owner.is_added:
            return party
    return None


def _stake(caller: Caller, subject: Subject, terms: Terms, *, ages: bool, has_left: bool) -> Stake:
    if caller.owner is None:
        return Stake(subject, terms, caller.principal, ages=ages, is_logged=not has_left)
    if not (has_left or caller.owns(subject.id, terms)):
        terms = terms.for_another_of_its_people()
    return Stake(subject, terms, subject.id, ages=ages, is_logged=not has_left)


def _is_deleted_on_erasure(party: Party, terms: Terms) -> bool:
    rule = None if terms.policy is None else terms.policy.co_owners
    return rule is not None and not rule.deleting.isdisjoint(party.co_owner.named)


def _version_of(record: Record | Entry) -> int:
    """Return the version that erasures are compared with. A `Record`'s subject already says who has left."""
    return record.version if isinstance(record, Entry) else NEVER
