"""One record's metadata: as it is, as the condition of a query, and as the cause of a decision."""

from __future__ import annotations

from typing import Any

from gdpruler.commands.spec import READ, WRITE
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import MISSING, READ_METADATA, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.recorder import INTEGRITY, Recorder
from gdpruler.policy import rules
from gdpruler.policy.explaining import describe_decision, describe_terms
from gdpruler.policy.filters import EXPIRY, OWNER, Filter
from gdpruler.policy.names import check_all, check_purpose
from gdpruler.policy.query import Query
from gdpruler.storage.records.sealing import damaged
from gdpruler.storage.working_set import Record


class Inspector:
    def __init__(self, authorizer: Authorizer, recorder: Recorder) -> None:
        self._authorizer = authorizer
        self._recorder = recorder

    def metadata(self, transaction: Transaction, session: Session, key: bytes) -> dict[str, Any] | None:
        caller, now = session.caller, transaction.now
        record = transaction.record(caller, session.db, key)
        if not record.exists:
            self._authorizer.require(caller, "meta", READ_METADATA | MISSING, record, record.digest, now)
            return None
        self._inspect(transaction, caller, "meta", record)
        return _describe(record, now) | {"type": record.kind.name.lower()}

    def explain(
        self, transaction: Transaction, session: Session, key: bytes, entity: str, purposes: list[str]
    ) -> dict[str, Any]:
        """For a key that does not exist, what would hold if it were written now."""
        caller, now, decide = session.caller, transaction.now, self._authorizer.decide
        record = transaction.record(caller, session.db, key)
        self._inspect(transaction, caller, "explain", record)
        identity = caller.directory.by_name.get(entity)
        if identity is None:
            raise CommandError("no entity has that name")
        asker = caller.directory.caller(identity, check_all(check_purpose, purposes) or None, None)
        return {
            **describe_decision(decide(asker, READ, record, now)),
            "entity": entity,
            "purposes": sorted(asker.requester.declared),
            "exists": record.exists,
            "write": describe_decision(decide(asker, WRITE, record, now)),
            "metadata": _describe(record, now),
            "sources": record.terms.sources() | {"expires": _expiry_source(record, now)},
        }

    def holds(
        self, transaction: Transaction, session: Session, query: Query, conditions: list[Filter]
    ) -> bool:
        """Conditions tell something of the metadata, so where that is not allowed they are not looked at."""
        caller, now, operation = session.caller, transaction.now, query.operation
        self._authorizer.permit(caller, rules.READ if operation == "get" else rules.UPDATE, operation)
        record = transaction.record(caller, session.db, query.key or b"")
        decision = self._authorizer.decide(caller, READ_METADATA, record, now)
        if not decision.allowed:
            if operation == "get":
                return True  # the read itself is then denied, or misses
            raise self._recorder.refuse(caller, operation, decision.reason, decision.denial().message)
        if all(_accepts(wanted, record, now) for wanted in conditions):
            return True
        self._authorizer.require(caller, "meta", READ_METADATA, record, record.digest, now)
        transaction.commands += 1
        return False

    def _inspect(self, transaction: Transaction, caller: Caller, operation: str, record: Record) -> None:
        self._authorizer.require(caller, operation, READ_METADATA, record, record.digest, transaction.now)
        if record.is_damaged:
            self._recorder.note_record(caller, operation, INTEGRITY, record, record.digest)
            raise damaged()
        transaction.commands += 1


def _accepts(wanted: Filter, record: Record, now: int) -> bool:
    if wanted.field == OWNER:
        return wanted.accepts_owner(record.subject.id)
    if wanted.field == EXPIRY:
        return wanted.accepts_deadline(record.deadline(now), now)
    return wanted.accepts_terms(record.terms)


def _describe(record: Record, now: int) -> dict[str, Any]:
    return describe_terms(record.subject.id, record.terms, record.deadline(now))


def _expiry_source(record: Record, now: int) -> str:
    written = record.written or now
    by_policy, by_owner = record.terms.retentions(written)
    ends = {
        record.expires_at * 1000: "ttl",
        record.pinned: "pin",
        written + by_owner * 1000: "owner",
        written + by_policy * 1000: "policy",
    }
    return ends.get(record.deadline(now), "default")
