"""The enforcer's time, in Unix microseconds, and the versions that order its writes.

It counts elapsed time and follows the wall clock only by small steps. A wall clock that stays far
ahead is at length used for decisions, but deletes nothing until it has held for a day.
"""

import time

SECOND = 1_000_000
SMALL_STEP = 5 * SECOND
BELIEVED_AFTER = 600 * SECOND
TRUSTED_AFTER = 86_400 * SECOND
# Versions can run ahead of the time, after a clock that was wrong. Past this they are no time.
VERSION_LEAD = SECOND


class Clock:
    def __init__(self, last_trusted: int = 0, doubted_for: int = 0) -> None:
        wall = self._wall()
        long_absence = last_trusted and wall - last_trusted > (SMALL_STEP if doubted_for else TRUSTED_AFTER)
        self.trusted = last_trusted if long_absence else max(wall, last_trusted)
        # Nothing tells a long stop from a wrong clock, so what looks expired is hidden at once.
        self.doubted_for = max(doubted_for, BELIEVED_AFTER) if long_absence else 0
        self.version = 0
        self.offset = 0
        self._adjusted = self._elapsed()
        self.adjust()

    def now(self) -> int:
        return time.monotonic_ns() // 1000 + self.offset

    def certain(self, now: int) -> int:
        """The latest instant that is beyond doubt. Only that deletes anything."""
        return min(self.trusted, now) if self.doubted_for else now

    def next_version(self, now: int) -> int:
        self.version = version = max(now, self.version + 1)
        return version

    def stamp(self) -> tuple[int, int]:
        """A new version, and its instant."""
        now = self.now()
        version = self.next_version(now)
        return version, version if version - now < VERSION_LEAD else now

    def witness(self, version: int) -> None:
        self.version = max(self.version, version)

    @property
    def skew(self) -> int:
        return self._wall() - self.now()

    def adjust(self) -> None:
        elapsed, wall = self._elapsed(), self._wall()
        step, self._adjusted = elapsed - self._adjusted, elapsed
        self.trusted += step
        ahead = wall - self.trusted
        self.doubted_for = self.doubted_for + step if ahead > SMALL_STEP else 0
        if ahead < 0:
            self.trusted -= min(-ahead, step // 100)
        elif ahead <= SMALL_STEP or self.doubted_for > TRUSTED_AFTER:
            self.trusted, self.doubted_for = wall, 0
        now = wall if self.doubted_for >= BELIEVED_AFTER else self.trusted
        self.offset = now - time.monotonic_ns() // 1000

    def _wall(self) -> int:
        return time.time_ns() // 1000

    def _elapsed(self) -> int:
        """Unlike the monotonic clock, this one counts while the machine is suspended."""
        return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000
