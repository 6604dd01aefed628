"""One record's metadata: as it is, as the condition of a query, and as the cause of a decision."""

from __future__ import annotations

from typing import Any

from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.tagged import Row
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import CREATED, MISSING, READ_METADATA, READ_OWN_ITEMS, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.items.gate import ItemRequest
from gdpruler.monitor.execution.metadata import describe_metadata, terms_shown_to
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.recorder import INTEGRITY, Recorder
from gdpruler.policy import rules
from gdpruler.policy.decision import first_denial
from gdpruler.policy.explaining import describe_decision
from gdpruler.policy.filters import EXPIRY, OWNER, Filter
from gdpruler.policy.names import check_all, check_purpose
from gdpruler.policy.query import Query
from gdpruler.policy.retention import NEVER
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import pack_tag
from gdpruler.storage.record import Record
from gdpruler.storage.records.sealing import damaged
from gdpruler.storage.store import Store


class Inspector:
    def __init__(self, authorizer: Authorizer, recorder: Recorder, store: Store) -> None:
        self._store = store
        self._authorizer = authorizer
        self._recorder = recorder

    def metadata(self, transaction: Transaction, session: Session, key: bytes) -> dict[str, Any] | None:
        """Return a key's metadata, or None if the key is missing."""
        caller = session.caller
        now = transaction.now
        record = transaction.record(caller, session.db, key)
        if not record.exists:
            self._authorizer.require(caller, "meta", READ_METADATA | MISSING, record, record.digest, now)
            return None
        self._inspect(transaction, caller, "meta", record)
        return describe_metadata(self._store, caller, record, now) | {"type": record.kind.name.lower()}

    def explain(
        self,
        transaction: Transaction,
        session: Session,
        key: bytes,
        entity: str,
        purposes: list[str],
        item: list[bytes] | None = None,
    ) -> dict[str, Any]:
        """Return what another entity may do with a key or an item, and why.

        For one that does not exist, it says what would apply if it were written now.
        """
        caller = session.caller
        now = transaction.now
        record = transaction.record(caller, session.db, key)
        self._inspect(transaction, caller, "explain", record)
        identity = caller.directory.by_name.get(entity)
        if identity is None:
            raise CommandError("no entity has that name")
        asker = caller.directory.caller(identity, check_all(check_purpose, purposes) or None, None)
        shown: Record | Entry = record
        exists = record.exists
        read = READ_OWN_ITEMS if asker.owner and record.lists_owners else READ
        if item:
            shown, exists = self._item(transaction, record, item)
            self._authorizer.require(caller, "explain", READ_METADATA, shown, record.digest, now)

        def decide(on_key: int, on_item: int) -> dict[str, Any]:
            created = 0 if record.exists else CREATED
            decisions = [self._authorizer.decide(asker, on_key | created, record, now)]
            if shown is not record and shown.subject is not record.subject:
                assert isinstance(shown, Entry)
                request = ItemRequest(self._store, self._authorizer, asker, "explain", now, None)
                decisions.append(request.decide(on_item | created, record, shown))
            return describe_decision(first_denial(decisions))

        return {
            **decide(read, READ),
            "entity": entity,
            "purposes": sorted(asker.requester_under(record.terms.policy).declared),
            "exists": exists,
            "write": decide(WRITE, WRITE),
            "delete": decide(DELETE, DELETE),
            "metadata": describe_metadata(self._store, caller, shown, now),
            "sources": terms_shown_to(self._store, caller, shown).sources()
            | {"expires": _expiry_source(shown, now)},
        }

    def meets(
        self, transaction: Transaction, session: Session, query: Query, conditions: list[Filter]
    ) -> bool:
        """Return whether the query's record meets the conditions.

        The outcome tells something of the metadata, so they are looked at only if the caller may read that.
        """
        caller = session.caller
        now = transaction.now
        operation = query.operation
        self._authorizer.permit(caller, rules.READ if operation == "get" else rules.UPDATE, operation)
        record = transaction.record(caller, session.db, query.key or b"")
        decision = self._authorizer.decide(caller, READ_METADATA, record, now)
        if not decision.allowed:
            if operation == "get":
                return True  # the read itself is then denied, or misses
            raise self._recorder.refuse(caller, operation, decision.reason, decision.denial().message)
        if all(_accepts(self._store, caller, wanted, record, now) for wanted in conditions):
            return True
        self._authorizer.require(caller, "meta", READ_METADATA, record, record.digest, now)
        transaction.count_allowed_command()
        return False

    def _item(self, transaction: Transaction, record: Record, item: list[bytes]) -> tuple[Entry, bool]:
        """Return a member or field and whether it is stored. One that is not is as if written now."""
        policy = record.terms.policy
        if len(item) > 2 or policy is None or policy.items is None:
            raise CommandError("ITEM takes a name and perhaps a value, for a key whose DataPolicy has items")
        name = item[0]
        value = item[-1]
        has_named_items = record.exists and record.kind in (Kind.HASH, Kind.SET, Kind.ZSET)
        row = transaction.tagged_value(record).get(name) if has_named_items and len(item) == 1 else None
        if row is not None:
            stored = self._store.items.entry(record, row, True)
            if stored.is_live(stored.terms, transaction.now):
                return stored, True
        owner = policy.item_owner.in_example(item) if policy.item_owner else None
        version, written = self._store.clock.stamp()
        tag = pack_tag(version, written, policy.items.retention, owner)
        return self._store.items.entry(record, Row(0, name, value, tag), False), False

    def _inspect(self, transaction: Transaction, caller: Caller, operation: str, record: Record) -> None:
        self._authorizer.require(caller, operation, READ_METADATA, record, record.digest, transaction.now)
        if record.is_damaged:
            self._recorder.note_record(caller, operation, INTEGRITY, record, record.digest)
            raise damaged()
        transaction.count_allowed_command()


def _accepts(store: Store, caller: Caller, wanted: Filter, record: Record, now: int) -> bool:
    if wanted.field == OWNER:
        return wanted.accepts_owner(record.subject.id, record.terms)
    if wanted.field == EXPIRY:
        return wanted.accepts_deadline(record.deadline(now), now)
    return wanted.accepts_terms(terms_shown_to(store, caller, record))


def _expiry_source(record: Record | Entry, now: int) -> str:
    """Return which of the limits on a record's life comes first."""
    written = record.written or now
    by_policy, by_owner = record.terms.retentions(written)
    ends = {
        record.expires_at * 1000: "ttl",
        record.pinned: "pin",
        written + by_owner * 1000: "owner",
        written + by_policy * 1000: "policy",
    }
    deadline = record.deadline(now)
    # Only `maxAge` gives an end that is none of those.
    return ends.get(deadline, "default" if deadline == NEVER else "policy")
