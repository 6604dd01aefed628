import pytest

from gdpruler.errors import CommandError
from gdpruler.resources.durations import DAY, format_duration, parse_duration


@pytest.mark.parametrize(
    ("text", "milliseconds"),
    [
        ("0", 0),
        ("90d", 90 * DAY),
        ("P90D", 90 * DAY),
        ("1h30m", 5_400_000),
        ("PT1H30M", 5_400_000),
        ("250ms", 250),
        ("1m5ms", 60_005),
        ("1y2w", 379 * DAY),
        ("P1M", 30 * DAY),
    ],
)
def test_durations_parse_and_round_trip(text, milliseconds):
    assert parse_duration(text) == milliseconds == parse_duration(format_duration(milliseconds))


@pytest.mark.parametrize(
    "text", ["", "90", "90 days", "-1d", "1.5h", "P", "P1DT", "6M", "1d\n", "٣d", "1001y"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(CommandError):
        parse_duration(text)
