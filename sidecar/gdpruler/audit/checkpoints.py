"""Checkpoints (c2sp.org/tlog-checkpoint), extended by the ledger's head and the segments that are kept."""

import re
from dataclasses import dataclass

from gdpruler.audit.notes import NoteVerifier, decode, encode, open_note
from gdpruler.errors import IntegrityError

FILE = "checkpoint"
FORMAT = 1
LedgerHead = tuple[int, bytes]
EMPTY_LEDGER: LedgerHead = (0, bytes(32))

NUMBER = "(0|[1-9][0-9]{0,17})"
HASH = "([A-Za-z0-9+/]{43}=)"
TEXT = re.compile(
    f"(.+)\n{NUMBER}\n{HASH}\nformat {FORMAT}\nledger {NUMBER} {HASH}\nsegments {NUMBER} {NUMBER}\n"
)


@dataclass(frozen=True)
class Checkpoint:
    origin: str
    size: int
    root: bytes
    ledger: LedgerHead
    # Segments before the first were retired. Signing this is what tells retention from removal.
    first_segment: int
    last_segment: int

    def text(self) -> str:
        return (
            f"{self.origin}\n{self.size}\n{encode(self.root)}\nformat {FORMAT}\n"
            f"ledger {self.ledger[0]} {encode(self.ledger[1])}\n"
            f"segments {self.first_segment} {self.last_segment}\n"
        )


def open_checkpoint(note: bytes, key: str | bytes | NoteVerifier, label: str = FILE) -> Checkpoint:
    try:
        match = TEXT.fullmatch(open_note(note, key))
    except IntegrityError as error:
        raise IntegrityError(f"{label}: {error}") from None
    if match is None:
        raise IntegrityError(f"{label}: it is not a checkpoint of format {FORMAT}")
    origin, size, root, entries, head, first, last = match.groups()
    return Checkpoint(origin, int(size), decode(root), (int(entries), decode(head)), int(first), int(last))


def later_ledger(known: LedgerHead, other: LedgerHead) -> LedgerHead:
    return other if other[0] > known[0] else known
