"""GDPR.AUDIT: the log a page at a time, so that no log is too long to read over RESP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gdpruler.audit.entries import OUTCOMES, Search, operations_named
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.reporting.log_following import LogFollowing
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.policy.names import check_reference

MOST_ENTRIES = 5000
OPTIONS = (
    "KEY",
    "OWNER",
    "ENTITY",
    "OPERATION",
    "PURPOSE",
    "REFERENCE",
    "OUTCOME",
    "SINCE",
    "UNTIL",
    "AFTER",
    "COUNT",
    "ORDER",
    "DAMAGE",
    "FOLLOW",
)
_MOST_DIGITS = 19


class _AuditOptions:
    """Reads the command's pairs of a name and a value. An option that is absent gives None."""

    def __init__(self, arguments: Sequence[bytes]) -> None:
        names = [name.decode(errors="replace").upper() for name in arguments[::2]]
        self._values = dict(zip(names, arguments[1::2], strict=False))
        has_distinct_pairs = len(arguments) == 2 * len(self._values)
        if not has_distinct_pairs or self._values.keys() - OPTIONS:
            raise CommandError(f"expected any of {', '.join(OPTIONS)}, each once and with a value")

    def raw(self, name: str) -> bytes | None:
        return self._values.get(name)

    def text(self, name: str) -> str | None:
        value = self.raw(name)
        return None if value is None else value.decode(errors="replace")

    def choice(self, name: str, *choices: str) -> str | None:
        text = self.text(name)
        if text is None:
            return None
        if text.lower() not in choices:
            raise CommandError(f"{name} is one of {', '.join(choices)}")
        return text.lower()

    def number(self, name: str, least: int, most: int) -> int | None:
        value = self.raw(name)
        if value is None:
            return None
        if not value.isdigit() or len(value) > _MOST_DIGITS or not least <= int(value) <= most:
            raise CommandError(f"{name} is a whole number from {least} to {most}")
        return int(value)


async def audit_page(
    log: LogSearch, following: LogFollowing, session: Session, arguments: Sequence[bytes]
) -> dict[str, Any]:
    """Answer GDPR.AUDIT, given the arguments after its name."""
    options = _AuditOptions(arguments)
    since, until = log.window(options.text("SINCE"), options.text("UNTIL"))
    outcome = options.choice("OUTCOME", *OUTCOMES)
    reference = options.raw("REFERENCE")
    faults: list[IntegrityError] = []
    search = Search(
        entity=options.text("ENTITY"),
        operations=operations_named(options.text("OPERATION")),
        purpose=options.text("PURPOSE"),
        reference=None if reference is None else check_reference(reference),
        since=since,
        until=until,
        newest_first=options.choice("ORDER", "oldest", "newest") == "newest",
        after=options.number("AFTER", 0, 1 << 62),
        on_fault=faults.append if options.choice("DAMAGE", "fail", "skip") == "skip" else None,
    )
    if outcome:
        search = replace(search, **OUTCOMES[outcome])
    count = options.number("COUNT", 1, MOST_ENTRIES) or MOST_ENTRIES
    cursor = options.raw("FOLLOW")
    if cursor is not None:
        if any(options.raw(name) is not None for name in ("UNTIL", "AFTER", "ORDER")):
            raise CommandError("FOLLOW goes with none of UNTIL, AFTER and ORDER")
        return await following.poll(session, cursor, search, count, options.raw("KEY"), options.raw("OWNER"))
    entries, after = await log.page(session, search, count, options.raw("KEY"), options.raw("OWNER"))
    scope = await log.scope(session, search, options.raw("OWNER"))
    return {"entries": entries, "next": after, "faults": [str(fault) for fault in faults], **scope}
