"""What the rules said about one request."""

from typing import NamedTuple

from gdpruler.errors import Denied
from gdpruler.policy.rules import REASONS

ORDER = {reason: place for place, reason in enumerate(REASONS)}


class Decision(NamedTuple):
    allowed: bool = True
    reason: str = ""  # with `allowed`, what Audit mode waived
    rule: str = ""
    reusable: bool = True

    @property
    def rank(self) -> tuple[bool, int]:
        """Of several decisions with a reason, the least is the one to report."""
        return self.allowed, ORDER[self.reason]

    def denial(self) -> Denied:
        return Denied(self.reason, REASONS[self.reason])


def first_denial(decisions: list[Decision]) -> Decision:
    """Of several on one request, the one to report."""
    return min((each for each in decisions if each.reason), key=lambda each: each.rank, default=Decision())
