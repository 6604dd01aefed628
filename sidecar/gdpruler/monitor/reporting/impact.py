"""What one entity's entries in the log add up to, for each owner. Art. 4(12) makes all of it a breach.

An *act* is a kind of thing that a request did to an owner's data, such as reading or deleting it. Acts are
judged by the operation's name, since every release has logged that.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from gdpruler.audit.entries import LogEntry
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.policy.times import format_time

READS = "reads"
WRITES = "writes"
DELETES = "deletes"
ERASURES = "erasures"
METADATA_READS = "metadataReads"
METADATA_CHANGES = "metadataChanges"
CONSENT_READS = "consentReads"
CONSENT_CHANGES = "consentChanges"
LOG_READS = "logReads"
ACTS = (
    READS,
    WRITES,
    DELETES,
    ERASURES,
    METADATA_READS,
    METADATA_CHANGES,
    CONSENT_READS,
    CONSENT_CHANGES,
    LOG_READS,
)
# For these acts the distinct records are counted too, under these names.
_RECORD_COUNTS = {READS: "recordsRead", WRITES: "recordsWritten", DELETES: "recordsDeleted"}
# The counts that a breach report gives for each owner. A count of records follows the act that it is of.
FIGURES = tuple(name for act in ACTS for name in (act, _RECORD_COUNTS.get(act)) if name)

# The acts of operations that are no Redis commands, as logged for one record and for an owner as a whole.
_ON_RECORD = {
    "put": WRITES,
    "delete": DELETES,
    "deletem": DELETES,
    "flush": DELETES,
    "erase": DELETES,
    "meta": METADATA_READS,
    "explain": METADATA_READS,
    "getm": METADATA_READS,
    "search": METADATA_READS,
    "putm": METADATA_CHANGES,
}
_ON_OWNER = {
    "erase": (ERASURES,),
    "inventory": (METADATA_READS,),
    "search": (METADATA_READS,),
    "read_consent": (CONSENT_READS,),
    "consent": (CONSENT_CHANGES,),
    "alias": (CONSENT_CHANGES,),
    "unalias": (CONSENT_CHANGES,),
    "export": (CONSENT_READS, LOG_READS),
}
SEARCHES = ("getlogs", "report")


def acts_of(entry: LogEntry) -> tuple[str, ...]:
    """Return what an allowed request did."""
    context = entry.context
    if context.operation in SEARCHES:
        # The record of processing is the one report that does not read the log.
        is_processing_report = (context.details or {}).get("report") == "processing"
        return () if is_processing_report else (LOG_READS,)
    if entry.key:
        return _acts_on_record(context.operation, context.reads, bool(context.details))
    return _ON_OWNER.get(context.operation, ())


@cache
def _acts_on_record(operation: str, reads: bool, has_details: bool) -> tuple[str, ...]:
    acts = [READS] if reads else []
    command = COMMANDS.get(operation.encode())
    if command:
        change = _change_by(command, reads)
        if change:
            acts.append(change)
        return tuple(acts)
    if not reads and operation in _ON_RECORD:
        acts.append(_ON_RECORD[operation])
    # The details of a put are the metadata that it pins.
    if operation == "put" and has_details:
        acts.append(METADATA_CHANGES)
    return tuple(acts)


def _change_by(command: Command, reads: bool) -> str | None:
    """Return how a command changed the record of an entry, if it did."""
    if not command.writes:
        return WRITES if command.publishes else None
    deletes = "delete" in command.rule.needs
    if not command.moves:
        return DELETES if deletes else WRITES
    # The log does not say which of a command's keys an entry is for. But most moves read only sources.
    is_source = reads and "target: read" not in command.rule.needs
    if not is_source:
        return WRITES
    return DELETES if deletes else None


class _EntrySpan:
    """Follows when some entries on one owner were made, and under which DataPolicies."""

    __slots__ = ("_first_us", "_last_us", "_policies")

    def __init__(self) -> None:
        self._first_us = 0
        self._last_us = 0
        self._policies: set[str] = set()

    def add(self, entry: LogEntry) -> None:
        if not self._first_us:
            self._first_us = entry.time
        self._last_us = entry.time
        if entry.context.policy:
            self._policies.add(entry.context.policy)

    def describe(self) -> dict[str, Any]:
        return {
            "policies": sorted(self._policies),
            "first": format_time(self._first_us),
            "last": format_time(self._last_us),
        }


class _Exposure:
    """Counts what the entity did to one owner's data."""

    __slots__ = ("_counts", "_keys", "all_entries", "reading_entries")

    def __init__(self) -> None:
        self.all_entries = _EntrySpan()
        self.reading_entries = _EntrySpan()
        self._counts: Counter[str] = Counter()
        self._keys: defaultdict[str, set[bytes]] = defaultdict(set)

    def add(self, entry: LogEntry, acts: tuple[str, ...]) -> None:
        self.all_entries.add(entry)
        if entry.context.reads:
            self.reading_entries.add(entry)
        for act in acts:
            self._counts[act] += 1
            if act in _RECORD_COUNTS:
                self._keys[act].add(entry.key)

    def figures(self) -> dict[str, int]:
        figures = {act: self._counts[act] for act in ACTS}
        for act, name in _RECORD_COUNTS.items():
            figures[name] = len(self._keys.get(act, ()))
        return figures


class _NamedExposure(NamedTuple):
    owner: str | None
    exposure: _Exposure


class Impact:
    """Is given one entity's entries, oldest first."""

    def __init__(self) -> None:
        # By the owner's pseudonym, which is empty for entries that concern no owner.
        self._by_owner: defaultdict[bytes, _Exposure] = defaultdict(_Exposure)
        self._denied = 0
        self._listings = 0
        # The commands that moved data from a key whose entry shows only a read.
        self._copying_commands: set[str] = set()

    def add(self, entry: LogEntry) -> None:
        if not entry.context.allowed:
            self._denied += 1
            return
        command = COMMANDS.get(entry.context.operation.encode())
        if command and command.lists_keys:
            self._listings += 1
            return
        acts = acts_of(entry)
        if acts:
            self._by_owner[entry.owner].add(entry, acts)
        if command and command.moves and acts == (READS,):
            self._copying_commands.add(command.name.upper())

    def pseudonyms(self) -> set[bytes]:
        return set(self._by_owner)

    def caveats(self) -> list[str]:
        """Return what the counts cannot show."""
        caveats = []
        of_no_owner = self._by_owner.get(b"")
        if of_no_owner and of_no_owner.figures()[LOG_READS]:
            caveats.append(
                "it searched the log without naming an owner, so it may have seen anyone's entries"
            )
        if self._listings:
            caveats.append("it listed or counted keys, and the log does not say whose names it saw")
        if self._copying_commands:
            commands = ", ".join(sorted(self._copying_commands))
            caveats.append(f"a key that was both source and target of {commands} counts only as read")
        return caveats

    def describe(self, name_of: Callable[[bytes], str | None]) -> dict[str, Any]:
        """Return the report's counts. `reads`, `records` and `owners` are about reads of values alone."""
        named = [_NamedExposure(name_of(owner), exposure) for owner, exposure in self._by_owner.items()]
        named.sort(key=lambda each: each.owner or "")
        affected = []
        read_owners = []
        totals = _Exposure().figures()
        for owner, exposure in named:
            figures = exposure.figures()
            affected.append({"owner": owner, **figures, **exposure.all_entries.describe()})
            if figures[READS]:
                reads = {"reads": figures[READS], "records": figures["recordsRead"]}
                read_owners.append({"owner": owner, **reads, **exposure.reading_entries.describe()})
            for name, count in figures.items():
                totals[name] += count
        people = sum(each.owner is not None for each in named)
        return {
            "reads": totals[READS],
            "records": totals["recordsRead"],
            "denied": self._denied,
            "owners": read_owners,
            "totals": {"owners": people, **totals, "listings": self._listings},
            "affected": affected,
        }
