"""The enforcer's time, in Unix microseconds, and the versions that order its writes.

Retention deletes by the clock, and the host may set the wall clock to anything. So there are two times:

- `trusted` counts elapsed time, and follows the wall clock only by small steps. It never runs backwards,
  and only it deletes anything.
- `now()` decides requests. It is the trusted time, unless the wall clock has been far ahead of that for ten
  minutes. Then it is the wall clock, which hides what looks expired. After a day that becomes trusted too.

A version is the instant of a write, raised where needed so that each is above the last.
"""

import time
from typing import Final

from mypy_extensions import mypyc_attr

SECOND: Final = 1_000_000
SMALL_STEP: Final = 5 * SECOND
BELIEVED_AFTER: Final = 600 * SECOND
TRUSTED_AFTER: Final = 86_400 * SECOND
# After a clock that was wrong, versions can run ahead of the time. Past this lead they are no instants.
VERSION_LEAD: Final = SECOND
# When the wall clock is behind, the trusted time slows down by one part in so many.
_SLOWDOWN: Final = 100


@mypyc_attr(allow_interpreted_subclasses=True)  # tests use a clock that they move themselves
class Clock:
    def __init__(self, last_trusted: int = 0, doubted_for: int = 0) -> None:
        """Start the clock from `trusted` and `doubted_for` as the last run left them."""
        wall = _wall()
        self.trusted = max(wall, last_trusted)
        self.doubted_for = 0  # how long the wall clock has been far ahead
        plausible_absence = SMALL_STEP if doubted_for else TRUSTED_AFTER
        if last_trusted and wall - last_trusted > plausible_absence:
            # Nothing tells a long stop from a wrong clock, so what looks expired is hidden at once.
            self.trusted = last_trusted
            self.doubted_for = max(doubted_for, BELIEVED_AFTER)
        self.version = 0  # the highest so far
        self._offset = 0  # from the monotonic clock to `now`
        self._adjusted_at = _elapsed()
        self.adjust()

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

        ahead = wall - self.trusted
        self.doubted_for = self.doubted_for + step if ahead > SMALL_STEP else 0
        if ahead < 0:
            self.trusted -= min(-ahead, step // _SLOWDOWN)
        elif ahead <= SMALL_STEP or self.doubted_for > TRUSTED_AFTER:
            self.trusted = wall
            self.doubted_for = 0
        now = wall if self.doubted_for >= BELIEVED_AFTER else self.trusted
        self._offset = now - time.monotonic_ns() // 1000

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
