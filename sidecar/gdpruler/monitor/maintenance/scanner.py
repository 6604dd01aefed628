"""The background scanner: deletes what has expired, and seals anew what is under an old key."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable

from gdpruler.audit.entries import Context
from gdpruler.monitor.core import Core
from gdpruler.monitor.drafts import Damaged, Draft
from gdpruler.monitor.execution.selection import in_chunks
from gdpruler.storage.clock import SECOND
from gdpruler.storage.engines.interface import ignore
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.records.addresses import TAG_BYTES

# With no expiry index, every record is looked at this often, or as often as a tenth of the time allows.
BLIND_SWEEP = 5 * SECOND
# Few, since nobody waits for the sweep and a client's request waits for several of its turns.
SWEPT_AT_ONCE = 100


class Sweeper:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._next_blind_sweep = 0

    async def run_once(self) -> None:
        core, table, clock = self._core, self._core.table, self._core.clock
        if core.unfiled and not table.indexes_owners:
            table.upheavals += 1
            core.unfiled.clear()
        if table.swept != table.upheavals or (table.expiry is None and clock.now() >= self._next_blind_sweep):
            upheavals, began = table.upheavals, clock.now()
            await self._tend(table.walk_all())
            table.swept = upheavals
            self._next_blind_sweep = clock.now() + max(BLIND_SWEEP, 10 * (clock.now() - began))
        while core.unfiled:
            subject = next(iter(core.unfiled))
            consent = subject.consent
            await self._tend(subject.members())
            if subject.consent is consent:
                core.unfiled.discard(subject)
        if table.expiry:
            for bucket in list(table.expiry.until(clock.trusted)):
                await self._tend(bucket.members(), refile=True)

    async def _chunks(self, entries: Iterable[Entry]) -> AsyncIterator[list[Entry]]:
        async for chunk in in_chunks(entries, SWEPT_AT_ONCE):
            self._core.require_serving()
            self._core.require_log()
            yield chunk

    async def _tend(self, entries: Iterable[Entry], *, refile: bool = False) -> None:
        core, table = self._core, self._core.table
        async for chunk in self._chunks(entries):
            # Only time that is beyond doubt deletes anything.
            now, generation, gone, outdated = core.clock.trusted, core.store.sealer.generation, [], []
            for entry in chunk:
                if entry.group.stale:
                    table.refresh(entry)
                terms, group = entry.terms, entry.group
                if entry.is_erased and core.erasures:
                    continue  # the erasure counts it
                if not entry.is_live(terms, now):
                    gone.append(entry)
                    continue
                if refile and table.expiry:
                    table.expiry.remove(entry)
                table.schedule(entry, now)
                if group.shape.generation != generation or (group.clear and terms.encryption):
                    outdated.append(entry)
            if gone:
                await core.expire(gone)
            for entry in outdated:
                await self._reseal(entry)

    async def _reseal(self, entry: Entry) -> None:
        await asyncio.sleep(0)
        core = self._core
        core.require_serving()
        # A new version would lift an erased record above the ledger's entry.
        if not entry.version or entry.is_erased:
            return
        if entry.group.stale:
            core.table.refresh(entry)
        draft = Draft.of(core, entry, entry.terms)
        try:
            draft.added, draft.dropped = draft.load_parts(), None
            core.store.commit([draft.as_write()], ignore, None)
        except Damaged:
            context = Context("", "system", "reseal", allowed=False, reason="integrity", secret=True)
            core.log.add((core.clock.now(), context, entry.address[TAG_BYTES:], entry.subject.pseudonym))
