"""The monitor as the front ends and the operator's link see it."""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar

from gdpruler.commands.table import lookup
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import AuthenticationError, CommandError, GdprulerError
from gdpruler.keyring import Keyring
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn, TokenVerifier
from gdpruler.monitor.core import Core, outcome, resolve
from gdpruler.monitor.execution import inspecting, queries
from gdpruler.monitor.execution.bulk import Bulk
from gdpruler.monitor.execution.listing import Listing, matcher
from gdpruler.monitor.execution.selection import in_chunks
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.hotpath import HotPath
from gdpruler.monitor.maintenance.keys import Keys
from gdpruler.monitor.maintenance.manifests import put_in_force
from gdpruler.monitor.maintenance.recovery import Upkeep
from gdpruler.monitor.reporting.log_search import Trail
from gdpruler.monitor.reporting.status import status_of
from gdpruler.monitor.requests import ALLOWED
from gdpruler.monitor.rights.consent import Rights
from gdpruler.monitor.rights.erasure import erase
from gdpruler.policy import rules
from gdpruler.policy.query import Query, parse_query
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.ledger.watermarks import Progress

Result = TypeVar("Result")


class Monitor:
    def __init__(self, core: Core, bundle: Bundle, ledger_folder: Path, progress: Progress) -> None:
        self.core = core
        self.bundle = bundle
        self.log = core.log
        self.hot = HotPath(core)
        self.listing = Listing(core)
        self.rights = Rights(core)
        self.trail = Trail(core)
        self.keys = Keys(core)
        self.upkeep = Upkeep(core, ledger_folder, progress)
        self.receipts: dict[str, dict[str, Any]] = {}  # by ErasureRequest name
        self.token_verifier: TokenVerifier | None = None
        self.attester: Callable[[bytes], Awaitable[dict[str, Any]]] | None = None
        self._sign_in = SignIn(core)
        self.login = self._sign_in.with_token
        self.login_with_key = self._sign_in.with_key
        self.owner_session = self._sign_in.as_owner
        self._confirmed = time.monotonic()
        self._applying = asyncio.Lock()
        self._erasing = asyncio.Lock()
        self.chores: list[Callable[[], Awaitable[None]]] = [
            self._check_policy_age,
            self._run_erasure_requests,
        ]

    async def start(self) -> None:
        core = self.core
        marker, corrections = self.upkeep.read_marker(), Corrections()
        core.ledger.check_keys()  # before the log, which would take another key for tampering
        await core.log.start()
        seen = (
            core.log.covered_ledger,
            core.log.witnessed_ledger,
            (marker.ledger_entries if marker else 0, None),
        )
        for event in core.ledger.replay(*seen):
            core.store.standing.apply(event)
            core.clock.witness(event["version"])
            corrections.note(event)
        await put_in_force(core, self.bundle)
        await self.upkeep.load(corrections)
        await core.ledger.sync()
        self.upkeep.start(*self.chores)
        del core.outages["start"]
        await self._run_erasure_requests()

    @property
    def ready(self) -> bool:
        return not self.core.outages

    async def apply(self, bundle: Bundle) -> None:
        """The policy is in force before anything that can be slow or fail for want of a disk."""
        async with self._applying:
            await put_in_force(self.core, bundle)
            self.bundle = bundle
            self.policy_confirmed()
        await self.core.ledger.sync()
        await self._run_erasure_requests()

    def policy_confirmed(self) -> None:
        self._confirmed = time.monotonic()

    @property
    def policy_age(self) -> float:
        return time.monotonic() - self._confirmed

    def suspend(self, reason: str | None) -> None:
        if reason is None:
            self.core.outages.pop("suspended", None)
        else:
            self.core.outages["suspended"] = reason

    def set_keyring(self, keyring: Keyring) -> None:
        self.keys.use(keyring)

    def note(self, operation: str, details: dict[str, Any] | None = None) -> None:
        self.log.record(operation, **(details or {}))

    def status(self) -> dict[str, Any]:
        return status_of(self.core, self.upkeep, self.keys) | {"policyAgeSeconds": round(self.policy_age, 1)}

    def status_for(self, session: Session) -> dict[str, Any]:
        if session.caller.owner is not None:
            self.core.permit(session.caller, rules.ADMINISTER, "status")
        self.core.permit(session.caller, rules.READ_LOG, "status")
        return self.status()

    async def store_status(self, session: Session) -> dict[str, Any]:
        """In a cluster, with the counts of all shards."""
        return self.status_for(session)

    async def census(self) -> dict[str, Any]:
        by_policy: Counter[str | None] = Counter()
        for group in self.core.table.groups:
            by_policy[group.policy.name if group.policy else None] += group.size
        return self.status() | {"byPolicy": by_policy}

    def needs_issuer(self, token: str | bytes) -> bool:
        return self.token_verifier is not None and self._sign_in.is_for_issuer(token)

    async def authenticate(self, name: str | None, token: str | bytes) -> Session:
        """`login`, and beyond it tokens from the store's issuer."""
        if self.token_verifier is None or not self.needs_issuer(token):
            return self.login(name, token)
        try:
            owner, expires = await self.token_verifier(
                token if isinstance(token, str) else token.decode("latin-1")
            )
        except AuthenticationError:
            self._sign_in.failure()
            raise
        if (name or "").encode(errors="replace") not in (b"", b"default", owner):
            raise self._sign_in.failure()
        return self.owner_session(owner, expires)

    def transaction(self) -> Transaction:
        return Transaction(self.core, self.listing)

    async def atomically(self, work: Callable[[Transaction], Result]) -> Result:
        transaction, done, was_logging = self.transaction(), outcome(), self.log.writable
        try:
            return work(transaction)
        finally:  # a script that fails keeps its earlier writes, and a denial too waits for the log
            transaction.commit(resolve, done)
            await done
            if was_logging:
                await self.core.logged()

    async def execute(self, session: Session, arguments: list[bytes]) -> Reply:
        """One data command. A blocking one does not wait."""
        command = lookup(arguments)
        if command.handler is None:
            raise CommandError(f"{command.name} needs a connection")
        try:
            return await self.atomically(lambda t: t.run(session.caller, session.db, command, arguments))
        except WouldBlock as blocked:
            return blocked.on_timeout

    async def metadata(self, session: Session, key: bytes) -> dict[str, Any] | None:
        return await self.atomically(lambda t: inspecting.metadata(t, session.caller, session.db, key))

    async def explain(self, session: Session, key: bytes, entity: str, purposes: list[str]) -> dict[str, Any]:
        return await self.atomically(
            lambda t: inspecting.explain(t, session.caller, session.db, key, entity, purposes)
        )

    def parse(self, text: bytes | str) -> Query:
        return parse_query(
            text.encode(errors="surrogateescape") if isinstance(text, str) else text, self.core.value_limit
        )

    async def query(self, session: Session, query: bytes | str | Query) -> Reply:
        parsed = query if isinstance(query, Query) else self.parse(query)
        if parsed.operation in queries.SINGLE:
            return await self.atomically(lambda t: queries.run_single(t, session, parsed))
        if parsed.operation in ("putm", "deletem"):
            return await self.count(session, parsed)
        return await queries.collect(parsed, self.pages(session, parsed))

    def pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        """getm and getLogs, for a front end that streams."""
        return queries.pages(self.core, session, query)

    async def count(self, session: Session, query: Query) -> int:
        return await asyncio.shield(queries.count(self.core, session, query))

    async def list_keys(self, session: Session, pattern: bytes | None, operation: str) -> list[bytes]:
        """KEYS for a large store: it yields to other clients."""
        core, matches, names = self.core, matcher(pattern), []
        core.permit(session.caller, rules.READ, operation)
        core.require_log()
        core.note(session.caller, operation, ALLOWED, db=session.db)
        async for chunk in in_chunks(self.listing.candidates(session.db, pattern)):
            core.require_serving()
            caller, now = session.caller, core.clock.now()
            names += [e.name for e in chunk if matches(e.name) and self.listing.may_read(caller, e, now)]
        return names

    async def flush(self, session: Session, databases: list[int]) -> None:
        """Deletes what the controller may delete. Records under no DataPolicy are their owners' alone."""
        core = self.core
        core.permit(session.caller, rules.ADMINISTER, "flush")
        if not core.spec.allow_flush:
            raise core.refuse(session.caller, "flush", "role", "the store does not set allowFlush")
        for db in databases:
            flushing = session.fork()
            flushing.db = db
            await Bulk(core, flushing, Query("deletem"), "flush").flush()

    async def _check_policy_age(self) -> None:
        core, most = self.core, parse_duration(self.core.spec.max_policy_age)
        is_stale = 0 < most < self.policy_age * 1000
        if is_stale != core.policy_is_stale:
            core.policy_is_stale, core.directory = is_stale, core.directory.renewed()

    async def _erase_on_request(self, owner: bytes, request: str) -> dict[str, Any]:
        return await erase(self.core, None, owner, request)

    async def _run_erasure_requests(self) -> None:
        """One that cannot run now is tried again, and has no receipt until then."""
        async with self._erasing:
            receipts = {}
            for request in self.bundle.erasures:
                name = request.metadata.name
                try:
                    receipts[name] = await self._erase_on_request(request.spec.owner.encode(), name)
                except GdprulerError:
                    continue
            self.receipts = receipts
