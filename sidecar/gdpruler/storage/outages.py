"""Settles the writes around an outage of the engine, before the index is corrected and anything is served.

An engine applies writes in order, and a crash or a failover takes away only the newest. So there are two
questions, which are answered in this order by reading the keys back:

1. After a restart or a failover, does it still have the writes that it acknowledged? No two blobs are alike.
   So if it has the blob of one recent write, it has all writes before that, and the rest can be made again.
2. How many of the commits that it never answered has it taken? That decides the `CommitVerdict`.

The engine is trusted no more than otherwise. Only blobs that this run has sealed are written, and whatever is
loaded later must still be the version that the index has.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from gdpruler.errors import Unavailable
from gdpruler.storage.commit import Commit
from gdpruler.storage.commits import merged
from gdpruler.storage.engines.interface import BulkReader
from gdpruler.storage.internals import Internals
from gdpruler.storage.recent_writes import RecentWrite
from gdpruler.storage.records.sealing import version_of

# Versions of records, by address. 0 stands for a record that is absent.
_Versions = dict[bytes, int]
# So much of a blob tells it from any other. Keeping no more bounds the memory, whatever the engine has.
_HEAD_BYTES = 512


class Outages:
    def __init__(self, internals: Internals) -> None:
        self._engine = internals.engine
        self._commits = internals.commits

    @property
    def next_commit(self) -> int:
        """The number of the commit that takes the next write."""
        return self._commits.open.number

    # Acknowledged writes.

    def keep_recent_writes(self) -> None:
        """From now on, keep the newest writes for `write_again`."""
        self._commits.keep_recent_writes()

    def forget_old_writes(self) -> None:
        self._commits.recent.forget_old()

    async def write_again(self) -> int | None:
        """Give a restarted engine the acknowledged writes that it has lost, and return how many keys.

        Return None, and write nothing, if it may have lost more than is kept.
        """
        recent = self._commits.recent
        writes = recent.all()
        if not writes:
            return 0 if recent.is_whole else None
        acknowledged = _final_state(writes)
        stored = await self._read(acknowledged)
        if not any(stored.get(key) == _head(blob) for write in writes for key, blob in write.puts.items()):
            return None

        differing = [key for key, blob in acknowledged.items() if stored.get(key) != _head(blob)]
        in_doubt = self._writes_in_doubt()
        if all((key, stored.get(key)) in in_doubt for key in differing):
            return 0  # it is ahead of what it acknowledged, not behind
        puts = {key: blob for key in differing if (blob := acknowledged[key]) is not None}
        await self._commits.write(puts, [key for key in differing if key not in puts])
        return len(differing)

    def _writes_in_doubt(self) -> set[tuple[bytes, bytes | None]]:
        writes: set[tuple[bytes, bytes | None]] = set()
        for commit in self._commits.in_doubt:
            writes.update((key, None) for key in commit.deletes)
            writes.update((key, _head(blob)) for key, blob in commit.puts.items())
        return writes

    # Unanswered writes.

    async def decide(self) -> None:
        """Find out which of the unanswered commits the engine has taken. `announce` then tells who waits."""
        verdict = self._commits.verdict
        commits = self._commits.undecided
        if commits:
            states = _states_along(commits)
            stored = await self._read(states[0])
            found = {address: _version_or_zero(stored.get(address)) for address in states[0]}
            if found in states:
                # Where two are alike, as before a SET and after its DEL, either answer is true.
                verdict.decide(max(count for count, state in enumerate(states) if state == found))
            elif verdict.can_be_decided and _lies_between(found, states):
                await self._complete(commits)
                verdict.decide(len(commits))
        # The engine may now have writes that are not among them, so they no longer say what it should have.
        self._commits.recent.clear()

    def announce(self) -> None:
        """Release the replies that wait for the verdict. Call this once requests are served again."""
        self._commits.verdict.announce()

    async def _complete(self, commits: list[Commit]) -> None:
        """Make the commits whole. The engine has some slots of one, or has refused one and taken the next."""
        writes = merged(commits)
        await self._commits.write(writes.puts, writes.deletes)

    async def _read(self, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        """Return the `_head` of each key that the engine has, all as of one connection to it."""
        failures = self._commits.failures
        stored: dict[bytes, bytes] = {}
        async for found in BulkReader(self._engine).read(list(keys)):
            stored.update((key, blob[:_HEAD_BYTES]) for key, blob in found)
        if failures != self._commits.failures:
            raise Unavailable("the engine failed again")
        return stored


def _head(blob: bytes | None) -> bytes | None:
    return None if blob is None else blob[:_HEAD_BYTES]


def _final_state(writes: Sequence[RecentWrite]) -> dict[bytes, bytes | None]:
    """Return each key's blob after all the writes, or None if it ends up deleted."""
    state: dict[bytes, bytes | None] = {}
    for write in writes:
        state.update(dict.fromkeys(write.deletes))
        state.update(write.puts)
    return state


def _states_along(commits: list[Commit]) -> list[_Versions]:
    """Return the versions of the records that the commits change: before the first, and after each.

    A record's parts are written together with it, so they need no look of their own.
    """
    before: _Versions = {}
    for commit in commits:
        for replacement in commit.replacements:
            before.setdefault(replacement.address, replacement.version_before)
    states = [before]
    for commit in commits:
        addresses = [replacement.address for replacement in commit.replacements]
        changes = {address: _version_or_zero(commit.puts.get(address)) for address in addresses}
        states.append(states[-1] | changes)
    return states


def _lies_between(found: _Versions, states: list[_Versions]) -> bool:
    """Return whether each record is as one of the states has it, so that nothing else has changed any."""
    return all(any(state[address] == version for state in states) for address, version in found.items())


def _version_or_zero(blob: bytes | None) -> int:
    return version_of(blob) if blob else 0
