"""Searches of the audit log, its checkpoints, and the reports and overviews that are made from it."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from typing import Any

from gdpruler.audit.entries import Search
from gdpruler.audit.log import AuditLog
from gdpruler.errors import Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.reporting.log_following import LogFollowing
from gdpruler.monitor.reporting.log_pages import audit_page
from gdpruler.monitor.reporting.log_search import LogSearch, PersonHistory
from gdpruler.monitor.reporting.overviews import Overviews
from gdpruler.monitor.reporting.reports import Reports
from gdpruler.storage.store import Store

Document = dict[str, Any]
# Entries, and the position after which the next page begins if there is one.
EntryPage = tuple[list[Document], int | None]


class AuditInterface:
    def __init__(
        self,
        store: Store,
        configuration: Configuration,
        authorizer: Authorizer,
        log: AuditLog,
        log_search: LogSearch,
        reports: Reports,
        overviews: Overviews,
    ) -> None:
        self._catalog = store.catalog
        self._configuration = configuration
        self._authorizer = authorizer
        self._log = log
        self._log_search = log_search
        self._following = LogFollowing(store, log_search)
        self._reports = reports
        self._overviews = overviews

    def permit_overseer(self, session: Session, operation: str) -> None:
        """Raise `Denied` unless the session may have a view of the whole store."""
        self._authorizer.permit_overseer(session.caller, operation)

    # Searches.

    def window(self, since: str | None, until: str | None) -> tuple[int | None, int | None]:
        """Turn the bounds of a search, as people write them, into instants."""
        return self._log_search.window(since, until)

    async def scope(self, session: Session, search: Search, owner: bytes | None = None) -> Document:
        """Return a search's `since` and `until`, and in `caveats` why it may lack entries."""
        return await self._log_search.scope(session, search, owner)

    async def scope_of_requests(
        self, session: Session, search: Search, owner: bytes | None = None
    ) -> Document:
        """Do as `scope` for people's requests. Like denials, those are logged whatever is monitored."""
        return await self._log_search.scope(session, replace(search, allowed=False), owner)

    def is_secret(self, key: bytes) -> bool:
        """Return whether the key's DataPolicy forbids showing its name."""
        policy, _ = self._catalog.policies.match(key)
        return bool(policy and policy.secret_keys)

    async def page(
        self, session: Session, search: Search, limit: int, key: bytes | None, owner: bytes | None
    ) -> EntryPage:
        return await self._log_search.page(session, search, limit, key, owner)

    async def page_for_command(self, session: Session, arguments: list[bytes]) -> Document:
        """Answer GDPR.AUDIT, given the arguments after its name."""
        return await audit_page(self._log_search, self._following, session, arguments)

    def all_pages(
        self, session: Session, search: Search, key: bytes | None, owner: bytes | None
    ) -> AsyncIterator[list[Document]]:
        return self._log_search.everything(session, search, key, owner)

    async def handled_requests(
        self, session: Session, search: Search, limit: int, owner: bytes | None = None
    ) -> EntryPage:
        """List exports, erasures, and changes of consent or aliases."""
        return await self._log_search.handled(session, search, limit, owner)

    async def person_history(self, session: Session, owner: bytes, limit: int) -> PersonHistory:
        """Return who has received a person's data, and up to `limit` of the requests about them."""
        return await self._log_search.person_history(session, owner, limit)

    # Checkpoints.

    def checkpoint(self) -> bytes:
        """Return the newest signed checkpoint. Anyone may have it."""
        if "batches" not in self._log.status() or not self._log.checkpoint():
            raise Unavailable("the log has no checkpoint yet")
        return self._log.checkpoint()

    async def make_checkpoint(self, session: Session) -> None:
        """Sign a checkpoint that covers every entry so far."""
        self.permit_overseer(session, "checkpoint")
        await self._log.flush(checkpoint=True)

    async def prove(self, old_size: int) -> tuple[bytes, list[bytes]]:
        """Return the newest checkpoint, with the proof that it extends the one of `old_size` batches."""
        return await self._log.prove(old_size)

    # Reports.

    async def report(self, session: Session, arguments: list[bytes]) -> Document:
        """Answer GDPR.REPORT, given the arguments after its name."""
        return await self._reports.run(session, arguments)

    async def processing_report(self, session: Session) -> Document:
        return await self._reports.processing(session)

    async def breach_report(
        self, session: Session, entity: str, since: str | None, until: str | None, ids: Sequence[bytes] = ()
    ) -> Document:
        """Return the breach report. People whose data is gone are named only if they are among the `ids`."""
        return await self._reports.breach(session, entity, since, until, ids)

    def reportable_entities(self, session: Session) -> list[str]:
        """Return the names to offer for a breach report."""
        self.permit_overseer(session, "report")
        bundle = self._configuration.bundle
        return [
            entity.metadata.name for entity in (*bundle.processors, *bundle.controllers, *bundle.officers)
        ]

    def contacts(self) -> Document:
        """Return whom the store names as its controller and its data protection officer."""
        return self._reports.contacts()

    # Overviews for the console.

    async def activity(self, session: Session, step_microseconds: int, steps: int) -> Document:
        return await self._overviews.activity(session, step_microseconds, steps)

    async def records_of(self, session: Session, owner: bytes, limit: int) -> list[Document]:
        """Describe a person's first records, without their values."""
        return await self._overviews.records(session, owner, limit)

    def choices(self, session: Session, owner: bytes) -> Document:
        """Return what a person can consent or object to."""
        return self._overviews.choices(session, owner)
