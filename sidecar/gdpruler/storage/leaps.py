"""Remembers where the clock took the wall clock's word, so that a wrong word can be taken back.

A *leap* is a step ahead that no elapsed time accounts for. There is one at each start, since nothing tells
how long the enforcer was stopped. If the wall clock goes back within a day, by no more than the leaps, they
were wrong. What was written meanwhile has times that are too late, and a *correction* says how to mend them.

Only a TTL that was counted from the wrong time may be moved, and not one that a client gave as an instant or
that the record had before. A record does not say which it has, so each leap lists the seconds in which such
TTLs end. A TTL that is not listed stays as it is, so doubt keeps data longer.
"""

from __future__ import annotations

from typing import Any, Final

_KEPT_US: Final = 86_400_000_000
# After smaller leaps no TTLs are listed, which spares that work after an ordinary restart.
_LISTED_FROM_US: Final = 60_000_000
_MOST_LEAPS: Final = 16
_MOST_TTL_SECONDS: Final = 2048


class Leap:
    """A leap, or a correction. Times are in microseconds, and `ttl_seconds` are Unix seconds."""

    def __init__(self, size: int, to: int, ttl_seconds: set[int]) -> None:
        self.size = size
        self.to = to
        self.ttl_seconds = ttl_seconds


class Leaps:
    def __init__(self, stored: dict[str, Any]) -> None:
        """Go on from what `as_stored` returned in the last run."""
        self.corrections = _unpack(stored.get("corrections", []))  # those that the scanner has yet to make
        self._leaps = _unpack(stored.get("leaps", []))
        self._listing: set[int] | None = None  # where TTLs are listed just now
        self._choose_listing()

    def as_stored(self) -> dict[str, Any]:
        return {"leaps": _pack(self._leaps), "corrections": _pack(self.corrections)}

    # For the clock.

    @property
    def total(self) -> int:
        return sum(leap.size for leap in self._leaps)

    def add(self, size: int, to: int) -> None:
        self._leaps.append(Leap(size, to, set()))
        if len(self._leaps) > _MOST_LEAPS:  # as when it crashes again and again
            self._leaps.remove(min(self._leaps, key=_size_of))
        self._choose_listing()

    def forget_old(self, now: int) -> None:
        if self._leaps and now > self._leaps[0].to + _KEPT_US:
            self._leaps.pop(0)
            self._choose_listing()

    def take_back(self, size: int, now: int, tolerance: int) -> None:
        """Turn the newest leaps into a correction, because the clock has gone back by `size` to `now`."""
        since = now + size
        listed: set[int] = set()
        left = size
        while self._leaps and left > tolerance:
            leap = self._leaps.pop()
            left -= leap.size
            since = leap.to
            listed |= leap.ttl_seconds
        # A TTL that is moved must not land in a listed second, or it would be moved again.
        moved_by = size // 1_000_000
        landings = {second - moved_by - extra for second in listed for extra in (0, 1)}
        self.corrections = [*self.corrections, Leap(size, since, listed - landings)]
        self._choose_listing()

    def _choose_listing(self) -> None:
        self._listing = self._leaps[-1].ttl_seconds if self.total >= _LISTED_FROM_US else None

    # For commands.

    def note_ttl(self, expires_at_ms: int, is_relative: bool) -> None:
        """Take note of a TTL that a command sets. A relative one was counted from the present time."""
        second = expires_at_ms // 1000
        for correction in self.corrections:
            correction.ttl_seconds.discard(second)
        listing = self._listing
        if listing is None:
            return
        if not is_relative:
            listing.discard(second)
        elif len(listing) < _MOST_TTL_SECONDS:
            listing.add(second)

    # For the scanner.

    def finish(self, corrections: list[Leap]) -> None:
        """Note that every record has been looked at since these corrections were made."""
        self.corrections = [each for each in self.corrections if each not in corrections]


def _size_of(leap: Leap) -> int:
    return leap.size


def _pack(leaps: list[Leap]) -> list[Any]:
    return [[leap.size, leap.to, sorted(leap.ttl_seconds)] for leap in leaps]


def _unpack(stored: list[Any]) -> list[Leap]:
    return [Leap(int(size), int(to), {int(second) for second in seconds}) for size, to, seconds in stored]
