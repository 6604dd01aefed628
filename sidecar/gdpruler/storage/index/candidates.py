"""Chooses the records that a bulk query must look at, by whichever index leaves the fewest.

The result is always a superset of what matches, and the caller filters it. So an index is used only
while it is known to be complete: after some changes, the background scan must run first.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain

from gdpruler.policy.filters import EXPIRY, OWNER, Filter
from gdpruler.policy.purposes import covers
from gdpruler.storage.index.entries import Bag, Entry, Subject
from gdpruler.storage.index.primary import Index


def candidates(index: Index, db: int, prefix: bytes, filters: Sequence[Filter], now: int) -> Iterable[Entry]:
    """Return entries that include every record of the database with the prefix that passes the filters."""
    choices: list[list[Bag]] = []
    for wanted in filters:
        choices += _choices_for(index, wanted, now)
    if not choices:
        return index.walk(db, prefix)
    best = min(choices, key=_size)
    if _size(best) > index.count_with_prefix(db, prefix):
        return index.walk(db, prefix)
    # The members are taken now, so that a record that this very operation moves is not met twice.
    members = chain.from_iterable([bag.members() for bag in best])
    # A record is in only one bag of each kind, so only bags of several kinds can repeat it.
    if len({type(bag) for bag in best}) == 1:
        return members
    return dict.fromkeys(members)


def _choices_for(index: Index, wanted: Filter, now: int) -> list[list[Bag]]:
    """Return lists of bags, each of which contains every record that passes the filter."""
    if wanted.field == OWNER:
        return _by_owner(index, wanted)
    if index.needs_scan:
        return []
    if wanted.field == EXPIRY:
        return _by_expiry(index, wanted, now)
    if wanted.field in index.inverted.fields and wanted.is_plain:
        return _by_terms(index, wanted)
    return []


def _by_owner(index: Index, wanted: Filter) -> list[list[Bag]]:
    if not (wanted.is_plain and index.owners.is_indexed):
        return []
    subjects: dict[Bag, None] = {}
    for owner in wanted.owners():
        for subject in index.owners.subjects_of(index.owners.pseudonym(owner)):
            subjects[subject] = None
    return [list(subjects)]


def _by_expiry(index: Index, wanted: Filter, now: int) -> list[list[Bag]]:
    is_upper_bound = wanted.relation in ("le", "lt") and not wanted.negated and not wanted.value.is_never
    if not is_upper_bound or index.expiry is None or index.owners_to_scan:
        return []
    return [list(index.expiry.until(wanted.value.instant(now)))]


def _by_terms(index: Index, wanted: Filter) -> list[list[Bag]]:
    postings = [index.inverted.groups(wanted.field, value) for value in wanted.value]
    if wanted.field in ("purposes", "share"):
        # A record must have every value, so the groups of any one value will do.
        return [list(groups) for groups in postings]
    if not (postings and index.owners.is_indexed):
        return []
    # An owner's consent can add an objection or an origin that the record's group does not have.
    bags: set[Bag] = set()
    for groups in postings:
        bags.update(groups)
    subjects = {subject for subject in index.owners.with_consent() if _consent_adds(subject, wanted)}
    return [[*bags, *subjects]]


def _consent_adds(subject: Subject, wanted: Filter) -> bool:
    # The consent for ids with a format includes all of the other.
    consent = subject.consent.formatted or subject.consent
    if wanted.field == "origin":
        return consent.declared.origin in wanted.value
    return any(covers(consent.objections, purpose) for purpose in wanted.value)


def _size(bags: list[Bag]) -> int:
    return sum(bag.size for bag in bags)
