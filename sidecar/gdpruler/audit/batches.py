"""The layout of a batch's plaintext, which `encoding` writes and `decoding` reads.

    summary | ledger head, if it moved | key pseudonyms | context numbers, time steps, owners, new contexts

Entries are stored in columns, so that no Python code needs to run for each entry. The last part is called
the *rest*. It is compressed apart from the keys, so that a search for a key unpacks nothing else.

A context is written once in a segment and then named by its number, until the table of contexts starts
again. A time step is the difference from the entry before, or for the first entry from the oldest time.
The steps are stored byte by byte, all lowest bytes first, since their high bytes are long runs of zeros.
"""

import json
import struct
from typing import Any, NamedTuple

from gdpruler.audit.entries import Context

SUMMARY = struct.Struct("<HHHBqIH")
LEDGER = struct.Struct("<Q32s")
NUMBER_BYTES = 2
STEP_BYTES = 8

# The summary's flags.
HAS_LEDGER = 1
KEYS_COMPRESSED = 2
REST_COMPRESSED = 4

# This span stands for any longer one too.
LONGEST_SPAN_MS = 0xFFFFFFFF
MOST_ENTRIES = 4096

_DETAILS = json.JSONEncoder(default=str)


class BatchSummary(NamedTuple):
    """The fields of `SUMMARY`, in their stored order."""

    entries: int
    # How many contexts the table had before this batch, and how many this batch adds.
    known_contexts: int
    new_contexts: int
    flags: int
    oldest_us: int
    # From the oldest entry to the newest, rounded up.
    span_ms: int
    keys_bytes: int


def stored_fields(context: Context) -> tuple[Any, ...]:
    """Return a context's fields as a batch stores them."""
    details = None
    if context.details is not None:
        details = _DETAILS.encode(dict(context.details))
    return (
        context.entity,
        context.role,
        context.operation,
        context.purposes,
        context.allowed,
        context.reason,
        context.digest,
        context.policy,
        context.db,
        context.actor,
        context.reads,
        context.secret,
        details,
    )


def context_from(stored: tuple[Any, ...]) -> Context:
    """Undo `stored_fields`. The stored order is that of the class's own fields."""
    fields = list(stored)
    if fields[-1] is not None:
        fields[-1] = json.loads(fields[-1])
    return Context(*fields)
