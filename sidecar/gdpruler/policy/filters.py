"""The metadata filters of a query."""

from typing import Any, NamedTuple

from gdpruler.policy.expressions import RELATIONS, compare_purposes
from gdpruler.policy.purposes import covers_all
from gdpruler.policy.spelling import other_form
from gdpruler.policy.terms import Terms

# These differ from record to record. Every other field is the same for all records with the same terms.
OWNER, EXPIRY, TIME = "owner", "expiry", "time"


class Filter(NamedTuple):
    field: str
    value: Any  # a frozenset, a Time or a bool, by field
    relation: str | None = None  # None: the predicate stands alone
    negated: bool = False

    @property
    def is_plain(self) -> bool:
        return self.relation is None and not self.negated

    def owners(self) -> set[bytes]:
        """Each id that it names, and its canonical form."""
        return {*self.value, *(form[1] for form in map(other_form, self.value) if form)}

    def accepts_owner(self, owner: bytes | str, terms: Terms) -> bool:
        has_format = terms.policy is not None and terms.policy.owner.format
        return (owner in self.value or bool(has_format and owner in self.owners())) != self.negated

    def accepts_deadline(self, deadline: int, now: int) -> bool:
        return RELATIONS[self.relation or "eq"](deadline, self.value.instant(now)) != self.negated

    def accepts_terms(self, terms: Terms) -> bool:
        return self._holds(terms) != self.negated

    def _holds(self, terms: Terms) -> bool:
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
