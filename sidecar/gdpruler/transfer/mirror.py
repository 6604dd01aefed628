"""Keeps one database of the store equal to one of the source, and knows of each key whether it is.

The rules:
- A key agrees only once its value was read from the store, and matched what was read from the source.
- Both fingerprints are remembered. So either side can be checked alone, without reading the other.
- A key is *foreign* if the store has a value that did not come from the source. Replacing or deleting one is
  always counted, and one that the source lacks is deleted only if the user asked for that.
- Any call may fail halfway, and is then made again with the same keys. So a key is marked *stale* before it
  is touched, and stays so until its outcome is known.
"""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from redis import exceptions

from gdpruler.transfer.copying import Omissions, split_items
from gdpruler.transfer.fingerprints import (
    UNKNOWN,
    deadline_of,
    fingerprint,
    has_only_aged,
    matches,
    state_fingerprint,
)
from gdpruler.transfer.sides import SourceSide, StoreSide
from gdpruler.transfer.values import Value

# How far the clocks of the source, the store and this machine are taken to differ.
_SKEW_MS = 1000


@dataclass
class Agreement:
    """How the two sides stand. Counts only: key names are personal data, or credentials."""

    equal: int = 0
    skipped: int = 0  # keys of people who are erased or blocked
    skipped_items: int = 0  # their items in other keys
    faults: Counter[str] = field(default_factory=Counter)  # keys that do not agree, by cause
    extra: int = 0  # foreign keys that the source lacks
    replaced: int = 0  # foreign keys that the source's value has replaced
    deleted_extra: int = 0


def _now_ms() -> int:
    return int(time.time() * 1000)


def _has_run_out(found: bytes) -> bool:
    return 0 < deadline_of(found) <= _now_ms() + _SKEW_MS


def _is_unchanged(before: bytes | None, after: bytes | None, tolerance_ms: int = 0) -> bool:
    """Return whether nothing has happened to a key, other than that some of its fields have expired."""
    return matches(before, after, tolerance_ms) or has_only_aged(before, after, _now_ms() + _SKEW_MS)


def _surely_live(fingerprints: Iterable[bytes]) -> int:
    limit = _now_ms() + _SKEW_MS
    return sum(not 0 < deadline <= limit for deadline in map(deadline_of, fingerprints))


def _without(value: Value, items: list[list[bytes]]) -> Value | None:
    """Return what the store should have of a value whose `items` were left out."""
    left_out = set(map(tuple, items))
    kept = [item for item in split_items(value.kind, value.words) if tuple(item) not in left_out]
    if not kept and value.kind != b"stream":
        return None
    return replace(value, words=[word for item in kept for word in item])


class Mirror:
    def __init__(
        self, source: SourceSide, source_db: int, store: StoreSide, store_db: int, delete_extra: bool
    ) -> None:
        self._source = source
        self._store = store
        self.source_db = source_db
        self.store_db = store_db
        self._deletes_extra = delete_extra
        self._in_source: dict[bytes, bytes] = {}
        self._in_store: dict[bytes, bytes] = {}
        self._stream_states: dict[bytes, bytes] = {}
        self._stale: set[bytes] = set()
        self._foreign: set[bytes] = set()
        self._skipped: set[bytes] = set()
        self._skipped_items: dict[bytes, int] = {}
        self._faults: dict[bytes, str] = {}
        self._withheld: dict[bytes, str] = {}  # written, but the controller may not read them
        self._replaced: set[bytes] = set()
        self._deleted_extra = 0
        self.source_changes = 0  # how often a key was found changed, other than by a TTL

    def known_keys(self) -> set[bytes]:
        return {*self._in_source, *self._in_store, *self._stale}

    def streams(self) -> list[bytes]:
        return list(self._stream_states)

    def faulty_keys(self) -> list[bytes]:
        return list(self._faults.keys() | self._withheld.keys())

    def stale_keys(self) -> list[bytes]:
        """Return the keys that a failure has left unsettled."""
        return list(self._stale)

    def skipped_keys(self) -> list[bytes]:
        return [*self._skipped, *self._skipped_items]

    def add_to(self, agreement: Agreement) -> None:
        faults = self._withheld | self._faults
        unequal = sum(key in self._in_source for key in faults.keys() | self._skipped | self._stale)
        agreement.equal += len(self._in_source) - unequal
        agreement.skipped += len(self._skipped)
        agreement.skipped_items += sum(self._skipped_items.values())
        agreement.faults.update(faults.values())
        agreement.extra += sum(key not in self._in_source for key in self._foreign)
        agreement.replaced += len(self._replaced)
        agreement.deleted_extra += self._deleted_extra

    def explains(self, source_size: int, store_size: int) -> bool:
        """Return whether each side has as many keys as are remembered, give or take those that expire."""
        if not _surely_live(self._in_source.values()) <= source_size <= len(self._in_source):
            return False
        shown = (found for key, found in self._in_store.items() if found and key not in self._withheld)
        return _surely_live(shown) <= store_size <= len(self._in_store) + len(self._skipped)

    def retry(self, keys: list[bytes]) -> None:
        """Look at the store's keys again, and copy anew those that were refused or skipped."""
        self._stale.update(key for key in keys if key in self._faults or key not in self._withheld)
        self.check_store(keys)

    def check_streams(self, keys: list[bytes]) -> None:
        """Copy the streams whose groups have changed, without reading the entries of the others."""
        states = self._source.stream_states(self.source_db, keys)
        changed = [
            key
            for key, state in states.items()
            if isinstance(state, Exception) or state_fingerprint(state) != self._stream_states.get(key)
        ]
        self.check_source(changed)

    def check_store(self, keys: list[bytes]) -> None:
        """Read keys from the store, and settle those that are not as they were left."""
        found = self._store.read(self.store_db, keys)
        for key in keys:
            value = found.get(key)
            self._withheld.pop(key, None)
            before = self._in_store.get(key)
            if isinstance(value, exceptions.NoPermissionError):
                if before is None:
                    continue
                # Copying it again would prove nothing, and a refused copy could take the stored one away.
                # But `held` means that an erasure has spared the key, which a copy finds out and skips.
                if not str(value).startswith("held:"):
                    self._withheld[key] = f"not compared: {value}"
                    continue
            self._remember_stored(key, value)
            if not _is_unchanged(before, self._in_store.get(key)):
                self._stale.add(key)
                # UNKNOWN was left by a write of ours whose outcome we did not learn.
                if before is None or (isinstance(value, Value) and before != UNKNOWN):
                    self._foreign.add(key)
        self.check_source([key for key in keys if key in self._stale])

    def check_source(self, keys: list[bytes]) -> None:
        """Read keys from the source, and settle those that are stale or have changed."""
        tolerance_ms = self._source.tolerance_ms
        found = self._source.read(self.source_db, keys)
        gone = []
        changed = {}
        for key in dict.fromkeys(keys):
            value = found.get(key)
            before = self._in_source.get(key)
            if isinstance(value, Exception):
                self._note_unreadable(key, value)
            elif value is None:
                if before is not None or key in self._in_store or key in self._stale:
                    self.source_changes += before is not None and not _has_run_out(before)
                    gone.append(key)
            else:
                now = fingerprint(value)
                is_same = _is_unchanged(before, now, tolerance_ms)
                self.source_changes += not is_same
                if not is_same or key in self._stale:
                    self._reopen(key)
                    self._in_source[key] = now
                    changed[key] = value
                if value.stream is not None:
                    self._stream_states[key] = state_fingerprint(value.stream)
        self._remove(gone)
        self._copy(changed, tolerance_ms)

    def _reopen(self, key: bytes) -> None:
        """Forget a key's outcome."""
        self._stale.add(key)
        self._skipped.discard(key)
        self._skipped_items.pop(key, None)
        self._faults.pop(key, None)
        self._stream_states.pop(key, None)

    def _remember_stored(self, key: bytes, value: Value | Exception | None) -> None:
        if value is None:
            self._in_store.pop(key, None)
            self._foreign.discard(key)
            self._withheld.pop(key, None)
        else:
            self._in_store[key] = fingerprint(value) if isinstance(value, Value) else UNKNOWN

    def _note_unreadable(self, key: bytes, error: Exception) -> None:
        self._reopen(key)
        self._in_source[key] = UNKNOWN
        # Redis's own words for a denial may name the key.
        is_denied = isinstance(error, exceptions.NoPermissionError)
        self._faults[key] = (
            f"not copied: {'the source does not let this user read it' if is_denied else error}"
        )
        self._stale.discard(key)

    def _remove(self, keys: list[bytes]) -> None:
        """Settle keys that the source does not have."""
        for key in keys:
            self._reopen(key)
            self._in_source.pop(key, None)
        stored = [key for key in keys if key in self._in_store]
        unwanted = [key for key in stored if self._deletes_extra or key not in self._foreign]
        refusals = self._store.delete(self.store_db, unwanted)
        for key in unwanted:
            if key in refusals:
                self._faults[key] = f"not deleted: {refusals[key]}"
            else:
                self._deleted_extra += key in self._foreign
                self._remember_stored(key, None)
        self._stale.difference_update(keys)

    def _copy(self, values: dict[bytes, Value], tolerance_ms: int) -> None:
        """Settle keys that the source has. One that the store has already is not written again."""
        unequal = []
        for key in values:
            if matches(self._in_source[key], self._in_store.get(key), tolerance_ms):
                self._foreign.discard(key)
                self._stale.discard(key)
            else:
                unequal.append(key)
        for node, keys in self._source.by_node(self.source_db, unequal):
            had_copy = {key for key in keys if key in self._in_store and key not in self._foreign}
            self._in_store.update((key, UNKNOWN) for key in keys if key not in self._foreign)
            self._replaced.update(self._foreign.intersection(keys))
            omissions = self._store.write(self.store_db, [values[key] for key in keys], node)
            self._drop_outdated(omissions.erased_keys, had_copy)
            written = [key for key in keys if key not in omissions.erased_keys]
            found = self._store.read(self.store_db, written)
            for key in written:
                self._judge(values[key], found.get(key), omissions)
            self._stale.difference_update(keys)

    def _drop_outdated(self, erased: set[bytes], had_copy: set[bytes]) -> None:
        """Settle keys of erased people. An earlier copy may be of a value that was somebody else's."""
        # What the store refuses to delete, a hold has spared.
        self._store.delete(self.store_db, list(erased & had_copy))
        for key in erased - self._foreign:
            self._remember_stored(key, None)
        self._skipped |= erased
        self._replaced -= erased

    def _judge(self, value: Value, stored: Value | Exception | None, omissions: Omissions) -> None:
        """Record whether the store, read after a write, has what it should."""
        key = value.key
        before = self._in_store.get(key)
        self._withheld.pop(key, None)
        self._remember_stored(key, stored)
        if key in self._foreign and key in omissions.refused and before == self._in_store.get(key):
            self._replaced.discard(key)
        else:
            self._foreign.discard(key)
        if key in omissions.refused:
            self._faults[key] = f"not copied: {omissions.refused[key]}"
            return
        wanted: bytes | None = self._in_source[key]
        if erased_items := omissions.erased_items.get(key):
            self._skipped_items[key] = len(erased_items)
            rest = _without(value, erased_items)
            wanted = None if rest is None else fingerprint(rest)
            if rest is None:
                self._skipped.add(key)
        if isinstance(stored, Exception):
            self._faults[key] = f"not compared: {stored}"
        elif stored is None:
            if wanted is not None and not _has_run_out(wanted):
                self._faults[key] = "not equal: the store took it, and does not show it"
        elif wanted is not None and self._in_store[key] == wanted:
            self._in_store[key] = wanted  # one object for both sides, which saves memory
        elif not _is_unchanged(wanted, self._in_store[key]):
            self._faults[key] = "not equal: the store shows another value than was written"
