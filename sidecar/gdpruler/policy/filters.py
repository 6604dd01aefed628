"""The metadata filters of a query."""

from typing import Any, NamedTuple

from gdpruler.policy.expressions import RELATIONS, compare_purposes
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.spelling import canonical_id
from gdpruler.policy.terms import Terms

# These differ from record to record. Every other field is the same for all records with the same terms.
OWNER = "owner"
EXPIRY = "expiry"
TIME = "time"


class Filter(NamedTuple):
    field: str
    value: Any  # a frozenset, a Time or a bool, by field
    relation: str | None = None  # None: the predicate stands alone
    negated: bool = False

    @property
    def is_plain(self) -> bool:
        return self.relation is None and not self.negated

    def owners(self) -> set[bytes]:
        """Return each id that the filter names, and its canonical form."""
        return {*self.value, *map(canonical_id, self.value)}

    def accepts_owner(self, owner: bytes | str, terms: Terms) -> bool:
        is_named = owner in self.value or (terms.has_id_format and owner in self.owners())
        return is_named != self.negated

    def accepts_deadline(self, deadline: int, now: int) -> bool:
        return RELATIONS[self.relation or "eq"](deadline, self.value.instant(now)) != self.negated

    def accepts_terms(self, terms: Terms) -> bool:
        return self._is_true_of(terms) != self.negated

    def _is_true_of(self, terms: Terms) -> bool:
        found = getattr(terms, self.field)
        if self.field in ("monitor", "encryption"):
            return bool(found == self.value)
        if self.field == "origin":
            return found in self.value
        if self.field == "share":
            return RELATIONS[self.relation or "ge"](found, self.value)
        if self.relation is not None:
            return compare_purposes(self.relation, found, self.value)
        if self.field == "purposes":
            return all(map(terms.allows, self.value))
        return covers_all(found, self.value)
