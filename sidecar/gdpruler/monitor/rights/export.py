"""Access and portability (Art. 15, 20): all of one owner's data, and who received it."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Any

from gdpruler.audit.entries import Search
from gdpruler.errors import IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import INTEGRITY, Core
from gdpruler.monitor.execution.bulk import describe, masked, values_of
from gdpruler.monitor.execution.selection import records_of
from gdpruler.monitor.reporting.log_search import Names
from gdpruler.monitor.requests import ALLOWED
from gdpruler.policy.explaining import as_json
from gdpruler.policy.facts import OWNER
from gdpruler.policy.times import format_time
from gdpruler.storage.index.entries import Entry


async def exported_records(core: Core, session: Session, owner: bytes) -> AsyncIterator[list[dict[str, Any]]]:
    async for chunk in records_of(core, core.table.subject(owner)):
        core.require_serving()
        core.require_log()
        caller, now, page = session.caller, core.clock.now(), []
        entries = [entry for entry in chunk if entry.is_live(entry.terms, now)]
        for entry, value in zip(entries, values_of(core, entries), strict=True):
            if value is None or entry.terms.monitor:
                core.note_entry(caller, "export", INTEGRITY if value is None else ALLOWED, entry, reads=True)
            page.append(_record(core, entry, value))
        yield page


def _record(core: Core, entry: Entry, value: Any) -> dict[str, Any]:
    policy, metadata = entry.group.policy, describe(entry, entry.terms)
    return {
        **({"key": masked(core, entry)} if policy and policy.secret_keys else as_json("key", entry.name)),
        "db": entry.group.db,
        "type": metadata["type"],
        **({"value": None, "error": "integrity"} if value is None else as_json("value", value)),
        "metadata": metadata,
    }


async def recipients(core: Core, owner: bytes) -> tuple[list[dict[str, Any]], list[str]]:
    """Who read what, from the log, and the faults in the log that may hide more."""
    faults: list[IntegrityError] = []
    search = Search(owner=core.store.addresses.pseudonym(owner), reads=True, on_fault=faults.append)
    names = Names(core, owner=owner)
    found: dict[tuple[str, tuple[str, ...]], dict[str, Any]] = {}
    async for page in core.search(search):
        unseen = []
        for entry in page:
            context = entry.context
            if context.allowed and context.role != OWNER:
                row = found.get((context.entity, context.purposes))
                if row is None:
                    row = {"entity": context.entity, "role": context.role, "purposes": list(context.purposes)}
                    found[context.entity, context.purposes] = row
                    row.update(reads=0, first=entry.time, keys={})
                row["reads"] += 1
                row["last"] = entry.time
                if entry.key not in row["keys"]:
                    row["keys"][entry.key] = None
                    unseen.append((row, entry))
        for (row, entry), shown in zip(
            unseen, await names.render([entry for _, entry in unseen]), strict=True
        ):
            row["keys"][entry.key] = shown["key"]
    for row in found.values():
        row.update(first=format_time(row["first"]), last=format_time(row["last"]))
        row["keys"] = sorted(filter(None, row["keys"].values()))
    return list(found.values()), [str(fault) for fault in faults]
