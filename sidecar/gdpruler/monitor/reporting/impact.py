"""What one entity's entries in the log add up to, for each owner. Art. 4(12) makes all of it a breach.

An *act* is a kind of thing that a request did to an owner's data, such as reading or deleting it. Acts are
judged by the operation's name, since every release has logged that.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any

from gdpruler.audit.entries import REQUEST_ID, LogEntry
from gdpruler.commands.spec import Command
from gdpruler.commands.table import COMMANDS
from gdpruler.monitor.reporting.endings import SAME_REQUEST_US, Endings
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
_MOST_KEYS_SHOWN = 20
_DENIED = "denied"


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
        # Giving a field a lifetime needs both rights, and is a write as EXPIRE is.
        return DELETES if deletes and "write" not in command.rule.needs else WRITES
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
        self._first_us = min(self._first_us or entry.time, entry.time)
        self._last_us = max(self._last_us, entry.time)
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

    __slots__ = ("_counts", "_keys", "all_entries", "keys", "pseudonyms", "reading_entries")

    def __init__(self) -> None:
        self.pseudonyms: set[bytes] = set()  # those of the person's ids that the entries had
        self.keys: dict[bytes, None] = {}
        self.all_entries = _EntrySpan()
        self.reading_entries = _EntrySpan()
        self._counts: Counter[str] = Counter()
        self._keys: defaultdict[str, set[bytes]] = defaultdict(set)

    def add(self, entry: LogEntry, acts: tuple[str, ...]) -> None:
        self.all_entries.add(entry)
        self.pseudonyms.add(entry.owner)
        if entry.key:
            self.keys[entry.key] = None
        if entry.context.reads:
            self.reading_entries.add(entry)
        for act in acts:
            self._counts[act] += 1
            if act in _RECORD_COUNTS:
                self._keys[act].add(entry.key)

    def first_keys(self) -> list[bytes]:
        return list(islice(self.keys, _MOST_KEYS_SHOWN))

    def figures(self) -> dict[str, int]:
        figures = {act: self._counts[act] for act in ACTS}
        for act, name in _RECORD_COUNTS.items():
            figures[name] = len(self._keys.get(act, ()))
        return figures


class _Totals:
    """Counts each request once. One on a collection has an entry for the key and one for each person in it.

    Those entries lie close in time. So of such entries with equal key and act, each owner's tell how many
    requests there were at least.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._keys: defaultdict[str, set[bytes]] = defaultdict(set)
        self._time_us = 0
        self._by_owner: Counter[tuple[object, ...]] = Counter()
        self._most: Counter[tuple[object, ...]] = Counter()

    def add(self, entry: LogEntry, act: str) -> None:
        if entry.time - self._time_us > SAME_REQUEST_US or entry.time < self._time_us:
            self._time_us = entry.time
            self._by_owner.clear()
            self._most.clear()
        details = entry.context.details or {}
        place = entry.key or details.get(REQUEST_ID) or entry.position
        request = (place, entry.context.operation, act)
        self._by_owner[request, entry.owner] += 1
        if self._by_owner[request, entry.owner] > self._most[request]:
            self._most[request] += 1
            self.counts[act] += 1
        if act in _RECORD_COUNTS:
            self._keys[act].add(entry.key)

    def figures(self) -> dict[str, int]:
        figures = {act: self.counts[act] for act in ACTS}
        return figures | {name: len(self._keys.get(act, ())) for act, name in _RECORD_COUNTS.items()}


class Impact:
    """Is given one entity's entries, oldest first."""

    def __init__(self, person_at: Callable[[bytes, int], bytes]) -> None:
        """`person_at` gives one name for all the pseudonyms that were one person's at an instant."""
        self._person_at = person_at
        # By person. Entries that concern no owner have the empty pseudonym.
        self._by_person: defaultdict[bytes, _Exposure] = defaultdict(_Exposure)
        self._totals = _Totals()
        self._listings = 0
        # The commands that moved data from a key whose entry shows only a read.
        self._copying_commands: set[str] = set()
        self._endings = Endings()
        self._last_request: dict[bytes, object] = {}  # by person

    def add(self, entry: LogEntry) -> None:
        if not entry.context.allowed:
            self._totals.add(entry, _DENIED)
            return
        command = COMMANDS.get(entry.context.operation.encode())
        if command and command.lists_keys:
            self._listings += 1
            return
        acts = acts_of(entry)
        self._count(entry, acts)
        if command and command.moves and acts == (READS,):
            self._copying_commands.add(command.name.upper())
        self._endings.note_request(entry)

    def keys_given_an_end(self) -> frozenset[bytes]:
        return self._endings.keys()

    def follow_up(self, entry: LogEntry) -> None:
        """Take anyone's later entry on one of those keys, and count an expiry that the entity caused."""
        if self._endings.is_its_expiry(entry):
            self._count(entry, (DELETES,))

    def _count(self, entry: LogEntry, acts: tuple[str, ...]) -> None:
        if not acts:
            return
        person = self._person_at(entry.owner, entry.time)
        request = (entry.context.details or {}).get(REQUEST_ID)
        is_repeated = request is not None and self._last_request.get(person) == request
        self._by_person[person].add(entry, () if is_repeated else acts)
        if request is not None:
            self._last_request[person] = request
        for act in acts:
            self._totals.add(entry, act)

    def keys_to_show(self) -> set[bytes]:
        return {key for exposure in self._by_person.values() for key in exposure.first_keys()}

    def pseudonyms(self) -> set[bytes]:
        return {each for exposure in self._by_person.values() for each in exposure.pseudonyms}

    def caveats(self) -> list[str]:
        """Return what the counts cannot show."""
        caveats = []
        of_no_owner = self._by_person.get(b"")
        if of_no_owner and of_no_owner.figures()[LOG_READS]:
            caveats.append(
                "it searched the log without naming an owner, so it may have seen anyone's entries"
            )
        caveats += self._endings.caveats()
        if self._listings:
            caveats.append("it listed or counted keys, and the log does not say whose names it saw")
        if self._copying_commands:
            commands = ", ".join(sorted(self._copying_commands))
            caveats.append(f"a key that was both source and target of {commands} counts only as read")
        return caveats

    def describe(
        self, name_of: Callable[[bytes], str | None], key_names: dict[bytes, str], writers: set[bytes]
    ) -> dict[str, Any]:
        """Return the report's counts. `reads`, `records` and `owners` are about reads of values alone.

        `writers` are the pseudonyms of the entities, which own data without being a person.
        """
        affected = []
        read_owners = []
        for exposure in self._by_person.values():
            ids = sorted(filter(None, map(name_of, exposure.pseudonyms)), key=_named_first)
            owner = ids[0] if ids else None
            figures = exposure.figures()
            keys = sorted(key_names[key] for key in exposure.first_keys())
            further = {"aliases": ids[1:], "keys": keys, "moreKeys": len(exposure.keys) - len(keys)}
            affected.append({"owner": owner, **figures, **exposure.all_entries.describe(), **further})
            if figures[READS]:
                reads = {"reads": figures[READS], "records": figures["recordsRead"]}
                read_owners.append({"owner": owner, **reads, **exposure.reading_entries.describe()})
        totals = self._totals.figures()
        people = len(self._by_person.keys() - writers - {b""})
        return {
            "reads": totals[READS],
            "records": totals["recordsRead"],
            "denied": self._totals.counts[_DENIED],
            "owners": sorted(read_owners, key=_by_owner),
            "totals": {"owners": people, **totals, "listings": self._listings},
            "affected": sorted(affected, key=_by_owner),
        }


def _named_first(shown: str) -> tuple[bool, str]:
    return shown.startswith("#"), shown


def _by_owner(row: dict[str, Any]) -> str:
    return row["owner"] or ""
