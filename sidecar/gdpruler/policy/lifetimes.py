"""When grants end under a DataPolicy's `consentLifetime`."""

from collections.abc import Iterable

from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.purposes import common, lineage
from gdpruler.policy.retention import NEVER, lifetime

# By purpose, when it was last granted.
GrantTimes = dict[str, int]


def end_of_grant(purpose: str, granted: GrantTimes, policy: Policy) -> int | None:
    """Return when the grant stops counting under the DataPolicy, or None if that asks for no such consent."""
    if not common((purpose,), policy.consent_required):
        return None
    if not policy.consent_lifetime:
        return NEVER
    last_granted = max(granted.get(each, 0) for each in lineage(purpose))
    return min(last_granted + lifetime(policy.consent_lifetime), NEVER)


def ends_of_grant(purpose: str, granted: GrantTimes, policies: Iterable[Policy]) -> list[int]:
    """Return the grant's end under each DataPolicy that asks for it, or else just NEVER."""
    ends = [end_of_grant(purpose, granted, policy) for policy in policies]
    return [end for end in ends if end is not None] or [NEVER]
