"""GET and SET of small strings, with no transaction around them.

This only repeats what a transaction would conclude, from decisions cached per group and consent.
Whatever is at all unusual, a denial included, is declined and goes the general way.
"""

from __future__ import annotations

from typing import Any, Protocol

from gdpruler import limits
from gdpruler.audit.entries import Context
from gdpruler.datatypes.keyspace import Kind
from gdpruler.errors import GdprulerError, IntegrityError
from gdpruler.monitor.auth.callers import CACHED, Caller
from gdpruler.monitor.core import CALLERS_FAULTS, INTEGRITY, Core
from gdpruler.policy import rules
from gdpruler.policy.consent import NO_CONSENT
from gdpruler.policy.policies import Policy
from gdpruler.policy.terms import Stamp, Terms
from gdpruler.storage.clock import VERSION_LEAD
from gdpruler.storage.index.entries import Entry, Group, Subject
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.records.metadata import Shape, pack_metadata, value_of
from gdpruler.storage.store import SMALL_VALUE_BYTES, Doubt

# The terms, the log's context if the record is monitored, and the group.
Plan = tuple[Terms, Context | None, Group]


class Client(Protocol):
    """Gets one answer for each request that was taken, in order."""

    def send_value(self, value: bytes | None) -> None: ...

    def send_ok(self) -> None: ...

    def send_error(self, error: GdprulerError) -> None: ...


class HotPath:
    """The caller checks that the monitor is serving, and that the log is writable."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._store = core.store
        self._table = core.table
        self._names = core.table.names
        self._clock = core.clock
        self._sealer = core.store.sealer
        self._log = core.log.add

    def get(self, caller: Caller, db: int, name: bytes, now: int, client: Client) -> bool:
        entry = self._names[db].get(name)
        if entry is None:
            if (
                self._table.damaged
                or len(name) > limits.KEY_BYTES
                or not (caller.may_miss or self._may_miss(caller))
            ):
                return False
            self._store.engine.after(self._missed, client)
            return True
        subject = entry.subject
        if caller.owner is not None and caller.owner != subject.id:
            return False
        plan = caller.reads.get((entry.group, subject.consent)) or self._plan_read(caller, entry)
        if plan is None:
            return False
        terms, context, _ = plan
        if not entry.is_live(terms, now):
            return False
        address = entry.address
        if context is not None:
            self._log((now, context, address[TAG_BYTES:], subject.pseudonym))
        self._core.allowed += 1
        self._store.engine.get(address, self._got, (client, entry, entry.version, caller))
        return True

    def set(
        self, caller: Caller, db: int, name: bytes, value: bytes, ttl: int, now: int, client: Client
    ) -> bool:
        core, table = self._core, self._table
        if len(value) > SMALL_VALUE_BYTES or len(value) > core.value_limit:
            return False
        entry = self._names[db].get(name)
        if entry is None:
            policy, in_key = table.policies.match(name)
            if table.damaged or len(name) > limits.KEY_BYTES:
                return False
            subject = table.subject(in_key or caller.principal)
            plan = caller.writes.get((policy, db, subject.consent)) or self._plan_new(
                caller, db, policy, subject
            )
        else:
            subject = entry.subject
            plan = caller.writes.get((entry.group, subject.consent)) or self._plan_overwrite(caller, entry)
        if plan is None or (caller.owner is not None and caller.owner != subject.id):
            return False
        terms, context, group = plan
        if entry is not None and not entry.is_live(terms, now):
            return False

        version, pinned = self._clock.next_version(now), 0
        written = version if version - now < VERSION_LEAD else now
        if entry is None:
            before = 0
            entry = Entry(name, self._store.addresses.of(db, name), subject, group, version, written, 0, ttl)
            table.add(entry)
        else:
            before = entry.version
            entry.version, entry.written = version, written
            if ttl or entry.ends:
                entry.ttl, pinned = ttl, entry.pinned
        if ttl or not before:
            table.schedule(entry, now)
        address = entry.address
        stored_written = 0 if written is version else written
        metadata = pack_metadata(db, name, subject.id, group.packed, stored_written, pinned, ttl)
        if context is not None:
            self._log((now, context, address[TAG_BYTES:], subject.pseudonym))
        core.allowed += 1
        if core.observers:
            core.changed(db, name)
        if group.clear:
            blob = self._sealer.seal_with_clear_value(address, version, metadata, value)
        else:
            blob = self._sealer.seal(address, version, metadata + value)
        self._store.engine.put(address, blob, self._written, (client, db, name, address, before, version))
        return True

    def _got(self, request: tuple[Client, Entry, int, Caller], blob: Any) -> None:
        client, entry, version, caller = request
        if isinstance(blob, GdprulerError):
            client.send_error(blob)
            return
        try:
            value = value_of(self._sealer.open_version(entry.address, version, blob))
        except IntegrityError as error:
            self._core.note_entry(caller, "get", INTEGRITY, entry)
            client.send_error(error)
        else:
            client.send_value(value)

    def _missed(self, client: Client, failure: GdprulerError | None) -> None:
        if failure is None:
            self._core.allowed += 1
            client.send_value(None)
        else:
            client.send_error(failure)

    def _written(self, request: tuple[Client, int, bytes, bytes, int, int], result: Any) -> None:
        if isinstance(result, GdprulerError):
            client, db, name, address, before, version = request
            self._store.doubts.append(Doubt(db, name, address, (before, version), ()))
            client.send_error(result)
        else:
            request[0].send_ok()

    def _may_miss(self, caller: Caller) -> bool:
        core = self._core
        decision = core.decide(caller, rules.READ, caller.principal, core.terms(None, NO_CONSENT), 0)
        caller.may_miss = decision.reason not in CALLERS_FAULTS
        return caller.may_miss

    def _plan_read(self, caller: Caller, entry: Entry) -> Plan | None:
        group, subject = entry.group, entry.subject
        if group.large:
            return None
        return self._plan(caller, "get", subject, group, caller.reads, (group, subject.consent))

    def _plan_new(self, caller: Caller, db: int, policy: Policy | None, subject: Subject) -> Plan | None:
        if policy is None:
            return None
        shape = Shape(Kind.STRING, self._sealer.generation, Stamp.fresh(policy, subject.consent))
        clear = not self._core.terms(policy, subject.consent).encryption
        group = self._table.group(db, policy, shape, clear, False)
        return self._plan_write(caller, subject, group, (policy, db, subject.consent))

    def _plan_overwrite(self, caller: Caller, entry: Entry) -> Plan | None:
        group, consent = entry.group, entry.subject.consent
        stamp = Stamp.fresh(group.policy, consent, group.shape.stamp.pins)
        if group.shape != (Kind.STRING, self._sealer.generation, stamp) or group.large:
            return None
        return self._plan_write(caller, entry.subject, group, (group, consent))

    def _plan_write(self, caller: Caller, subject: Subject, group: Group, key: object) -> Plan | None:
        changes_encryption = group.clear == group.terms(subject.consent).encryption
        if changes_encryption or (group.policy and group.policy.owner_from == "json"):
            return None
        return self._plan(caller, "set", subject, group, caller.writes, key)

    def _plan(
        self,
        caller: Caller,
        operation: str,
        subject: Subject,
        group: Group,
        plans: dict[Any, Any],
        key: object,
    ) -> Plan | None:
        if group.stale or group.shape.kind != Kind.STRING:
            return None
        terms, reads = group.terms(subject.consent), operation == "get"
        decision = self._core.decide(caller, rules.READ if reads else rules.UPDATE, subject.id, terms, 0)
        if decision.reason or not decision.reusable:
            return None
        if len(plans) >= CACHED:
            plans.clear()
        context = (
            caller.context(operation, decision, group.policy, group.db, reads) if terms.monitor else None
        )
        plan = plans[key] = (terms, context, group)
        return plan
