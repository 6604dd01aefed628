import time

import pytest

from gdpruler.storage.clock import SECOND, Clock

HOUR, YEAR = 3600 * SECOND, 365 * 86_400 * SECOND
START = 50 * YEAR


class Machine:
    def __init__(self, monkeypatch):
        self.wall, self.uptime = START, 0
        monkeypatch.setattr(time, "time_ns", lambda: self.wall * 1000)
        monkeypatch.setattr(time, "monotonic_ns", lambda: self.uptime * 1000)
        monkeypatch.setattr(time, "clock_gettime_ns", lambda _: self.uptime * 1000)

    def run(self, clock, duration):
        for _ in range(100):
            self.wall += duration // 100
            self.uptime += duration // 100
            clock.adjust()


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


def test_a_jump_back_never_turns_time_back(machine):
    clock = Clock()
    machine.wall -= YEAR
    machine.run(clock, HOUR)
    assert clock.now() > START + 0.98 * HOUR
    assert Clock(clock.trusted).now() == clock.now()


def test_a_short_jump_ahead_is_ignored(machine):
    clock = Clock()
    machine.wall += YEAR
    machine.run(clock, 60 * SECOND)
    assert clock.now() == START + 60 * SECOND


@pytest.mark.parametrize("restarts", [False, True])
def test_a_lasting_jump_hides_records_but_deletes_nothing_and_can_be_undone(machine, restarts):
    clock = Clock()
    machine.wall += YEAR
    if restarts:
        clock = Clock(clock.trusted)
        assert clock.now() == machine.wall
    machine.run(clock, HOUR)
    clock = Clock(clock.trusted, clock.doubted_for)
    assert (clock.now(), clock.trusted) == (machine.wall, START + HOUR)
    version, _ = clock.stamp()
    machine.wall -= YEAR
    clock.adjust()
    assert clock.stamp() == (version + 1, START + HOUR)


def test_a_clock_that_holds_for_a_day_is_trusted(machine):
    clock = Clock(START - YEAR)
    machine.run(clock, 25 * HOUR)
    assert clock.trusted == machine.wall


def test_a_short_stop_is_trusted_at_once(machine):
    assert Clock(START - HOUR).trusted == START


def restarted(clock):
    return Clock(clock.trusted, clock.doubted_for, clock.note())


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("error", [9 * HOUR, YEAR])
def test_a_leap_at_a_start_is_taken_back_and_versions_are_not(machine, error, restarts):
    clock = Clock()
    note = clock.note()
    machine.wall += error
    clock = Clock(clock.trusted, 0, note)
    machine.run(clock, HOUR)
    note = clock.note()
    machine.run(clock, 50 * SECOND)  # a crash comes some time after the last note
    version, _ = clock.stamp()
    machine.wall -= error
    if restarts:
        clock = Clock(clock.trusted, clock.doubted_for, note)
    clock.adjust()
    assert clock.now() == clock.trusted == machine.wall
    assert clock.stamp()[0] > version


def test_a_clock_that_is_behind_for_no_known_reason_is_followed_after_a_day(machine):
    clock = Clock()
    machine.wall -= 9 * HOUR
    machine.run(clock, 23 * HOUR)
    clock = restarted(clock)
    assert clock.now() > machine.wall + 8 * HOUR
    machine.run(clock, 2 * HOUR)
    assert clock.now() == machine.wall


def test_only_ttls_that_were_counted_from_the_wrong_leap_are_moved(machine):
    clock = Clock()
    for leap, second in ((12 * HOUR, 1), (9 * HOUR, 2)):
        note = clock.note()
        machine.wall += leap
        clock = Clock(clock.trusted, 0, note)
        clock.leaps.note_ttl(second * 1000, True)
    clock.leaps.note_ttl(3000, False)
    machine.wall -= 9 * HOUR
    (correction,) = restarted(clock).leaps.corrections
    assert (correction.size, correction.ttl_seconds) == (9 * HOUR, {2})
