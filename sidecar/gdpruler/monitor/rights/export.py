"""Access and portability (Art. 15, 20): one owner's records on this enforcer."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from functools import partial
from typing import Any

from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.execution.bulk import describe, masked
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import for_reading, records_of
from gdpruler.monitor.recorder import ALLOWED, INTEGRITY, Recorder
from gdpruler.policy.explaining import as_json
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.store import Store


class Exporter:
    def __init__(self, store: Store, recorder: Recorder, runner: Runner) -> None:
        self._store = store
        self._recorder = recorder
        self._runner = runner

    async def records(self, session: Session, owner: bytes) -> AsyncGenerator[list[dict[str, Any]], None]:
        """The caller has been permitted."""
        async for chunk in records_of(self._store, owner):
            for some in for_reading(self._store, chunk):
                yield await self._runner.atomically(partial(self._page, session, some))

    def _page(self, session: Session, chunk: list[Entry], executor: Executor) -> list[dict[str, Any]]:
        self._recorder.require_writable()
        caller, now, page = session.caller, executor.transaction.now, []
        entries = [entry for entry in self._store.current(chunk) if entry.is_live(entry.terms, now)]
        for entry, value in zip(entries, executor.transaction.contents(entries), strict=True):
            policy, metadata, digest = entry.group.policy, describe(entry), self._store.digest(entry)
            if value is None or entry.terms.monitor:
                decision = INTEGRITY if value is None else ALLOWED
                self._recorder.note_record(caller, "export", decision, entry, digest, reads=True)
            is_secret = policy and policy.secret_keys
            page.append(
                {
                    **(
                        {"key": masked(self._recorder.log, digest)}
                        if is_secret
                        else as_json("key", entry.name)
                    ),
                    "db": entry.db,
                    "type": metadata["type"],
                    **({"value": None, "error": "integrity"} if value is None else as_json("value", value)),
                    "metadata": metadata,
                }
            )
        return page
