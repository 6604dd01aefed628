"""The witness's rule: a checkpoint is accepted only as a consistent successor of the last one."""

from collections.abc import Sequence

from gdpruler.audit.checkpoints import Checkpoint, Comparison, LedgerHead, open_checkpoint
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
    """Open and return the checkpoint `new` if it may replace `old`. The proof leads from `old` to `new`."""
    after = open_checkpoint(new, key)
    if origin is not None and origin != after.origin:
        raise _other_log(after, origin)
    if old is not None:
        before = open_checkpoint(old, key, "the witnessed checkpoint")
        _check_log(before, after, proof)
        _check_ledger(before.ledger, after.ledger)
    return after


def _check_log(before: Checkpoint, after: Checkpoint, proof: Sequence[bytes]) -> None:
    def proven_root(size: int) -> bytes:
        # A witness has no batches to hash. It knows the earlier root of the new log only through the proof.
        try:
            verify_consistency(size, before.root, after.size, after.root, proof)
        except IntegrityError as error:
            raise Fork(f"fork: the log is not the one witnessed at {size} batches: {error}") from None
        return before.root

    comparison = before.compare(after.origin, after.size, proven_root)
    if comparison is Comparison.ROLLED_BACK:
        raise Rollback(f"rollback: the log has {after.size} batches, and {before.size} were witnessed")
    if comparison is not Comparison.CONSISTENT:
        raise _other_log(after, before.origin)


def _check_ledger(before: LedgerHead, after: LedgerHead) -> None:
    if after.entries < before.entries:
        raise Rollback(
            f"rollback: the ledger has {after.entries} entries, and {before.entries} were witnessed"
        )
    if after.entries == before.entries and after.digest != before.digest:
        raise Fork(f"fork: the ledger is not the one witnessed at {before.entries} entries")


def _other_log(checkpoint: Checkpoint, expected: str) -> Fork:
    return Fork(f"the checkpoint is of the log {checkpoint.origin}, not of {expected}")
