"""What every part of the monitor shares: the store, the policy in force, and deciding and logging."""

from __future__ import annotations

import asyncio
import os
from collections import Counter
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple

from gdpruler.audit.entries import NO_KEY, NO_OWNER, Context, LogEntry, Search
from gdpruler.audit.log import AuditLog
from gdpruler.errors import Denied, Unavailable
from gdpruler.monitor.auth.callers import CACHED, Caller, Directory
from gdpruler.policy.consent import Consent
from gdpruler.policy.decision import Decider, Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.policies import Policy
from gdpruler.policy.retention import NEVER
from gdpruler.policy.terms import Stamp, Terms
from gdpruler.resources.store import StoreSpec
from gdpruler.storage.index.entries import Entry, Group, Subject
from gdpruler.storage.ledger.file import Event, Ledger
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.store import Store

INTEGRITY = Decision(False, "integrity")
# These follow from the caller alone, so they apply to a key that does not exist too.
CALLERS_FAULTS = ("role", "purpose_not_registered")


class Known(NamedTuple):
    """Names by their pseudonyms in the log."""

    owners: dict[bytes, Principal]
    keys: dict[bytes, bytes]


class Core:
    def __init__(self, store: Store, ledger: Ledger, log: AuditLog, spec: StoreSpec) -> None:
        self.store = store
        self.table = store.table
        self.clock = store.clock
        self.ledger = ledger
        self.log = log
        self.directory = Directory(store.addresses)
        self.configure(spec)
        # Why requests are refused just now, by who says so. Empty while serving.
        self.outages = {"start": "the enforcer is starting"}
        self.policy_is_stale = False
        self.erasures = 0  # under way
        self.allowed = self.expired = 0
        self.denied: Counter[str] = Counter()
        self.would_deny: Counter[str] = Counter()
        # Told when a key is written, for WATCH and for blocking commands.
        self.observers: dict[tuple[int, bytes], dict[Callable[[], None], None]] = {}
        # Owners whose records may be filed too late in the expiry index.
        self.unfiled: set[Subject] = set()
        self.declared_owners: dict[bytes, bytes] = {}  # the DataOwners' ids, by pseudonym

    def configure(self, spec: StoreSpec) -> None:
        self.spec = spec
        self.value_limit = spec.limits.max_value_bytes
        self.strict = spec.audit.durability == "Strict"
        self.decider = Decider(spec.profile)
        self._terms: dict[tuple[Policy | None, Consent, Stamp], Terms] = {}

    def require_serving(self) -> None:
        for cause in self.outages.values():
            raise Unavailable(cause)

    def require_log(self) -> None:
        if not self.log.writable:
            raise Unavailable("the audit log cannot be written, so monitored requests are refused")

    def terms(self, policy: Policy | None, consent: Consent, stamp: Stamp | None = None) -> Terms:
        """For a record that is not stored yet."""
        key = (policy, consent, stamp or Stamp.fresh(policy, consent))
        terms = self._terms.get(key)
        if terms is None:
            if len(self._terms) >= CACHED:
                self._terms.clear()
            terms = self._terms[key] = Terms.of(*key)
        return terms

    def decide(
        self, caller: Caller, permission: str, owner: Principal, terms: Terms, now: int, deadline: int = NEVER
    ) -> Decision:
        return self.decider.decide(
            permission, caller.requester, caller.principal, owner, terms, now, deadline
        )

    def note(
        self,
        caller: Caller,
        operation: str,
        decision: Decision,
        *,
        pseudonym: bytes = NO_OWNER,
        address: bytes = b"",
        policy: Policy | None = None,
        db: int = 0,
        reads: bool = False,
        details: dict[str, Any] | None = None,
    ) -> None:
        if not decision.allowed:
            self.denied[decision.reason] += 1
        elif decision.reason:
            self.would_deny[decision.reason] += 1
        context = caller.context(operation, decision, policy, db, reads, details)
        self.log.add((self.clock.now(), context, address[TAG_BYTES:] or NO_KEY, pseudonym))

    def note_entry(
        self, caller: Caller, operation: str, decision: Decision, entry: Entry, reads: bool = False
    ) -> None:
        where: dict[str, Any] = {"pseudonym": entry.subject.pseudonym, "address": entry.address}
        self.note(
            caller, operation, decision, **where, policy=entry.group.policy, db=entry.group.db, reads=reads
        )

    def refuse(
        self, caller: Caller, operation: str, reason: str, message: str, owner: bytes | None = None
    ) -> Denied:
        """Log a denial that concerns no one record."""
        pseudonym = NO_OWNER if owner is None else self.store.addresses.pseudonym(owner)
        self.note(caller, operation, Decision(False, reason), pseudonym=pseudonym)
        return Denied(reason, message)

    def permit(self, caller: Caller, permission: str, operation: str, owner: bytes | None = None) -> None:
        """Decide on an owner's data as a whole, or with no owner on what follows from the caller alone."""
        subject = self.table.subject(caller.principal if owner is None else owner)
        decision = self.decide(
            caller, permission, subject.id, self.terms(None, subject.consent), self.clock.now()
        )
        if not decision.allowed and (owner is not None or decision.reason in CALLERS_FAULTS):
            raise self.refuse(caller, operation, decision.reason, decision.denial().message, owner)

    def require_ledger(self) -> None:
        if self.ledger.failing:
            raise Unavailable("the ledger cannot be written")

    def enter(self, kind: str, **fields: Any) -> Event:
        """Put an event into force and into the ledger. It is durable after `settled`."""
        version, time = self.clock.stamp()
        event = {"kind": kind, "id": os.urandom(12), "version": version, "time": time, **fields}
        self.adopt(event)
        return event

    def adopt(self, event: Event) -> None:
        standing = self.store.standing
        standing.apply(event)
        self.ledger.append(event)
        subject = self.table.by_pseudonym.get(event.get("owner", b""))
        if subject is not None:
            before, after = subject.consent, standing.consent(subject.pseudonym)
            if after.restricted and not before.restricted:
                self._drop_expired(subject)
            subject.consent = after
            subject.erased = standing.erased.get(subject.pseudonym, 0)
            if (before.retention, before.restricted) != (
                subject.consent.retention,
                subject.consent.restricted,
            ):
                self.unfiled.add(subject)

    def _drop_expired(self, subject: Subject) -> None:
        """A restriction stops retention, and must not bring back what the scanner had yet to delete."""
        table = self.table
        entries = subject.members() if table.indexes_owners else table.walk_all()
        own = [table.find(entry.group.db, entry.name) for entry in entries if entry.subject is subject]
        if expired := [
            entry for entry in own if entry and not entry.is_live(entry.terms, self.clock.trusted)
        ]:
            self.expire(expired)

    def expire(self, entries: list[Entry]) -> asyncio.Future[None]:
        now = self.clock.now()
        contexts: dict[Group, Context] = {}
        for entry in entries:
            group, policy = entry.group, entry.group.policy
            if entry.terms.monitor:
                if group not in contexts:
                    name, secret = (policy.name, policy.secret_keys) if policy else ("", False)
                    digest = self.directory.digest
                    contexts[group] = Context(
                        "", "system", "expire", digest=digest, policy=name, db=group.db, secret=secret
                    )
                self.log.add((now, contexts[group], entry.address[TAG_BYTES:], entry.subject.pseudonym))
        self.expired += len(entries)
        return self.remove(entries)

    def remove(self, entries: list[Entry]) -> asyncio.Future[None]:
        if self.observers:
            for entry in entries:
                self.changed(entry.group.db, entry.name)
        done = outcome()
        self.store.remove(entries, resolve, done)
        return done

    async def engine_answered(self) -> None:
        done = outcome()
        self.store.engine.after(resolve, done)
        await done

    async def settled(self) -> None:
        """The ledger is on disk, and the log covers it."""
        await self.ledger.sync()
        await self.log.flush()

    def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        """In a cluster, through every enforcer's log."""
        return self.log.search(search)

    async def known_elsewhere(self, owners: set[bytes], with_keys: bool) -> Known:
        """In a cluster, what the other shards know of these owners."""
        return Known({}, {})

    async def logged(self) -> None:
        """Wait for the log as far as the store's durability asks."""
        if self.strict or self.log.lagging:
            await self.log.flush()

    def observe(self, db: int, key: bytes, observer: Callable[[], None]) -> None:
        self.observers.setdefault((db, key), {})[observer] = None

    def stop_observing(self, db: int, key: bytes, observer: Callable[[], None]) -> None:
        observers = self.observers.get((db, key), {})
        observers.pop(observer, None)
        if not observers:
            self.observers.pop((db, key), None)

    def changed(self, db: int, key: bytes) -> None:
        for observer in list(self.observers.get((db, key), ())):
            observer()


def outcome() -> asyncio.Future[None]:
    """A future for `resolve`. Its failure is no news if nobody is left to wait for it."""
    future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
    future.add_done_callback(lambda done: done.cancelled() or done.exception())
    return future


def resolve(future: asyncio.Future[None], result: object) -> None:
    if future.done():
        return
    if isinstance(result, Exception):
        future.set_exception(Unavailable(str(result)))
    else:
        future.set_result(None)
