"""An import that goes on copying the source's changes, until it is told to finish.

Each key is compared when it is copied, and both sides are listened to from before the first read. So the
finish need not read everything again. It settles what changed since, looks at the streams' groups, and checks
each side's number of keys. Whenever changes of a side may have been missed, all of that side is *swept*: read
again, and compared with what the mirrors remember.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import islice

from redis import exceptions

from gdpruler.client.connection import translating_errors
from gdpruler.errors import CommandError, Unavailable
from gdpruler.transfer.endpoints import Endpoint
from gdpruler.transfer.feeds import EventSettings
from gdpruler.transfer.migration import _check_apart
from gdpruler.transfer.mirror import Agreement, Mirror
from gdpruler.transfer.sides import FollowedSide, SourceSide, StoreSide
from gdpruler.transfer.values import KEYS_PER_STEP

_POLL_SECONDS = 0.1
_RETRY_SECONDS = 0.5
_REST_SECONDS = 2.0  # the least time between two sweeps that only time makes due
# The finish succeeds once the source has stood still this long.
_QUIET_SECONDS = 1.0
# It gives up on a source that keeps changing after this many rounds and seconds.
_ROUNDS = 3
_ROUNDS_SECONDS = 10.0
_OUTAGE_SECONDS = 30.0  # and on a side that keeps failing, after this long


class Sweep(Enum):
    """What is read in full. Of several that are due, the first here comes first."""

    STORE = "comparing the store"
    SOURCE = "copying and comparing"
    REPEAT = "comparing the source again"
    STREAMS = "comparing the streams' groups"


_ROUTINE = {Sweep.REPEAT, Sweep.STREAMS}  # these are due again and again


@dataclass(frozen=True)
class FollowOptions:
    include_erased: bool = False
    delete_extra: bool = False
    enable_events: bool = False


@dataclass(frozen=True)
class FollowStatus:
    """How far a follower has come."""

    failure: str  # why it cannot go on just now
    sweep: Sweep | None  # what has to be read before the sides can agree
    swept: int
    to_sweep: int
    changed_keys: int  # heard of, and not yet settled
    behind_seconds: float
    agreement: Agreement


class FollowListener:
    """Whoever runs a follower."""

    def wants_finish(self) -> bool:
        raise NotImplementedError

    def show(self, status: Callable[[], FollowStatus]) -> None:
        """Called after each step. Working out the status takes time, so ask only when it is to be shown."""
        raise NotImplementedError

    def note(self, text: str) -> None:
        raise NotImplementedError


def _batches(keys: list[bytes]) -> Iterator[list[bytes]]:
    for start in range(0, len(keys), KEYS_PER_STEP):
        yield keys[start : start + KEYS_PER_STEP]


class Follower:
    def __init__(
        self,
        source: SourceSide,
        store: StoreSide,
        only: tuple[int, int] | None,
        delete_extra: bool,
        listener: FollowListener,
    ) -> None:
        """`only` is a database of the source and one of the store. Without it, each keeps its number."""
        self._source = source
        self._store = store
        self._only = only
        self._delete_extra = delete_extra
        self._listener = listener
        self._mirrors: dict[int, Mirror] = {}
        if only:
            self._mirrors[only[0]] = Mirror(source, only[0], store, only[1], delete_extra)
        # For each side, the names that have changed there, with the time when that was first heard.
        self._changed: dict[FollowedSide, dict[bytes, float]] = {store: {}, source: {}}
        self._due = {Sweep.STORE, Sweep.SOURCE}
        self._sweep: Sweep | None = None
        self._steps: Iterator[int] = iter(())
        self._swept = 0
        self._to_sweep = 0
        self._sweep_began = 0.0
        self._source_read_at = time.monotonic()  # when the last whole sweep of the source began
        self._routine_at = 0.0
        self._polled_at = 0.0
        self._knows_store = False
        self._failure = ""
        self._failing_since = 0.0

    def follow(self) -> None:
        """Copy, and keep copying until the listener wants the finish."""
        while not self._listener.wants_finish():
            try:
                self._follow_once()
            except exceptions.RedisError as error:
                self._note_failure(error)

    def finish(self) -> tuple[Agreement, str]:
        """Catch up and compare. Return the result, and why it cannot be relied on, if it cannot."""
        began = time.monotonic()
        self._failing_since = began
        rounds = 0
        has_recounted = False
        while True:
            try:
                is_quiet, counts_agree = self._final_round()
            except exceptions.RedisError as error:
                self._note_failure(error)
                if time.monotonic() - self._failing_since > _OUTAGE_SECONDS:
                    raise Unavailable(f"the two sides could not be compared: {error}") from None
                continue
            rounds += 1
            if is_quiet and counts_agree:
                return self._agreement(), ""
            if is_quiet and has_recounted:
                return self._agreement(), "the numbers of keys are not those that were compared"
            if is_quiet:
                self._listener.note("the numbers of keys are not as expected, so all keys are compared again")
                self._due |= {Sweep.STORE, Sweep.SOURCE}
                has_recounted = True
            elif rounds >= _ROUNDS and time.monotonic() - began > _ROUNDS_SECONDS:
                return self._agreement(), "the source is still being written to"

    def _note_failure(self, error: Exception) -> None:
        if not self._failure:
            self._failing_since = time.monotonic()
        self._failure = str(error)
        self._abandon_sweep()
        for mirror in self._mirrors.values():
            for key in mirror.stale_keys():
                self._changed[self._source].setdefault(key, self._polled_at)
        self._listener.show(self._status)
        time.sleep(_RETRY_SECONDS)

    def _follow_once(self) -> None:
        """Settle some changes, and then sweep for as long, so that neither starves the other."""
        self._poll()
        began = time.monotonic()
        while self._settle_changes() and time.monotonic() < began + _POLL_SECONDS:
            pass
        now = time.monotonic()
        if now >= self._routine_at and self._sweep is None and not self._due:
            self._due.add(Sweep.REPEAT if self._source.gap else Sweep.STREAMS)
        until = now + max(now - began, _POLL_SECONDS)
        while self._sweep_once() and time.monotonic() < until and not self._listener.wants_finish():
            pass
        self._failure = ""
        self._listener.show(self._status)
        if not any(self._changed.values()):
            time.sleep(max(began + _POLL_SECONDS - time.monotonic(), 0))

    def _final_round(self) -> tuple[bool, bool]:
        """Settle everything once. Return whether the source stood still, and whether the counts agree."""
        began = time.monotonic()
        self._poll()
        write_mark = self._source.write_mark
        changes = self._source_changes()
        # What a sweep under way has passed may have changed since, without a word from the feeds.
        if self._sweep in _ROUTINE:
            self._sweep = None
        self._due -= _ROUTINE
        if not self._source.gap:
            self._due.add(Sweep.STREAMS)
        elif Sweep.SOURCE not in self._due:
            self._due.add(Sweep.REPEAT)
        self._settle_all()
        for mirror in self._mirrors.values():
            for keys in _batches(mirror.faulty_keys()):
                mirror.retry(keys)
        # With a fault the verdict stands already, and the counts would be off.
        counts_agree = bool(self._agreement().faults) or self._counts_agree()
        time.sleep(max(began + _QUIET_SECONDS - time.monotonic(), 0))
        self._poll()
        has_missed = bool(self._due)
        caught_up = self._source_changes()
        self._settle_all()
        self._failure = ""
        if write_mark is not None and write_mark == self._source.write_mark:
            is_still = caught_up == self._source_changes()
        else:
            # With one database to copy, the writes that were counted may have gone to others.
            is_count_useless = write_mark is None or self._only is not None
            is_still = is_count_useless and changes == self._source_changes()
        return is_still and not has_missed, counts_agree

    def _settle_all(self) -> None:
        while self._settle_changes() or self._sweep_once():
            self._listener.show(self._status)

    def _source_changes(self) -> int:
        return sum(mirror.source_changes for mirror in self._mirrors.values())

    def _counts_agree(self) -> bool:
        in_source = self._source.sizes()
        in_store = self._store.sizes()
        self._add_mirrors({*in_source, *in_store})
        return all(
            mirror.explains(in_source.get(mirror.source_db, 0), in_store.get(mirror.store_db, 0))
            for mirror in self._mirrors.values()
        )

    def _add_mirrors(self, databases: set[int]) -> None:
        if self._only is None:
            for db in databases - self._mirrors.keys():
                self._mirrors[db] = Mirror(self._source, db, self._store, db, self._delete_extra)

    def _poll(self) -> None:
        """Take in what both sides have to say, and make a sweep due for one that may have left some out."""
        now = time.monotonic()
        for side, sweep in ((self._store, Sweep.STORE), (self._source, Sweep.SOURCE)):
            try:
                names = side.changes()
            except exceptions.RedisError as error:
                if side.is_open:
                    self._listener.note(f"changes in {side.name} may have been missed: {error}")
                self._abandon_sweep()
                self._due.add(sweep)
                side.open()
                continue
            if names is None:
                self._due.add(sweep)
            for name in names or ():
                self._changed[side].setdefault(name, now)
        self._add_mirrors(self._source.databases)
        if self._source.databases - self._mirrors.keys():
            raise CommandError(
                "the source has several databases: name one in its URL, or none in the target's"
            )
        self._polled_at = now

    def _settle_changes(self) -> bool:
        """Settle a batch of each side's changed keys. Return whether there were any."""
        # Until the store has been read, nobody knows which of its keys a copy would replace.
        if not self._knows_store or not any(self._changed.values()):
            return False
        for side, check in ((self._store, Mirror.check_store), (self._source, Mirror.check_source)):
            changed = self._changed[side]
            names = list(islice(changed, KEYS_PER_STEP))
            # An invalidation does not say in which database the key is.
            for mirror in self._mirrors.values():
                check(mirror, names)
            for name in names:
                del changed[name]
        return True

    def _sweep_once(self) -> bool:
        """Take one step of the sweep that is under way or due. Return whether there was one."""
        if self._sweep is None:
            if not self._due:
                return False
            self._begin_sweep(next(sweep for sweep in Sweep if sweep in self._due))
        count = next(self._steps, None)
        if count is None:
            self._end_sweep()
        else:
            self._swept += count
        return True

    def _begin_sweep(self, sweep: Sweep) -> None:
        self._due.remove(sweep)
        self._sweep = sweep
        self._swept = 0
        self._sweep_began = time.monotonic()
        if sweep is Sweep.STORE:
            self._steps = self._sweep_store()
        elif sweep is Sweep.STREAMS:
            self._steps = self._sweep_streams()
        else:
            self._steps = self._sweep_source()

    def _end_sweep(self) -> None:
        now = time.monotonic()
        if self._sweep is Sweep.STORE:
            self._knows_store = True
        elif self._sweep is not Sweep.STREAMS:
            self._source_read_at = self._sweep_began
        is_routine = self._sweep in _ROUTINE
        self._routine_at = now + max(now - self._sweep_began if is_routine else 0, _REST_SECONDS)
        self._sweep = None

    def _abandon_sweep(self) -> None:
        if self._sweep is not None:
            self._due.add(self._sweep)
            self._sweep = None

    def _sweep_source(self) -> Iterator[int]:
        sizes = self._source.sizes()
        self._add_mirrors(set(sizes))
        self._to_sweep = sum(sizes.values())
        for mirror in list(self._mirrors.values()):
            yield from _check_all(mirror, self._source.scan(mirror.source_db), mirror.check_source)

    def _sweep_store(self) -> Iterator[int]:
        # The store asks for a sweep when manifests or consent change, which may also end a refusal.
        if self._knows_store:
            self._store.announce()
        sizes = self._store.sizes()
        self._add_mirrors(set(sizes))
        self._to_sweep = sum(sizes.values())
        for mirror in list(self._mirrors.values()):
            earlier = [*mirror.faulty_keys(), *mirror.skipped_keys()]
            yield from _check_all(mirror, self._store.scan(mirror.store_db), mirror.check_store)
            for keys in _batches(earlier):
                mirror.retry(keys)
                yield 0

    def _sweep_streams(self) -> Iterator[int]:
        for mirror in list(self._mirrors.values()):
            for keys in _batches(mirror.streams()):
                mirror.check_streams(keys)
                yield len(keys)

    def _agreement(self) -> Agreement:
        agreement = Agreement()
        for mirror in self._mirrors.values():
            mirror.add_to(agreement)
        return agreement

    def _status(self) -> FollowStatus:
        sweep = self._sweep
        if sweep is None or sweep in _ROUTINE:
            sweep = next((due for due in Sweep if due in self._due - _ROUTINE), None)
        changed = self._changed[self._source]
        current_at = (
            self._source_read_at if self._source.gap else next(iter(changed.values()), self._polled_at)
        )
        return FollowStatus(
            self._failure,
            sweep,
            self._swept if sweep is self._sweep else 0,
            self._to_sweep,
            len(changed),
            time.monotonic() - current_at,
            self._agreement(),
        )


def _check_all(
    mirror: Mirror, scanned: Iterator[list[bytes]], check: Callable[[list[bytes]], None]
) -> Iterator[int]:
    """Check the keys that a scan finds, and then those that it should have found. Yield after each batch."""
    unseen = mirror.known_keys()
    for keys in scanned:
        check(keys)
        unseen.difference_update(keys)
        yield len(keys)
    for keys in _batches(list(unseen)):
        check(keys)
        yield 0


def _only_databases(source: Endpoint, enforcer: Endpoint, in_use: set[int]) -> tuple[int, int] | None:
    """Return the one database to copy and the one to copy it to, if either URL names one."""
    if source.only_db is None and enforcer.only_db is None:
        return None
    source_db = min(in_use, default=0) if source.only_db is None else source.only_db
    return source_db, source_db if enforcer.only_db is None else enforcer.only_db


def follow(
    source: Endpoint, enforcer: Endpoint, options: FollowOptions, listener: FollowListener
) -> tuple[Agreement, str]:
    """Import and follow until the listener wants the finish, and return what `Follower.finish` does."""
    settings = EventSettings()
    origin = SourceSide(source, settings if options.enable_events else None)
    store = StoreSide(enforcer, options.include_erased)
    with source, enforcer, translating_errors():
        _check_apart(source, enforcer)
        try:
            store.open()
            origin.open()
            if origin.gap:
                listener.note(f"the source {origin.gap}: it is read again and again, and at the finish")
            only = _only_databases(source, enforcer, origin.databases)
            follower = Follower(origin, store, only, options.delete_extra, listener)
            follower.follow()
            return follower.finish()
        finally:
            store.close()
            origin.close()
            for failure in settings.restore():
                listener.note(failure)
