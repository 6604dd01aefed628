"""Makes the breach report (Art. 33): what one entity did to whose data in a window of time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gdpruler import limits
from gdpruler.audit.entries import Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.reporting import caveats
from gdpruler.monitor.reporting.conditions import format_bound
from gdpruler.monitor.reporting.impact import Impact
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.names import Names
from gdpruler.policy.names import check_name
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.catalog import Turn
from gdpruler.storage.store import Store
from gdpruler.text import counted

_EXPIRY_OR_REPRIEVE = frozenset({"expire", "persist"})


class BreachReports:
    def __init__(
        self, store: Store, configuration: Configuration, authorizer: Authorizer, log: LogSearch
    ) -> None:
        self._store = store
        self._configuration = configuration
        self._authorizer = authorizer
        self._log = log

    async def make(
        self, session: Session, entity: str, since: str | None, until: str | None, ids: Sequence[bytes]
    ) -> dict[str, Any]:
        """Return the report's own fields.

        The entity need not exist any more, since removing it is the first thing to do after a breach. The
        log has no names, so a person whose data is gone is named only if their id is among the `ids`.
        """
        self._authorizer.permit_overseer(session.caller, "report")
        directory = self._configuration.directory
        identity = directory.by_name.get(check_name(entity))
        if len(ids) > limits.REPORT_IDS:
            raise CommandError(f"a breach report takes at most {limits.REPORT_IDS} ids")
        start_us, end_us = self._log.window(since, until)
        faults: list[IntegrityError] = []
        search = Search(entity=entity, since=start_us, until=end_us, on_fault=faults.append)
        impact = Impact(self._store.ledger.person_at)
        details: dict[str, Any] = {"ids": len(ids)} if ids else {}
        async for page in self._log.entries(session, search, operation="report", report="breach", **details):
            for entry in page:
                impact.add(entry)
        await self._add_expiries(impact, search)

        names = self._log.names(owner=identity.owner if identity else None)
        await self._learn(names, ids, impact.pseudonyms())
        key_names = await names.keys(impact.pseudonyms(), impact.keys_to_show())
        writers = {self._store.addresses.pseudonym(name) for name in (*directory.by_name, entity, NOBODY)}
        described = impact.describe(names.owner, key_names, writers)
        for row in described["affected"]:
            row["dataCategories"] = self._categories(row["policies"])

        notes = caveats.about_entity(entity, sorted(directory.by_name))
        notes += caveats.about_damage(dict.fromkeys(map(str, faults)))
        notes += await self._blind_spots(start_us, end_us)
        notes += impact.caveats()
        if unnamed := sum(names.is_unknown(each) for each in impact.pseudonyms() - writers - {b""}):
            notes.append(
                f"no data is left that would name {counted(unnamed, 'person', 'people')}, shown here by # "
                "and a pseudonym. Give the report a file of your ids, and it names those that match"
            )
        window = {"since": format_bound(start_us), "until": format_bound(end_us)}
        return {"entity": entity, **window, **described, "caveats": notes}

    async def _add_expiries(self, impact: Impact, search: Search) -> None:
        """Add what has expired from the keys to which the entity gave an end, even after the window."""
        keys = impact.keys_given_an_end()
        if keys:
            later = Search(
                keys=keys, operations=_EXPIRY_OR_REPRIEVE, since=search.since, on_fault=search.on_fault
            )
            async for page in self._log.follow_up(later):
                for entry in page:
                    impact.follow_up(entry)

    async def _learn(self, names: Names, ids: Sequence[bytes], wanted: set[bytes]) -> None:
        turn = Turn()
        for id_ in ids:
            names.learn_id_if_among(id_, wanted)
            if turn.is_over():
                await turn.give_way()

    def _categories(self, policies: list[str]) -> list[str]:
        declared = [
            policy for policy in self._configuration.bundle.policies if policy.metadata.name in policies
        ]
        return sorted({category for policy in declared for category in policy.spec.data_categories})

    async def _blind_spots(self, since_us: int | None, until_us: int | None) -> list[str]:
        """Return why an intact log may still lack some requests of that window."""
        spots = []
        policies = self._configuration.bundle.policies
        optional = ", ".join(policy.metadata.name for policy in policies if not policy.spec.monitor)
        if optional:
            spots.append(f"owners can turn logging off under {optional}; such requests are not counted")
        return spots + caveats.about_periods(await self._log.losses.periods(), since_us, until_us)
