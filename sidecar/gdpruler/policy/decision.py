"""What the rules said about one request."""

from typing import NamedTuple

from gdpruler.errors import Denied
from gdpruler.policy.rules import REASONS

ORDER = {reason: place for place, reason in enumerate(REASONS)}


class Decision(NamedTuple):
    allowed: bool = True
    reason: str = ""  # with `allowed`, what Audit mode waived
    rule: str = ""
    reusable: bool = True  # whether it may be cached

    @property
    def rank(self) -> tuple[bool, int]:
        """Orders decisions that have a reason. The least is the one to report."""
        return self.allowed, ORDER[self.reason]

    def denial(self) -> Denied:
        return Denied(self.reason, REASONS[self.reason])


def first_denial(decisions: list[Decision]) -> Decision:
    """Return the one to report of several decisions on one request."""
    with_reason = [decision for decision in decisions if decision.reason]
    return min(with_reason, key=lambda decision: decision.rank, default=Decision())
