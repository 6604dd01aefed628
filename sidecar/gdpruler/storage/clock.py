"""The enforcer's time, in Unix microseconds, and the versions that order its writes.

Retention deletes by the clock, and the host may set the wall clock to anything. So there are two times:

- `trusted` counts elapsed time, and follows the wall clock only by small steps. Only it deletes anything.
- `now()` decides requests. It is the trusted time, unless the wall clock has been far ahead of that for ten
  minutes. Then it is the wall clock, which hides what looks expired. After a day that becomes trusted too.

The time goes back in two cases: at once if the wall clock takes back one of the `leaps`, and otherwise when
the wall clock has been behind for a day.

A version is the instant of a write, raised where needed so that each is above the last. Versions never go
back, whatever the time does, so an erasure keeps covering what it covered.
"""

import time
from typing import Any, Final

from mypy_extensions import mypyc_attr

from gdpruler.storage.leaps import Leaps

SECOND: Final = 1_000_000
SMALL_STEP: Final = 5 * SECOND
BELIEVED_AFTER: Final = 600 * SECOND
TRUSTED_AFTER: Final = 86_400 * SECOND
# After a clock that was wrong, versions can run ahead of the time. Past this lead they are no instants.
VERSION_LEAD: Final = SECOND
# When the wall clock is behind, the trusted time slows down by one part in so many.
_SLOWDOWN: Final = 100
# A crash may come this long after the last note, which is saved at least once a minute.
_UNNOTED_VERSIONS: Final = 120 * SECOND


@mypyc_attr(allow_interpreted_subclasses=True)  # tests use a clock that they move themselves
class Clock:
    def __init__(
        self, last_trusted: int = 0, doubted_for: int = 0, note: dict[str, Any] | None = None
    ) -> None:
        """Start the clock from `trusted`, `doubted_for` and `note()` as the last run left them.

        The note is empty at a store's first start. With None, this start does not count as a leap.
        """
        wall = _wall()
        stored = note or {}
        last_now: int = stored.get("now", last_trusted)
        self.trusted = max(wall, last_trusted)
        self.doubted_for = 0  # how long the wall clock has been far ahead
        self.behind_for: int = stored.get("behind_for", 0)  # and how long far behind
        self._went_back_by = 0
        self.leaps = Leaps(stored)
        plausible_absence = SMALL_STEP if doubted_for else TRUSTED_AFTER
        if last_trusted and wall - last_trusted > plausible_absence:
            # Nothing tells a long stop from a wrong clock, so what looks expired is hidden at once.
            self.trusted = last_trusted
            self.doubted_for = max(doubted_for, BELIEVED_AFTER)

        self.version = 0  # the highest so far
        last_version: int = max(last_now, stored.get("version", 0))
        if last_version > wall:
            # The time may go back, so it no longer keeps versions above those of the last run.
            self.version = last_version + _UNNOTED_VERSIONS
        self._offset = 0  # from the monotonic clock to `now`
        self._adjusted_at = _elapsed()
        self._now_when_adjusted = self.trusted if note is None else last_now
        self.adjust()

    def note(self) -> dict[str, Any]:
        """Return what the next run needs besides `trusted` and `doubted_for`."""
        readings = {"now": self.now(), "version": self.version, "behind_for": self.behind_for}
        return readings | self.leaps.as_stored()

    def now(self) -> int:
        return time.monotonic_ns() // 1000 + self._offset

    def certain(self, now: int) -> int:
        """Return the latest instant that is beyond doubt."""
        return min(self.trusted, now) if self.doubted_for else now

    @property
    def skew(self) -> int:
        """How far the wall clock is ahead of `now`."""
        return _wall() - self.now()

    def adjust(self) -> None:
        """Count the time that has passed, and compare it with the wall clock. Call this often."""
        elapsed = _elapsed()
        wall = _wall()
        step = elapsed - self._adjusted_at
        self._adjusted_at = elapsed
        self.trusted += step
        expected = self._now_when_adjusted + step

        ahead = wall - self.trusted
        self.doubted_for = self.doubted_for + step if ahead > SMALL_STEP else 0
        self.behind_for = self.behind_for + step if ahead < -SMALL_STEP else 0
        takes_back_leap = SMALL_STEP < expected - wall <= self.leaps.total + SMALL_STEP
        has_held = max(self.doubted_for, self.behind_for) > TRUSTED_AFTER
        # What is left of a leap after its correction is the time that the enforcer was really stopped.
        if 0 <= ahead <= SMALL_STEP or has_held or (takes_back_leap and ahead <= TRUSTED_AFTER):
            self.trusted = wall
            self.doubted_for = 0
            self.behind_for = 0
        elif ahead < 0:
            self.trusted -= min(-ahead, step // _SLOWDOWN)
            expected -= min(-ahead, step // _SLOWDOWN)
        self._move_to(wall if self.doubted_for >= BELIEVED_AFTER else self.trusted, expected)

    def _move_to(self, now: int, expected: int) -> None:
        if now > expected + SMALL_STEP:
            self.leaps.add(now - expected, now)
        elif now < expected - SMALL_STEP:
            self.leaps.take_back(expected - now, now, SMALL_STEP)
            self._went_back_by += expected - now
        self.leaps.forget_old(now)
        self._now_when_adjusted = now
        self._offset = now - time.monotonic_ns() // 1000

    def take_step_back(self) -> int:
        """Return how far the time has gone back since this was last called."""
        went_back_by = self._went_back_by
        self._went_back_by = 0
        return went_back_by

    def next_version(self, now: int) -> int:
        self.version = now if now > self.version else self.version + 1
        return self.version

    def stamp(self) -> tuple[int, int]:
        """Return a new version, and its instant."""
        now = self.now()
        version = self.next_version(now)
        return version, version if version - now < VERSION_LEAD else now

    def witness(self, version: int) -> None:
        """Make all later versions higher than this one."""
        self.version = max(self.version, version)


def _wall() -> int:
    return time.time_ns() // 1000


def _elapsed() -> int:
    """Return the time since boot. Unlike the monotonic clock, it counts while the machine is suspended."""
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000
