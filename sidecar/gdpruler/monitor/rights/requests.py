"""The protocols' interface to what an owner can ask for, and staff on their behalf.

Each request goes to the handler for that right, which decides whether the session may make it.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from gdpruler.export_parts import Part
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.rights.consent import ConsentHandler
from gdpruler.monitor.rights.consent_export import ChoiceExport
from gdpruler.monitor.rights.consent_import import ChoiceImport
from gdpruler.monitor.rights.erasure import ErasureHandler, ErasureOptions
from gdpruler.monitor.rights.export import ExportHandler
from gdpruler.monitor.rights.export_cursors import ExportCursors, Parts
from gdpruler.monitor.rights.identification import Identification
from gdpruler.monitor.rights.linking import AliasHandler
from gdpruler.monitor.rights.notifying import Informant
from gdpruler.monitor.rights.repeats import Repeats
from gdpruler.monitor.rights.search import PersonSearch, SearchHandler
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy.consent import Change
from gdpruler.resources.models import ErasureRequest
from gdpruler.storage.store import Store


class Rights:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        aliases: Aliases,
        log: LogSearch,
        whole_store: WholeStore,
        informant: Informant,
        are_backups_behind: Callable[[], Awaitable[bool]],
    ) -> None:
        identification = Identification(aliases, whole_store)
        self._consents = ConsentHandler(
            store, health, configuration, authorizer, recorder, ledger, aliases, identification, informant
        )
        self.choice_import = ChoiceImport(store, health, configuration, aliases, self._consents)
        self.choice_export = ChoiceExport(store, health, authorizer, recorder, log)
        self._links = aliases
        self._aliases = AliasHandler(health, authorizer, recorder, ledger, aliases, identification)
        self._searches = SearchHandler(health, authorizer, recorder, identification, whole_store)
        self._exports = ExportHandler(
            store,
            health,
            configuration,
            authorizer,
            recorder,
            log,
            aliases,
            identification,
            whole_store,
            self._searches,
        )
        self._cursors = ExportCursors()
        self._erasures = ErasureHandler(
            store,
            health,
            configuration,
            authorizer,
            recorder,
            ledger,
            aliases,
            identification,
            whole_store,
            self._searches,
            Repeats(log, whole_store),
            informant,
            are_backups_behind,
        )

    async def consent(
        self, session: Session, owner: bytes, change: Change | None = None, *, reference: str | None = None
    ) -> dict[str, Any]:
        """Make the change, if there is one, and return the consent that is then in force."""
        if change is None:
            return await self._consents.read(session, owner)
        return await self._consents.change(session, owner, change, reference)

    def permit_change(self, session: Session, owner: bytes, change: Change) -> None:
        """Raise if the session may not make this change of consent. It changes nothing."""
        self._consents.permit(session, owner, change)

    async def alias(
        self, session: Session, owner: bytes, ids: list[bytes], exact: bool = False
    ) -> dict[str, Any]:
        """Link the ids to the owner, and return all the owner's aliases. With no ids, it only lists."""
        return await self._aliases.link(session, owner, ids, exact)

    def permit_linking(self, session: Session, owner: bytes) -> None:
        """Raise if the session may not link ids. It changes nothing."""
        self._aliases.permit(session, owner)

    async def unalias(self, session: Session, owner: bytes, ids: list[bytes]) -> dict[str, Any]:
        """Part the ids from the owner, and return the aliases that are left. With no ids, it parts all."""
        return await self._aliases.part(session, owner, ids)

    def permit_search(self, session: Session, owner: bytes) -> None:
        """Raise if the session may not search for this owner."""
        self._searches.permit(session, owner)

    async def search(self, session: Session, owner: bytes, search: PersonSearch) -> dict[str, Any]:
        """Look through the whole store for a person, and return what their erasure would leave."""
        return await self._searches.search(session, owner, search)

    def export(
        self,
        session: Session,
        owner: bytes,
        exact: bool = False,
        search: PersonSearch | None = None,
        reference: str | None = None,
    ) -> Parts:
        """Yield all that is stored of a person. Unless `exact`, an id that looks mistyped is refused.

        Close the generator if you stop early, since that is what logs the request.
        """
        return self._exports.export(session.fork(), owner, exact, search, reference)

    async def begin_export(
        self, session: Session, owner: bytes, exact: bool, search: PersonSearch | None, reference: str | None
    ) -> Part:
        """Return the first part of an export, whose `more` is a cursor for `continue_export`."""
        return await self._cursors.first(
            session, owner, self.export(session, owner, exact, search, reference)
        )

    async def continue_export(self, session: Session, owner: bytes, cursor: str) -> Part:
        return await self._cursors.after(session, owner, cursor)

    async def first_records(self, session: Session, owner: bytes, limit: int) -> list[dict[str, Any]]:
        """Return the first records that an export would have, with their values."""
        return await self._exports.first_records(session, owner, limit)

    def permit_erasure(self, session: Session, owner: bytes) -> None:
        """Raise if the session may not erase this owner. It changes nothing."""
        self._erasures.permit(session, owner)

    async def erase(
        self,
        session: Session,
        owner: bytes,
        block: str | None = None,
        exact: bool = False,
        search: PersonSearch | None = None,
        reference: str | None = None,
    ) -> dict[str, Any]:
        """Erase a person, and return the signed receipt. Cancelling the call does not stop the erasure.

        `block` is the duration for which new data of theirs is refused. None stands for the store's own.
        A request that repeats a `reference` gets the first receipt, unless new data has come since.
        """
        return await self._erasures.erase(session, owner, ErasureOptions(block, exact, search, reference))

    async def end_links_due(self) -> None:
        """End the links of erased people whose last held data has gone."""
        await self._links.part_those_due()

    async def finish_interrupted(self) -> None:
        """End the exports that their clients have left, and finish the erasures that were cut short."""
        await self._cursors.end_abandoned()
        await self._erasures.finish_interrupted()

    async def erase_on_request(self, requests: Iterable[ErasureRequest]) -> None:
        """Carry out each ErasureRequest once. One that cannot run now has no receipt until a later call."""
        await self._erasures.run_requests(requests)

    @property
    def receipts(self) -> dict[str, dict[str, Any]]:
        """The receipts of the ErasureRequests that are done, by their names."""
        return self._erasures.receipts
