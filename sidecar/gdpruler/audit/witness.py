"""The witness's rule: a checkpoint is accepted only as a consistent successor of the last one."""

from collections.abc import Sequence

from gdpruler.audit.checkpoints import Checkpoint, open_checkpoint
from gdpruler.audit.notes import NoteVerifier
from gdpruler.audit.tree import verify_consistency
from gdpruler.errors import IntegrityError


class Rollback(IntegrityError):
    """The log or the ledger is shorter than it has been."""


class Fork(IntegrityError):
    """The log or the ledger has a different past than the one that was witnessed."""


def check_successor(
    old: bytes | None,
    new: bytes,
    proof: Sequence[bytes],
    key: str | bytes | NoteVerifier,
    origin: str | None = None,
) -> Checkpoint:
    """Returns `new`, opened, if it may replace `old`. The proof leads from the one to the other."""
    after = open_checkpoint(new, key)
    if origin not in (None, after.origin):
        raise Fork(f"the checkpoint is of the log {after.origin}, not of {origin}")
    if old is None:
        return after
    before = open_checkpoint(old, key, "the witnessed checkpoint")
    if after.origin != before.origin:
        raise Fork(f"the checkpoint is of the log {after.origin}, not of {before.origin}")
    if after.size < before.size:
        raise Rollback(f"rollback: the log has {after.size} batches, and {before.size} were witnessed")
    try:
        verify_consistency(before.size, before.root, after.size, after.root, proof)
    except IntegrityError as error:
        raise Fork(f"fork: the log is not the one witnessed at {before.size} batches: {error}") from None
    entries, witnessed = after.ledger[0], before.ledger[0]
    if entries < witnessed:
        raise Rollback(f"rollback: the ledger has {entries} entries, and {witnessed} were witnessed")
    if entries == witnessed and after.ledger != before.ledger:
        raise Fork(f"fork: the ledger is not the one witnessed at {witnessed} entries")
    return after
