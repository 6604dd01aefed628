"""Times and durations as people type them."""

from datetime import UTC, datetime

import pytest

from gdpruler.errors import CommandError
from gdpruler.policy.times import format_time, parse_time
from gdpruler.policy.typed_durations import in_short_form
from gdpruler.resources.durations import DAY, parse_duration

NOW = int(datetime(2026, 12, 25, 23, 30, tzinfo=UTC).timestamp()) * 10**6
CHRISTMAS = ("2026-12-25T00:00:00.000000Z", "2026-12-25T23:59:59.999999Z")
THAT_MINUTE = ("2026-12-25T05:39:00.000000Z", "2026-12-25T05:39:59.999999Z")
SPANS = {
    CHRISTMAS: [
        *("2026-12-25", "25.12.2026", "25. 12. 2026", "25 Dec 2026", "December 25, 2026", "2026/12/25"),
        *("25th december 2026", "25-DEC-2026", "25/12/2026", "12/25/2026", " 2026-12-25\xa0UTC "),
    ],
    THAT_MINUTE: [
        *("2026-12-25 05.39", "2026-12-25 5:39", "2026-12-25T05:39Z", "2026-12-25t0539", "5:39", "5:39 am"),
        *("25.12.2026, 06:39 +01:00", "25 Dec 2026 6:39 UTC+1", "2026-12-25 06:39 Europe/Berlin"),
        *("December 25, 2026 at 12:39 AM America/New_York", "2026-12-25 11:09+0530"),
    ],
    ("2026-12-25T17:39:12.000000Z", "2026-12-25T17:39:12.999999Z"): ["2026-12-25 5:39:12 pm", "17:39:12"],
    ("2026-12-25T05:39:12.500000Z", "2026-12-25T05:39:12.599999Z"): ["2026-12-25T05:39:12,5Z"],
    ("2026-12-25T05:39:12.123456Z", "2026-12-25T05:39:12.123456Z"): ["2026-12-25T05:39:12.123456789Z"],
    ("2026-12-26T00:00:00.000000Z", "2026-12-25T23:59:59.999999Z"): ["2026-12-25 24:00", "24:00"],
    # It is tomorrow in Berlin already.
    ("2026-12-26T04:39:00.000000Z", "2026-12-26T04:39:59.999999Z"): ["5:39 Europe/Berlin"],
    # The clocks go back, so this day has 25 hours.
    ("2026-10-24T22:00:00.000000Z", "2026-10-25T22:59:59.999999Z"): ["25.10.2026 europe/berlin"],
}


@pytest.mark.parametrize(("text", "span"), [(text, span) for span, texts in SPANS.items() for text in texts])
def test_a_window_takes_in_the_whole_of_what_was_typed(text, span):
    time = parse_time(text, NOW)
    assert (format_time(time.ago(NOW)), format_time(time.end_ago(NOW))) == span


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("03/04/2026", "3 April 2026 or 4 March 2026"),
        ("2026-12-25 05-09", "a time, a range or an hour with its zone"),
        ("2026-12-25 09:00-17:00", "no time zone -17:00"),
        ("2026-12-25 09:00 UTC+25", r"no time zone UTC\+25"),
        ("3-4-2026 10:00", "3 April 2026 or 4 March 2026"),
        ("2026-10-25 02:30 Europe/Berlin", r"02:30\+02:00 or 2026-10-25 02:30\+01:00"),
        ("2026-03-29 02:30 Europe/Berlin", "the clocks changed"),
        ("2026-12-25 05:39 Europe/Atlantis", "no time zone Europe/Atlantis"),
        *[
            (text, "the calendar has no")
            for text in ("31.02.2026", "2026-12-25 24:01", "25 Foo 2026", "13:00 pm")
        ],
        *[
            (text, "expected a date")
            for text in ("12.11.26", "5.12", "2026-12-25 5:3", "5:39 CET", "539", "9" * 5000)
        ],
    ],
)
def test_what_has_two_readings_or_none_is_refused(text, cause):
    with pytest.raises(CommandError, match=cause):
        parse_time(text, NOW)


def test_a_time_of_day_alone_is_refused_where_there_is_no_today():
    with pytest.raises(CommandError, match="expected a date"):
        parse_time("5:39")


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("six months", 180),
        ("1 year 6 months", 545),
        ("A year and two weeks", 379),
        ("twenty-eight days", 28),
        ("1 day, 48 hours", 3),
        (" 90d ", 90),
    ],
)
def test_durations_in_words(text, days):
    assert parse_duration(in_short_form(text)) == days * DAY
    assert parse_time(f"{text} ago").ago(NOW) == NOW - days * DAY * 1000


@pytest.mark.parametrize("text", ["1 day 2 days", "half a year", "6 months or so", ""])
def test_other_words_are_no_duration(text):
    with pytest.raises(CommandError):
        parse_duration(in_short_form(text))
