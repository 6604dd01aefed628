"""Finds the processors that have read the data under an id, or may have.

The log says who read. Where it may lack reads, every processor counts with which the data is shared. A file
of choices brings thousands of ids at once, so one search of the log serves them all.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

from gdpruler.audit.entries import NEED_NO_DATA, Search
from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.monitor.aliases import ResolvedId
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.reporting.blind_spots import MonitoringHistory
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.rights.person import needs_format, pseudonym_of
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.facts import PROCESSOR
from gdpruler.storage.catalog import Turn
from gdpruler.storage.clock import SECOND
from gdpruler.storage.store import Store

# Summaries do not have deletions, so looking further back would read the whole log.
_LATELY_US = 30 * 86_400 * SECOND


class _Readers(NamedTuple):
    processors: set[str]
    may_lack_some: bool


class Audiences:
    def __init__(
        self, store: Store, configuration: Configuration, log: LogSearch, whole_store: WholeStore
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._log = log
        self._whole_store = whole_store

    async def of(self, owners: Iterable[bytes], *, with_deleted: bool = False) -> dict[bytes, set[str]]:
        """Return the processors with `notify` that each of these ledger owners concerns.

        `with_deleted` also counts data that has gone lately, since applications delete before they erase.
        """
        distinct = set(owners)
        # The log has both kinds of owner under one pseudonym, so each kind needs its own search.
        readers = await self._readers([each for each in distinct if not needs_format(each)])
        readers |= await self._readers([each for each in distinct if needs_format(each)])
        audiences = {}
        turn = Turn()
        for owner, (processors, may_lack_some) in readers.items():
            if may_lack_some:
                processors |= self._shared_with(owner, await self.policies_of(owner))
                if with_deleted and not processors.issuperset(self._configuration.notified):
                    processors |= self._shared_with(owner, await self._late_policies_of(owner))
            audiences[owner] = processors.intersection(self._configuration.notified)
            if turn.is_over():
                await turn.give_way()
        return audiences

    async def policies_of(self, owner: bytes) -> list[Policy]:
        """Return the DataPolicies under which the owner has data."""
        return self._named({row["policy"] for row in await self._whole_store.inventory([owner], None)})

    async def _readers(self, owners: list[bytes]) -> dict[bytes, _Readers]:
        if not owners:
            return {}
        if await self._whole_store.former_keys(owners):
            return {owner: await self._readers_with_former_keys(owner) for owner in owners}
        everyone = ResolvedId(b"", owners, owners)
        settings = self._store.ledger.monitoring
        histories = {each: MonitoringHistory(settings.get(each, {})) for each in everyone.pseudonyms}
        processors: dict[bytes, set[str]] = {each: set() for each in histories}
        faults: list[IntegrityError] = []
        search = Search(allowed=True, condensed=True, on_fault=faults.append)
        async for page in self._log.about(everyone, search):
            for entry in page:
                histories[entry.owner].add(entry)
                if entry.context.reads and entry.context.role == PROCESSOR:
                    processors[entry.owner].add(entry.context.entity)
        has_losses = bool(faults or await self._log.losses.periods())
        return {
            owner: _Readers(processors[pseudonym], has_losses or bool(histories[pseudonym].periods_off()))
            for owner, pseudonym in zip(owners, everyone.pseudonyms, strict=True)
        }

    async def _readers_with_former_keys(self, owner: bytes) -> _Readers:
        """Ask as an export does, which adds the reads from before a manifest gave data to this owner."""
        recipients = await self._log.recipients(ResolvedId(b"", [owner], [owner]))
        processors = {row["entity"] for row in recipients.rows if row["role"] == PROCESSOR}
        return _Readers(processors, bool(recipients.faults or recipients.logging_off))

    async def _late_policies_of(self, owner: bytes) -> list[Policy]:
        """Return the DataPolicies under which the log has lately seen data of the owner's."""
        search = Search(allowed=True, since=self._store.clock.now() - _LATELY_US, on_fault=lambda _: None)
        names = set()
        with contextlib.suppress(Unavailable):  # an archive that is away must not hold up an erasure
            async for page in self._log.about(ResolvedId(b"", [owner], [owner]), search):
                contexts = {entry.context for entry in page if entry.key}
                names |= {each.policy for each in contexts if each.operation not in NEED_NO_DATA}
        return self._named(names)

    def _named(self, names: set[str]) -> list[Policy]:
        by_name = self._store.catalog.policies.by_name
        return [by_name[name] for name in names if name in by_name]

    def _shared_with(self, owner: bytes, policies: list[Policy]) -> set[str]:
        consent = self._store.ledger.consent(pseudonym_of(owner))
        shared: set[str] = set()
        for policy in policies:
            if consent.share is None or policy.hold:  # an owner cannot take back what a hold needs
                shared.update(policy.share)
            else:
                shared.update(policy.share & (consent.share | consent.refusals.unshared))
        return shared
