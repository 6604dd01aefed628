"""What a rule can ask about the caller `K` and the record `k`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Final, NamedTuple

from gdpruler.policy.terms import Terms

# A data owner's id is bytes and an entity's name is text, so the two are never equal.
Principal = bytes | str

OWNER: Final = "owner"
CONTROLLER: Final = "controller"
PROCESSOR: Final = "processor"
REGULATOR: Final = "regulator"
OFFICER: Final = "officer"


@dataclass(frozen=True, eq=False)
class Requester:
    """All that a decision needs of a caller, but for which owner they are or act for."""

    role: str
    entity: str = ""
    registered: frozenset[str] = frozenset()
    declared: frozenset[str] = frozenset()
    acting: bool = False
    importing: bool = False
    collects: frozenset[str] = frozenset()  # the purposes for which it may record anyone's consent
    named: frozenset[str] = frozenset()  # the purposes that its change of consent names


@lru_cache(maxsize=1024)
def naming(requester: Requester, purposes: frozenset[str]) -> Requester:
    """Return the requester of a change of consent to these purposes. Equal ones are mostly one object."""
    return replace(requester, named=purposes)


class Facts(NamedTuple):
    requester: Requester
    caller: Principal
    owner: Principal
    terms: Terms
    now: int
    deadline: int


class Fact(NamedTuple):
    type: str  # purposes, names, principal, instant or flag
    read: Callable[[Facts], Any]
    # It can differ between two requests that share a cached decision.
    volatile: bool = False


def _one(name: str | None) -> frozenset[str]:
    return frozenset([name] if name else [])


FACTS: dict[str, Fact] = {
    "time": Fact("instant", lambda f: f.now, volatile=True),
    "K": Fact("principal", lambda f: frozenset([f.caller]), volatile=True),
    "sessionKey(K)": Fact("principal", lambda f: frozenset([f.caller]), volatile=True),
    "objOwnIs(K)": Fact("principal", lambda f: frozenset([f.caller]), volatile=True),
    "role(K)": Fact("names", lambda f: _one(OWNER if f.requester.acting else f.requester.role)),
    "entity(K)": Fact("names", lambda f: _one(f.requester.entity)),
    "acting(K)": Fact("flag", lambda f: f.requester.acting),
    "importing(K)": Fact("flag", lambda f: f.requester.importing),
    "declares(K)": Fact("flag", lambda f: f.requester.role in (CONTROLLER, PROCESSOR)),
    "objPurIs(K)": Fact("purposes", lambda f: f.requester.declared),
    "registered(K)": Fact("purposes", lambda f: f.requester.registered),
    "collects(K)": Fact("purposes", lambda f: f.requester.collects),
    "changes(K)": Fact("purposes", lambda f: f.requester.named),
    "changesByName(K)": Fact("names", lambda f: f.requester.named),
    "objOwnIs(k)": Fact("principal", lambda f: frozenset([f.owner]), volatile=True),
    "objExpIs(k)": Fact("instant", lambda f: f.deadline, volatile=True),
    "objPurIs(k)": Fact("purposes", lambda f: f.terms.purposes),
    "objObjIs(k)": Fact("purposes", lambda f: f.terms.objections),
    "objShareIs(k)": Fact("names", lambda f: f.terms.share),
    "objOrigIs(k)": Fact("names", lambda f: _one(f.terms.origin)),
    "writers(k)": Fact("names", lambda f: f.terms.policy.writers if f.terms.policy else frozenset()),
    "legalBasis(k)": Fact("names", lambda f: _one(f.terms.policy.legal_basis if f.terms.policy else None)),
    "consentRequired(k)": Fact("purposes", lambda f: f.terms.consent_required),
    "consented(k)": Fact("purposes", lambda f: f.terms.consent.consented),
    "withdrawn(k)": Fact("purposes", lambda f: f.terms.consent.withdrawn),
    "unlisted(k)": Fact("purposes", lambda f: f.terms.consent.unlisted),
    "firmObjections(k)": Fact("names", lambda f: f.terms.consent.firm_objections),
    "governed(k)": Fact("flag", lambda f: f.terms.policy is not None),
    "restricted(k)": Fact("flag", lambda f: f.terms.consent.restricted),
    "restrictedForAnother(k)": Fact("flag", lambda f: f.terms.consent.restricted_for_another),
    "contested(k)": Fact("flag", lambda f: f.terms.consent.contested),
    "erased(k)": Fact("flag", lambda f: f.terms.consent.was_erased),
    "blocked(k)": Fact("flag", lambda f: f.now < f.terms.consent.blocked_until),
    "held(k)": Fact("flag", lambda f: f.terms.hold is not None),
    "spared(k)": Fact("flag", lambda f: f.terms.stamp.spared is not None),
    "holdPurposes(k)": Fact("purposes", lambda f: frozenset(f.terms.hold.purposes if f.terms.hold else ())),
    "holdShare(k)": Fact("names", lambda f: f.terms.share_under_hold),
    "monitor(k)": Fact("flag", lambda f: f.terms.monitor),
    "encryption(k)": Fact("flag", lambda f: f.terms.encryption),
}
