"""The indexes by terms and by deadline. Both give a superset, which the caller then filters."""

from __future__ import annotations

from collections.abc import Collection
from typing import Final

from sortedcontainers import SortedList

from gdpruler.policy.purposes import common, lineage
from gdpruler.policy.retention import NEVER
from gdpruler.storage.index.entries import Entry, ExpiryBucket, Group

# For each field of a query, the name of its index in a store's `spec.indexes`.
_INDEX_OF_FIELD: Final = {
    "purposes": "purpose",
    "share": "share",
    "objections": "objection",
    "origin": "origin",
}
# Stands for every value, in a group that neither a pin nor a DataPolicy limits.
_ANY: Final = "*"

# A bucket's width is a power of two microseconds. It is about a 32nd of the time that is left, and at
# least about 130 ms. Records that are already due share buckets of about two minutes.
_SHARE_OF_TIME_LEFT_BITS: Final = 5
_FINEST_WIDTH_BITS: Final = 17
_OVERDUE_WIDTH_BITS: Final = 27


class InvertedIndex:
    """Leads from a purpose, processor, objection or origin to the groups whose pins or policy have it."""

    def __init__(self, enabled: Collection[str]) -> None:
        self.fields = [field for field, index in _INDEX_OF_FIELD.items() if index in enabled]
        self._postings: dict[tuple[str, str], set[Group]] = {}

    def add(self, group: Group) -> None:
        for term in self._terms(group):
            self._postings.setdefault(term, set()).add(group)

    def remove(self, group: Group) -> None:
        for term in self._terms(group):
            groups = self._postings[term]
            groups.discard(group)
            if not groups:
                del self._postings[term]

    def groups(self, field: str, value: str) -> set[Group]:
        """Return the groups that may have the value. A purpose is also covered by those above it."""
        values = [_ANY]
        if field in ("purposes", "objections"):
            values.extend(lineage(value))
        else:
            values.append(value)
        found: set[Group] = set()
        for each in values:
            found.update(self._postings.get((field, each), ()))
        return found

    def _terms(self, group: Group) -> set[tuple[str, str]]:
        return {(field, value) for field in self.fields for value in _values(group, field)}


def _values(group: Group, field: str) -> Collection[str]:
    pins = group.shape.stamp.pins
    policy = group.policy
    if field == "objections":
        return pins.objections or ()
    if field == "origin":
        if pins.origin:
            return [pins.origin]
        return [policy.origin] if policy and policy.origin else []
    pinned = pins.purposes if field == "purposes" else pins.share
    if policy is None:
        return [_ANY] if pinned is None else pinned
    if field == "purposes":
        return policy.purposes if pinned is None else common(pinned, policy.purposes)
    return policy.share if pinned is None else pinned & policy.share


class ExpiryIndex:
    """Files each record no later than its deadline, so a write that only extends the deadline costs nothing.

    Buckets widen with distance. A record whose bucket comes up early is filed again, more finely.
    """

    def __init__(self) -> None:
        self._buckets: dict[int, ExpiryBucket] = {}
        self._instants: SortedList[int] = SortedList()

    def file(self, entry: Entry, deadline: int, now: int) -> None:
        due = entry.due
        if deadline >= NEVER or (due is not None and due.at <= deadline):
            return
        if due is not None:
            self.remove(entry)
        if deadline > now:
            width_bits = (deadline - now).bit_length() - _SHARE_OF_TIME_LEFT_BITS
            if width_bits < _FINEST_WIDTH_BITS:
                width_bits = _FINEST_WIDTH_BITS
        else:
            width_bits = _OVERDUE_WIDTH_BITS
        at = (deadline >> width_bits) << width_bits
        bucket = self._buckets.get(at)
        if bucket is None:
            bucket = ExpiryBucket(at)
            self._buckets[at] = bucket
            self._instants.add(at)
        entry.due = bucket
        bucket.add(entry)

    def remove(self, entry: Entry) -> None:
        bucket = entry.due
        if bucket is None:
            return
        entry.due = None
        bucket.left()
        if not bucket.size:
            del self._buckets[bucket.at]
            self._instants.remove(bucket.at)

    def until(self, instant: int) -> list[ExpiryBucket]:
        """Return the buckets with every record that may expire by the instant, the earliest first."""
        return [self._buckets[at] for at in self._instants.irange(maximum=instant)]
