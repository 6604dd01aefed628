"""The one caller of the rules. Every way in asks it, so the same question gets the same answer.

A plain "allow" is remembered on the caller, under all that it depends on: the record's terms, the operation,
the rights, the database, and whether the record is the caller's own. Terms never change, so new consent or a
new DataPolicy is a new question. A denial, and an answer that depends on the time, are never remembered.
That includes one which rests on a grant with a lifetime.
Nor is an answer on data about several people, for which the rules are asked once for each of their `stakes`.
"""

from __future__ import annotations

from functools import cache
from typing import Final

from gdpruler.audit.entries import Context
from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.errors import Denied, Unavailable
from gdpruler.monitor.callers import CACHED, Caller
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.monitor.stakes import Stake, stakes_in
from gdpruler.policy import rules
from gdpruler.policy.consent import NONE, Consent
from gdpruler.policy.decider import Decider
from gdpruler.policy.decision import Decision, first_denial
from gdpruler.policy.facts import Principal, Requester, naming
from gdpruler.policy.purposes import common
from gdpruler.policy.retention import NEVER
from gdpruler.policy.terms import Terms, terms_of
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.shared import Shared
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.record import Record

# Further rights, as bits beside those of commands.
READ_METADATA: Final = 8
UPDATE_METADATA: Final = 16
WIDEN_METADATA: Final = 32
OVERWRITE: Final = 256
READ_OWN_ITEMS: Final = 512
# Two circumstances, which are asked about together with the rights.
CREATED: Final = 64  # the record is new, so nothing is disclosed
MISSING: Final = 128  # the key is missing, so only the caller can be at fault

CALLERS_FAULTS: Final = ("role", "purpose_not_registered")
NOT_OWNER: Final = Decision(False, "not_owner")

_PERMISSION_OF_RIGHT: Final = {
    READ: rules.READ,
    WRITE: rules.UPDATE,
    DELETE: rules.DELETE,
    READ_METADATA: rules.READ_METADATA,
    UPDATE_METADATA: rules.UPDATE_METADATA,
    WIDEN_METADATA: rules.WIDEN_METADATA,
    OVERWRITE: rules.OVERWRITE,
    READ_OWN_ITEMS: rules.READ_OWN_ITEMS,
}


@cache
def _permissions(rights: int) -> list[str]:
    """Return the rules' names for these rights. Writing a record that exists also overwrites it."""
    if rights & WRITE and not rights & (CREATED | MISSING):
        rights |= OVERWRITE
    return [permission for right, permission in _PERMISSION_OF_RIGHT.items() if rights & right]


def _only_reads(rights: int) -> bool:
    return not rights & ~(READ | READ_METADATA)


def _may_rest_on_grants(requester: Requester, terms: Terms) -> bool:
    """Return whether a decision can depend on the grants for the DataPolicy's consentRequired purposes."""
    has_own_rules = terms.policy is not None and bool(terms.policy.rules)
    return has_own_rules or bool(common(requester.declared, terms.consent_required))


class Authorizer:
    def __init__(self, profile: str, catalog: Catalog, ledger: LedgerState, recorder: Recorder) -> None:
        self._catalog = catalog
        self._ledger = ledger
        self._next_expiry = NEVER  # of the grants that decisions have rested on since the last one
        self._expiries = 0
        self._recorder = recorder
        self._decider = Decider(profile)

    def use_profile(self, profile: str) -> None:
        self._decider = Decider(profile)

    def count_expiries(self, now: int) -> int:
        """Return a number that rises when a grant expires on which a decision has rested."""
        if self._next_expiry <= now:
            self._next_expiry = NEVER
            self._expiries += 1
        return self._expiries

    # Requests on one record or item.

    def require(
        self, caller: Caller, operation: str, rights: int, record: Record | Entry, digest: bytes, now: int
    ) -> None:
        """Decide a request and log it. Raise `Denied` unless it is allowed."""
        subject = record.subject
        question: tuple[object, ...] = (
            record.terms,
            operation,
            rights,
            record.db,
            caller.spellings.get(subject.id),
        )
        context = caller.grants.get(question)
        if context is None and question not in caller.grants:
            context = self._decide_anew(question, caller, operation, rights, record, digest, now)
        if context is not None:
            self._recorder.add_access(now, context, digest, subject.pseudonym)

    def require_each(
        self, caller: Caller, operation: str, rights: int, record: Record, now: int, times: int
    ) -> bool:
        """Decide so many equal requests and log each of them. Return whether they are allowed."""
        mark = self._recorder.mark()
        is_allowed = True
        try:
            self.require(caller, operation, rights, record, record.digest, now)
        except (Denied, Unavailable):
            is_allowed = False
        if times > 1:
            self._recorder.repeat(mark, times - 1)
        return is_allowed

    def allows(self, caller: Caller, operation: str, rights: int, record: Record, now: int) -> bool:
        """Return whether `require` would allow the request. This logs nothing."""
        question = (record.terms, operation, rights, record.db, caller.spellings.get(record.subject.id))
        return question in caller.grants or self.decide(caller, rights, record, now).allowed

    def decide(self, caller: Caller, rights: int, record: Record | Entry, now: int) -> Decision:
        """Return the first denial in the order of reasons, or what Audit mode waived. It logs nothing."""
        subject = record.subject
        if isinstance(subject, Shared):
            stakes = stakes_in(caller, record, subject, only_reads=_only_reads(rights))
            return self.decide_stakes(caller, rights, record, stakes, now)
        terms = record.terms
        principal = subject.id if caller.owns(subject.id, terms) else caller.principal
        return self._ask_rules(caller, principal, rights, record, subject, terms, True, now)

    def decide_stakes(
        self, caller: Caller, rights: int, record: Record | Entry, stakes: list[Stake], now: int
    ) -> Decision:
        """Do as `decide`, for each of these people."""
        decision = first_denial([self._decide_stake(caller, rights, record, stake, now) for stake in stakes])
        return decision._replace(reusable=False)

    def require_stakes(
        self,
        caller: Caller,
        operation: str,
        rights: int,
        record: Record | Entry,
        stakes: list[Stake],
        digest: bytes,
        now: int,
    ) -> None:
        """Do as `require`, for each of these people. A denial is logged for those whom it is due to."""
        decisions = [self._decide_stake(caller, rights, record, stake, now) for stake in stakes]
        outcome = first_denial(decisions)
        reads = bool(rights & READ) and not rights & CREATED
        for stake, decision in zip(stakes, decisions, strict=True):
            if outcome.allowed:
                is_monitored = stake.is_logged and (stake.terms.monitor or bool(caller.details))
                if not (is_monitored or decision.reason):
                    continue
                self._recorder.require_room()
            elif decision.allowed:
                continue
            context = caller.context(operation, decision, stake.terms.policy, record.db, reads)
            self._recorder.add(context, digest, stake.subject.pseudonym)
        if not outcome.allowed:
            raise outcome.denial()

    def _decide_stake(
        self, caller: Caller, rights: int, record: Record | Entry, stake: Stake, now: int
    ) -> Decision:
        subject = stake.subject
        return self._ask_rules(caller, stake.principal, rights, record, subject, stake.terms, stake.ages, now)

    def _ask_rules(
        self,
        caller: Caller,
        principal: Principal,
        rights: int,
        record: Record | Entry,
        subject: Subject,
        terms: Terms,
        ages: bool,
        now: int,
    ) -> Decision:
        """Decide for one person's terms. `ages` says that the record is under that person's retention."""
        policy = terms.policy
        requester = caller.requester_under(policy)
        deadline = 0
        if policy is not None and policy.rules:  # only a DataPolicy's own rules can ask for it
            deadline = record.deadline(now)

        outcome = ALLOWED
        is_reusable = True
        if terms.ageing_grants and _may_rest_on_grants(requester, terms):
            terms = self._without_expired_grants(terms, subject, now)
            is_reusable = False
        for permission in _permissions(rights):
            asked = terms
            if ages and terms.hold and permission == rules.READ and terms.owner_retention(0):
                # Once the owner's retention has passed, held data serves the hold's purposes alone.
                asked = terms.at(record.written or now, now)
                is_reusable = False
            decision = self._decider.decide(
                permission, requester, principal, subject.id, asked, now, deadline
            )
            is_reusable = is_reusable and decision.reusable
            if decision.reason and (not outcome.reason or decision.rank < outcome.rank):
                outcome = decision
        return outcome if is_reusable else outcome._replace(reusable=False)

    def _without_expired_grants(self, terms: Terms, subject: Subject, now: int) -> Terms:
        ends = self._ledger.ends_of_grants(terms, subject.pseudonym)
        for end in ends.values():
            if now < end < self._next_expiry:
                self._next_expiry = end
        return terms.as_of(ends, now)

    def note_allowed(self, caller: Caller, operation: str, item: Entry, digest: bytes) -> None:
        """Log an access to an item that the decision on its key has covered."""
        self._recorder.note_record(caller, operation, ALLOWED, item, digest)

    def deny(
        self,
        caller: Caller,
        operation: str,
        decision: Decision,
        record: Record | Entry,
        digest: bytes,
        message: str = "",
    ) -> Denied:
        """Log a denial, and return the error to raise."""
        self._recorder.note_record(caller, operation, decision, record, digest)
        return Denied(decision.reason, message) if message else decision.denial()

    def _decide_anew(
        self,
        question: tuple[object, ...],
        caller: Caller,
        operation: str,
        rights: int,
        record: Record | Entry,
        digest: bytes,
        now: int,
    ) -> Context | None:
        """Ask the rules. Return the context of the log entry that is still to be made, if one is."""
        subject = record.subject
        if isinstance(subject, Shared):
            stakes = stakes_in(caller, record, subject, only_reads=_only_reads(rights))
            self.require_stakes(caller, operation, rights, record, stakes, digest, now)
            return None
        decision = self.decide(caller, rights, record, now)
        reads = bool(rights & READ) and not rights & CREATED
        context: Context | None = None
        if rights & MISSING:
            if decision.reason in CALLERS_FAULTS:
                raise self.deny(caller, operation, decision, record, digest)
        elif not decision.allowed:
            raise self.deny(caller, operation, decision, record, digest)
        elif decision.reason:  # Audit mode has waived a denial, which is logged and counted each time
            self._recorder.require_room()
            self._recorder.note_record(caller, operation, decision, record, digest, reads=reads)
            return None
        elif record.terms.monitor or caller.details:
            context = caller.context(operation, ALLOWED, record.terms.policy, record.db, reads)
        if decision.reusable:
            if len(caller.grants) >= CACHED:
                caller.grants.clear()
            caller.grants[question] = context
        return context

    # Requests on no one record.

    def permit(self, caller: Caller, permission: str, operation: str, owner: bytes | None = None) -> None:
        """Decide on an owner's data as a whole. With no owner, deny only what follows from the caller."""
        subject = self._catalog.subject(caller.principal if owner is None else owner)
        terms = terms_of(None, subject.consent)
        now = self._recorder.clock.now()
        decision = self._decider.decide(
            permission, caller.requester, caller.principal, subject.id, terms, now
        )
        if not decision.allowed and (owner is not None or decision.reason in CALLERS_FAULTS):
            raise self._recorder.refuse(caller, operation, decision.reason, decision.denial().message, owner)

    def decide_on_consent(
        self,
        caller: Caller,
        permission: str,
        owner: Principal,
        consent: Consent,
        purposes: frozenset[str] = NONE,
    ) -> Decision:
        """Decide a request on an owner's consent, which may name purposes. It logs nothing."""
        requester = naming(caller.requester, purposes) if purposes else caller.requester
        terms = terms_of(None, consent)
        now = self._recorder.clock.now()
        return self._decider.decide(permission, requester, caller.principal, owner, terms, now)

    def permit_overseer(self, caller: Caller, operation: str) -> None:
        """Allow a view of the whole store only to controllers, privacy officers and regulators."""
        if caller.owner is not None:
            self.permit(caller, rules.ADMINISTER, operation)
        self.permit(caller, rules.READ_LOG, operation)
