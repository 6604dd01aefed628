"""What the log records, and how a search describes what it wants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from gdpruler.errors import IntegrityError

# The lengths of a key's name digest, of its pseudonym, and of an owner's pseudonym.
DIGEST_BYTES = 16
KEY_BYTES = 8
OWNER_BYTES = 12
NO_KEY = bytes(DIGEST_BYTES)
NO_OWNER = bytes(OWNER_BYTES)
# In the details of an entry: who signed in through an issuer, and an erasure's signed receipt.
PERSON = "person"
SIGNED_RECEIPT = "signedReceipt"
# One request about several ids has an entry for each. They all have the same value here.
REQUEST_ID = "requestId"
# A ticket's number, or the form on which consent was given.
REFERENCE = "reference"
# The operations with which the enforcer logs that entries were lost, altered, or removed for their age.
GAP = "gap"
TAMPERING = "tampering"
RETIRE_SEGMENTS = "retire-segments"
# With a `backup` in its details, it begins a log that lacks what was logged after that backup.
RESTORE = "restore"
# The operations with which notices to processors are made and confirmed. In its details, each has the cause
# that the request's entries have too. Notices that no request has caused stand for a request themselves.
NOTIFY = "notify"
CONFIRM_NOTICE = "confirm_notice"
NOTICE_OPERATIONS = frozenset({NOTIFY, CONFIRM_NOTICE})
NOTICE_CAUSE = "noticeCause"
# These are logged under a key even if it is gone.
NEED_NO_DATA = frozenset({"erase", "getlogs", "explain", "meta"})
# The operations with which a person exercises their rights, and those that pin metadata on a record.
REQUESTS = frozenset({"export", "erase", "consent", "alias", "unalias", NOTIFY})
PINNING = frozenset({"put", "putm"})
# In the details of an entry that stands for several reads: their number, and the time of the last.
CONDENSED_READS = "condensedReads"
# The conditions of a search, by the word that users give for them.
OUTCOMES: dict[str, dict[str, Any]] = {
    "allowed": {"allowed": True},
    "denied": {"allowed": False},
    "would-deny": {"would_deny": True},
}


@dataclass(frozen=True, eq=False, slots=True)
class Context:
    """Says all of an entry but its time, key and owner.

    The log tells contexts apart by identity, and stores each once in a segment. So make one and reuse it.
    The order of the fields is part of the stored format.
    """

    entity: str
    role: str
    operation: str
    purposes: tuple[str, ...] = ()
    allowed: bool = True
    # On an allowed request, the denial that Audit mode waived.
    reason: str = ""
    # The digest of the manifests in force, and the name of the DataPolicy.
    digest: str = ""
    policy: str = ""
    db: int = 0
    # The pseudonym of the owner who calls, or is acted for.
    actor: bytes = b""
    # A value was disclosed.
    reads: bool = False
    # The key's name must never be shown.
    secret: bool = False
    details: Mapping[str, Any] | None = None

    @property
    def would_deny(self) -> bool:
        return self.allowed and bool(self.reason)


class LogEntry(NamedTuple):
    position: int
    # Unix microseconds.
    time: int
    context: Context
    # Pseudonyms, empty where the entry concerns no key or no owner.
    key: bytes
    owner: bytes


@dataclass(frozen=True)
class Search:
    """Describes the wanted entries, which meet every condition that is set.

    Keys and owners are given by their pseudonyms. `since` and `until` are Unix microseconds, and inclusive.
    """

    keys: frozenset[bytes] | None = None
    owner: bytes | None = None
    # The same person's other pseudonyms, whose entries are wanted as well as those of `owner`.
    further_owners: frozenset[bytes] | None = None
    entity: str | None = None
    # The pseudonym of the data owner who made the request.
    caller: bytes | None = None
    allowed: bool | None = None
    would_deny: bool | None = None
    reads: bool | None = None
    since: int | None = None
    until: int | None = None
    operations: frozenset[str] | None = None
    # A purpose that the request declared, or a broader one than that.
    purpose: str | None = None
    # The request's reference, in any letter case.
    reference: str | None = None
    newest_first: bool = False
    # The position of the last entry already seen: the search goes on from there, in its own direction.
    after: int | None = None
    # The log may answer from its summaries, which have only some allowed entries. With an owner, these are
    # their requests, the pins on their logging, and other people's reads, many of which may come as one.
    # With none, they are everyone's requests if `operations` names only those, and else the log's losses.
    condensed: bool = False
    # Told of each damaged segment, after which the search goes on. Without it, damage is raised.
    on_fault: Callable[[IntegrityError], None] | None = None

    @property
    def owners(self) -> list[bytes]:
        return [] if self.owner is None else [self.owner, *(self.further_owners or ())]

    @property
    def has_time_bound(self) -> bool:
        return self.since is not None or self.until is not None

    def accepts(self, context: Context) -> bool:
        """Return whether a context meets the conditions that are about contexts."""
        return (
            self.entity in (None, context.entity)
            and (self.caller is None or (context.role == "owner" and context.actor == self.caller))
            and self.allowed in (None, context.allowed)
            and (self.operations is None or context.operation in self.operations)
            and (self.purpose is None or self._has_purpose(context.purposes))
            and (self.reference is None or _has_reference(context, self.reference))
            and self.reads in (None, context.reads)
            and self.would_deny in (None, context.would_deny)
        )

    def _has_purpose(self, declared: tuple[str, ...]) -> bool:
        return any(each == self.purpose or each.startswith(f"{self.purpose}.") for each in declared)

    def covers(self, time_us: int, position: int) -> bool:
        return self.covers_times(time_us, time_us) and self.covers_positions(position, position)

    def covers_times(self, oldest_us: int, newest_us: int) -> bool:
        """Return whether the search takes in any time of that span."""
        if self.since is not None and newest_us < self.since:
            return False
        return self.until is None or oldest_us <= self.until

    def covers_positions(self, first: int, last: int) -> bool:
        """Return whether the search takes in any position from the first to the last."""
        if self.after is None:
            return True
        return first < self.after if self.newest_first else last > self.after


def _has_reference(context: Context, reference: str) -> bool:
    return bool((context.details or {}).get(REFERENCE, "").casefold() == reference.strip().casefold())


def referring_to(reference: str | None) -> dict[str, Any]:
    """Return the field for a request's reference, in an entry's details or in a result, if it has one."""
    return {} if reference is None else {REFERENCE: reference}


def system_context(operation: str, **details: Any) -> Context:
    """Return the context for something that the enforcer did by itself."""
    return Context("", "system", operation, details=details or None)


def operations_named(text: str | None) -> frozenset[str] | None:
    """Return the operations in a list with commas, in any letter case. With none, a search takes all."""
    return frozenset(name.strip().lower() for name in (text or "").split(",") if name.strip()) or None
