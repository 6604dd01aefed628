"""GDPR.AUDIT: the log a page at a time, so that no log is too long to read over RESP."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gdpruler.audit.entries import OUTCOMES, Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.reporting.log_search import LogSearch

MOST_ENTRIES = 5000
OPTIONS = ("KEY", "OWNER", "ENTITY", "OUTCOME", "SINCE", "UNTIL", "AFTER", "COUNT", "ORDER", "DAMAGE")


class _AuditOptions:
    def __init__(self, arguments: Sequence[bytes]) -> None:
        names = [name.decode(errors="replace").upper() for name in arguments[::2]]
        self.raw = dict(zip(names, arguments[1::2], strict=False))
        if len(arguments) != 2 * len(self.raw) or self.raw.keys() - OPTIONS:
            raise CommandError(f"expected any of {', '.join(OPTIONS)}, each once and with a value")

    def text(self, name: str) -> str | None:
        return self.raw[name].decode(errors="replace") if name in self.raw else None

    def choice(self, name: str, *choices: str) -> str | None:
        if name in self.raw and (self.text(name) or "").lower() not in choices:
            raise CommandError(f"{name} is one of {', '.join(choices)}")
        return (self.text(name) or "").lower() or None

    def number(self, name: str, least: int, most: int) -> int | None:
        value = self.raw.get(name)
        if value is not None and not (value.isdigit() and len(value) < 20 and least <= int(value) <= most):
            raise CommandError(f"{name} is a whole number from {least} to {most}")
        return None if value is None else int(value)


async def audit_page(log: LogSearch, session: Session, arguments: Sequence[bytes]) -> dict[str, Any]:
    options = _AuditOptions(arguments)
    since, until = log.window(options.text("SINCE"), options.text("UNTIL"))
    entity, outcome = options.text("ENTITY"), options.choice("OUTCOME", *OUTCOMES)
    faults: list[IntegrityError] = []
    search = Search(
        entity=entity,
        since=since,
        until=until,
        newest_first=options.choice("ORDER", "oldest", "newest") == "newest",
        after=options.number("AFTER", 0, 1 << 62),
        on_fault=faults.append if options.choice("DAMAGE", "fail", "skip") == "skip" else None,
        **(OUTCOMES[outcome] if outcome else {}),
    )
    count = options.number("COUNT", 1, MOST_ENTRIES) or MOST_ENTRIES
    entries, after = await log.page(session, search, count, options.raw.get("KEY"), options.raw.get("OWNER"))
    return {"entries": entries, "next": after, "faults": list(map(str, faults))}
