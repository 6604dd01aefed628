"""The one caller of the rules. Every way in asks it, so the same question gets the same answer."""

from __future__ import annotations

from functools import cache

from gdpruler.audit.entries import Context
from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.errors import Denied, Unavailable
from gdpruler.monitor.callers import CACHED, Caller
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.policy import rules
from gdpruler.policy.decider import Decider
from gdpruler.policy.decision import Decision
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.primary import Index
from gdpruler.storage.record import Record

# Further rights, beside those of commands.
READ_METADATA, UPDATE_METADATA, WIDEN_METADATA = 8, 16, 32
# The record is new, so nothing is disclosed. The key is missing, so only the caller can be at fault.
CREATED, MISSING = 64, 128
OVERWRITE, READ_OWN_ITEMS = 256, 512
CALLERS_FAULTS = ("role", "purpose_not_registered")
NOT_OWNER = Decision(False, "not_owner")

_NAMED = {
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
    rights |= OVERWRITE if rights & (WRITE | CREATED | MISSING) == WRITE else 0
    return [name for right, name in _NAMED.items() if rights & right]


class Authorizer:
    def __init__(self, profile: str, index: Index, recorder: Recorder) -> None:
        self._index = index
        self._recorder = recorder
        self.use_profile(profile)

    def use_profile(self, profile: str) -> None:
        self._decider = Decider(profile)

    def decide(self, caller: Caller, rights: int, record: Record | Entry, now: int) -> Decision:
        """The first denial in the order of reasons, else what Audit mode waived. It logs nothing."""
        terms, outcome, is_reusable = record.terms, ALLOWED, True
        deadline = record.deadline(now) if terms.policy and terms.policy.rules else 0
        owner, requester = record.subject.id, caller.requester_under(terms.policy)
        principal = owner if caller.owns(owner, terms) else caller.principal
        for permission in _permissions(rights):
            asked = terms
            if terms.hold and permission == rules.READ and terms.owner_retention(0):
                asked, is_reusable = terms.at(record.written or now, now), False
            decision = self._decider.decide(permission, requester, principal, owner, asked, now, deadline)
            is_reusable &= decision.reusable
            if decision.reason and (not outcome.reason or decision.rank < outcome.rank):
                outcome = decision
        return outcome if is_reusable else outcome._replace(reusable=False)

    def require(
        self, caller: Caller, operation: str, rights: int, record: Record | Entry, digest: bytes, now: int
    ) -> None:
        """Decides, logs, and raises `Denied`."""
        subject = record.subject
        question = (record.terms, operation, rights, record.db, caller.spellings.get(subject.id))
        try:
            context = caller.grants[question]
        except KeyError:
            context = self._grant(question, caller, operation, rights, record, digest, now)
        if context is not None:
            self._recorder.add_access(now, context, digest, subject.pseudonym)

    def require_each(
        self, caller: Caller, operation: str, rights: int, record: Record, now: int, times: int
    ) -> bool:
        """For so many equal requests, each of which is logged. Whether they are allowed."""
        mark = self._recorder.mark()
        try:
            self.require(caller, operation, rights, record, record.digest, now)
        except (Denied, Unavailable):
            return False
        finally:
            if times > 1:
                self._recorder.repeat(mark, times - 1)
        return True

    def allows(self, caller: Caller, operation: str, rights: int, record: Record, now: int) -> bool:
        """What `require` would say. It logs nothing."""
        question = (record.terms, operation, rights, record.db, caller.spellings.get(record.subject.id))
        return question in caller.grants or self.decide(caller, rights, record, now).allowed

    def deny(
        self,
        caller: Caller,
        operation: str,
        decision: Decision,
        record: Record | Entry,
        digest: bytes,
        message: str = "",
    ) -> Denied:
        self._recorder.note_record(caller, operation, decision, record, digest)
        return Denied(decision.reason, message) if message else decision.denial()

    def permit(self, caller: Caller, permission: str, operation: str, owner: bytes | None = None) -> None:
        """Decides on an owner's data as a whole, or with no owner on what follows from the caller alone."""
        subject = self._index.subject(caller.principal if owner is None else owner)
        terms, now = terms_of(None, subject.consent), self._recorder.clock.now()
        decision = self._decider.decide(
            permission, caller.requester, caller.principal, subject.id, terms, now
        )
        if not decision.allowed and (owner is not None or decision.reason in CALLERS_FAULTS):
            raise self._recorder.refuse(caller, operation, decision.reason, decision.denial().message, owner)

    def permit_overseer(self, caller: Caller, operation: str) -> None:
        """A view of the whole store is for controllers, privacy officers and regulators."""
        if caller.owner is not None:
            self.permit(caller, rules.ADMINISTER, operation)
        self.permit(caller, rules.READ_LOG, operation)

    def _grant(
        self,
        question: tuple[object, ...],
        caller: Caller,
        operation: str,
        rights: int,
        record: Record | Entry,
        digest: bytes,
        now: int,
    ) -> Context | None:
        """The context of the entry that is still to be logged, if any is."""
        decision, terms, context = self.decide(caller, rights, record, now), record.terms, None
        reads = rights & (READ | CREATED) == READ
        if rights & MISSING:
            if decision.reason in CALLERS_FAULTS:
                raise self.deny(caller, operation, decision, record, digest)
        elif not decision.allowed:
            raise self.deny(caller, operation, decision, record, digest)
        elif decision.reason:
            self._recorder.require_room()
            self._recorder.note_record(caller, operation, decision, record, digest, reads=reads)
            return None
        elif terms.monitor or caller.details:
            context = caller.context(operation, ALLOWED, terms.policy, record.db, reads)
        if decision.reusable:
            if len(caller.grants) >= CACHED:
                caller.grants.clear()
            caller.grants[question] = context
        return context
