"""Checkpoints (c2sp.org/tlog-checkpoint), extended by the ledger's head and the segments that are kept."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from gdpruler.audit.notes import NoteVerifier, decode, encode, open_note
from gdpruler.errors import IntegrityError

FILE = "checkpoint"
FORMAT = 1

_NUMBER = "(0|[1-9][0-9]{0,17})"
_HASH = "([A-Za-z0-9+/]{43}=)"
_TEXT = re.compile(
    f"(.+)\n{_NUMBER}\n{_HASH}\nformat {FORMAT}\nledger {_NUMBER} {_HASH}\nsegments {_NUMBER} {_NUMBER}\n"
)


class LedgerHead(NamedTuple):
    """How many entries the ledger has, and a hash that stands for all of them."""

    entries: int
    digest: bytes


EMPTY_LEDGER = LedgerHead(0, bytes(32))


def later_ledger(known: LedgerHead, other: LedgerHead) -> LedgerHead:
    return other if other.entries > known.entries else known


class Comparison(Enum):
    """How a log stands to a checkpoint."""

    # The log begins with the batches that the checkpoint covers.
    CONSISTENT = auto()
    OTHER_ORIGIN = auto()
    # The log is shorter than the checkpoint says.
    ROLLED_BACK = auto()
    # The log is long enough, but has other batches.
    FORKED = auto()


@dataclass(frozen=True)
class Checkpoint:
    # The log's name.
    origin: str
    # The number of batches, and the root of their tree.
    size: int
    root: bytes
    ledger: LedgerHead
    # Segments before the first were retired. Signing this is what tells retention from removal.
    first_segment: int
    last_segment: int

    def text(self) -> str:
        return (
            f"{self.origin}\n{self.size}\n{encode(self.root)}\nformat {FORMAT}\n"
            f"ledger {self.ledger.entries} {encode(self.ledger.digest)}\n"
            f"segments {self.first_segment} {self.last_segment}\n"
        )

    def compare(self, origin: str, size: int, root_at: Callable[[int], bytes]) -> Comparison:
        """Compare a log of `size` batches with this checkpoint. A start, a verifier and the witness all do.

        `root_at` gives the root of so many first batches of that log. It raises if it cannot know the root.
        """
        if origin != self.origin:
            return Comparison.OTHER_ORIGIN
        if size < self.size:
            return Comparison.ROLLED_BACK
        if root_at(self.size) != self.root:
            return Comparison.FORKED
        return Comparison.CONSISTENT


def open_checkpoint(note: bytes, key: str | bytes | NoteVerifier, label: str = FILE) -> Checkpoint:
    """Check the note's signature, and return what it says. An error calls the note by `label`."""
    try:
        match = _TEXT.fullmatch(open_note(note, key))
    except IntegrityError as error:
        raise IntegrityError(f"{label}: {error}") from None
    if match is None:
        raise IntegrityError(f"{label}: it is not a checkpoint of format {FORMAT}")
    origin, size, root, ledger_entries, ledger_digest, first_segment, last_segment = match.groups()
    ledger = LedgerHead(int(ledger_entries), decode(ledger_digest))
    return Checkpoint(origin, int(size), decode(root), ledger, int(first_segment), int(last_segment))


def older_than_retention(label: str) -> str:
    """Word the fault of a checkpoint whose batches have been retired."""
    return f"{label} is older than the log retention, so it cannot be compared"
