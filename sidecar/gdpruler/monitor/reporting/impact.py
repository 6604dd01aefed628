"""What one entity's entries in the log add up to, for each owner. Art. 4(12) makes all of it a breach."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from gdpruler.audit.entries import LogEntry
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.policy.times import format_time

READS, WRITES, DELETES, LOG_READS = "reads", "writes", "deletes", "logReads"
_OF_RECORDS = {READS: "recordsRead", WRITES: "recordsWritten", DELETES: "recordsDeleted"}
ACTS = (
    *_OF_RECORDS,
    *("erasures", "metadataReads", "metadataChanges", "consentReads", "consentChanges", LOG_READS),
)
# The counts that a breach report gives for each owner. A count of records follows the act that it is of.
FIGURES = tuple(name for act in ACTS for name in (act, _OF_RECORDS.get(act)) if name)
# Operations that are no Redis commands, as they are logged for one record, and for an owner as a whole.
_ON_RECORD = {
    "put": WRITES,
    **dict.fromkeys(("delete", "deletem", "flush", "erase"), DELETES),
    **dict.fromkeys(("meta", "explain", "getm"), "metadataReads"),
    "putm": "metadataChanges",
}
_ON_OWNER = {
    "erase": ("erasures",),
    "inventory": ("metadataReads",),
    "read_consent": ("consentReads",),
    **dict.fromkeys(("consent", "alias", "unalias"), ("consentChanges",)),
    "export": ("consentReads", LOG_READS),
}
SEARCHES = ("getlogs", "report")


def _change_by(command: Command, reads: bool) -> str | None:
    """The log does not say which of a command's keys an entry is for. But most moves read only sources."""
    if not command.writes:
        return WRITES if command.publishes else None
    deletes = "delete" in command.rule.needs
    if command.moves and reads and "target: read" not in command.rule.needs:
        return DELETES if deletes else None
    return DELETES if deletes and not command.moves else WRITES


@cache
def _acts_on_record(operation: str, reads: bool, has_details: bool) -> tuple[str, ...]:
    if command := COMMANDS.get(operation.encode()):
        acts = [_change_by(command, reads)]
    else:
        pins = operation == "put" and has_details
        acts = [None if reads else _ON_RECORD.get(operation), "metadataChanges" if pins else None]
    return tuple(filter(None, [READS if reads else None, *acts]))


def acts_of(entry: LogEntry) -> tuple[str, ...]:
    """What an allowed request did, judged by its operation's name, which every release has logged."""
    context = entry.context
    if context.operation in SEARCHES:
        return () if (context.details or {}).get("report") == "processing" else (LOG_READS,)
    if entry.key:
        return _acts_on_record(context.operation, context.reads, bool(context.details))
    return _ON_OWNER.get(context.operation, ())


@dataclass(slots=True)
class _Trace:
    """Of some entries on one owner."""

    first: int = 0
    last: int = 0
    policies: set[str] = field(default_factory=set)

    def add(self, entry: LogEntry) -> None:
        self.first, self.last = self.first or entry.time, entry.time
        self.policies.add(entry.context.policy)

    def describe(self) -> dict[str, Any]:
        times = {"first": format_time(self.first), "last": format_time(self.last)}
        return {"policies": sorted(self.policies - {""}), **times}


@dataclass(slots=True)
class _Exposure:
    counts: Counter[str] = field(default_factory=Counter)
    keys: defaultdict[str, set[bytes]] = field(default_factory=lambda: defaultdict(set))
    of_reads: _Trace = field(default_factory=_Trace)
    of_all: _Trace = field(default_factory=_Trace)

    def figures(self) -> dict[str, int]:
        records = {name: len(self.keys.get(act, ())) for act, name in _OF_RECORDS.items()}
        return {act: self.counts[act] for act in ACTS} | records


class Impact:
    def __init__(self) -> None:
        self.by_owner: defaultdict[bytes, _Exposure] = defaultdict(_Exposure)
        self._denied = self._listings = 0
        self._copies: set[str] = set()

    def add(self, entry: LogEntry) -> None:
        context, command = entry.context, COMMANDS.get(entry.context.operation.encode())
        if not context.allowed:
            self._denied += 1
        elif command and command.lists_keys:
            self._listings += 1
        elif acts := acts_of(entry):
            exposure = self.by_owner[entry.owner]
            exposure.of_all.add(entry)
            if context.reads:
                exposure.of_reads.add(entry)
            for act in acts:
                exposure.counts[act] += 1
                if act in _OF_RECORDS:
                    exposure.keys[act].add(entry.key)
            if command and command.moves and acts == (READS,):
                self._copies.add(command.name.upper())

    def caveats(self) -> list[str]:
        caveats = []
        if b"" in self.by_owner and self.by_owner[b""].counts[LOG_READS]:
            caveats.append(
                "it searched the log without naming an owner, so it may have seen anyone's entries"
            )
        if self._listings:
            caveats.append("it listed or counted keys, and the log does not say whose names it saw")
        if self._copies:
            caveats.append(
                f"a key that was both source and target of {', '.join(sorted(self._copies))} "
                "counts only as read"
            )
        return caveats

    def describe(self, name_of: Callable[[bytes], str | None]) -> dict[str, Any]:
        """`reads`, `records` and `owners` are about reads of values alone."""
        named = [(name_of(pseudonym), exposure) for pseudonym, exposure in self.by_owner.items()]
        owners, affected, totals = [], [], _Exposure().figures()
        for owner, exposure in sorted(named, key=lambda pair: pair[0] or ""):
            figures = exposure.figures()
            affected.append({"owner": owner, **figures, **exposure.of_all.describe()})
            if figures[READS]:
                read = {"reads": figures[READS], "records": figures["recordsRead"]}
                owners.append({"owner": owner, **read, **exposure.of_reads.describe()})
            for name, count in figures.items():
                totals[name] += count
        people = sum(row["owner"] is not None for row in affected)
        return {
            "reads": totals[READS],
            "records": totals["recordsRead"],
            "denied": self._denied,
            "owners": owners,
            "totals": {"owners": people, **totals, "listings": self._listings},
            "affected": affected,
        }
