"""The further people whom a record is about, and the part of a DataPolicy that names them.

What a co-owner's erasure does depends on the source that named them, as that source was set at the time. So a
record keeps a *mark* of each such source, and the erasure's ledger entry lists the marks that said Delete. A
source that is added or edited later has a mark that no earlier entry lists, and so counts as Keep.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from hashlib import blake2b
from typing import Final, NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.policy.sources import Contents, IdSource
from gdpruler.resources.sources import CoOwnerSource

Marks = tuple[int, ...]
_MARK_BYTES: Final = 6


class CoOwner(NamedTuple):
    """One of a record's further people."""

    id: bytes
    stored: Marks  # the sources that named them when the record was written
    named: Marks  # the sources in force that name them
    # They were erased, and the record was kept for the others. Only their refusals still count.
    has_left: bool = False

    @property
    def is_added(self) -> bool:
        """Whether only a changed manifest names them. They cannot read the record until the grace ends."""
        return not self.stored

    @property
    def is_dropped(self) -> bool:
        """Whether a changed manifest no longer names them. Their refusals hold until the grace ends."""
        return not self.named

    def is_deleted_by(self, marks: frozenset[int]) -> bool:
        return not (marks.isdisjoint(self.stored) and marks.isdisjoint(self.named))


CoOwners = tuple[CoOwner, ...]
# The people whom a value names, each with the marks of the sources that do.
NamedPeople = dict[bytes, Marks]


class CoOwnerRule:
    """A DataPolicy's `coOwners`. It is compared by identity, as its DataPolicy is."""

    def __init__(self, policy: str, specs: Sequence[CoOwnerSource], *, is_held: bool) -> None:
        self.sources = [IdSource.of(spec) for spec in specs]
        self._marks = [_mark(policy, source) for source in self.sources]
        # The marks of the sources whose people's erasure deletes the record.
        self.deleting = frozenset(
            mark
            for mark, spec in zip(self._marks, specs, strict=True)
            if spec.on_erasure == "Delete" and not is_held
        )

    def as_stored(self) -> list[object]:
        """Return the form that the ledger records, which it compares to notice a change."""
        return list(self._marks)

    def named_in(self, contents: Contents, owner: bytes | str) -> NamedPeople:
        """Return everyone but the owner whom a value names, however many they are."""
        named: NamedPeople = {}
        for source, mark in zip(self.sources, self._marks, strict=True):
            for person in source.all_ids(contents):
                if person != owner:
                    named[person] = (*named.get(person, ()), mark)
        return named


def _mark(policy: str, source: IdSource) -> int:
    described = json.dumps([policy, source.as_stored()], sort_keys=True).encode()
    return int.from_bytes(blake2b(described, digest_size=_MARK_BYTES).digest())


def after_write(before: CoOwners, named: NamedPeople) -> CoOwners:
    """Return a record's co-owners after a write whose value names these people.

    A write ends no grace, and brings back nobody who has left and whom the value has named all along.
    It raises `CommandError` past the limit, which does not bind what was stored before the rule came.
    """
    if len(named) > limits.CO_OWNERS:
        raise CommandError(f"a record names at most {limits.CO_OWNERS} co-owners")
    earlier = {person.id: person for person in before}
    after = [person for person in before if person.is_dropped and person.id not in named]
    for id_, marks in named.items():
        person = earlier.get(id_)
        if person is None:
            after.append(CoOwner(id_, marks, marks))
        else:
            after.append(CoOwner(id_, () if person.is_added else marks, marks, person.has_left))
    return tuple(sorted(after))


def as_stored(co_owners: CoOwners) -> CoOwners:
    """Return the co-owners as the sealed record has them, whatever the manifests say now."""
    kept = [person for person in co_owners if person.stored or person.has_left]
    return tuple(person._replace(named=person.stored) for person in kept)


def under_new_rule(stored: CoOwners, named: NamedPeople) -> CoOwners:
    """Return a stored record's co-owners, given whom the rule in force finds in its value."""
    known = {person.id for person in stored}
    added = [CoOwner(id_, (), marks) for id_, marks in named.items() if id_ not in known]
    kept = [person._replace(named=named.get(person.id, ())) for person in stored]
    return tuple(sorted(kept + added))


def after_grace(co_owners: CoOwners) -> CoOwners:
    return tuple(person._replace(stored=person.named) for person in co_owners if person.named)
