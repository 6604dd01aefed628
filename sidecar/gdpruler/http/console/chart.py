"""The geometry of the chart of requests over time."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

WIDTH = 1150
HEIGHT = 170
LEFT = 48
TOP = 8
BOTTOM = 146
# Denials stand on the axis, where a few are still easy to compare.
OUTCOMES = ("denied", "wouldDeny", "allowed")
LEAST_HEIGHT = 2.0
LABEL_WIDTH = 40
DAY = 86_400


class Bar(NamedTuple):
    outcome: str
    x: float
    y: float
    width: float
    height: float
    requests: int
    time: str


class Chart(NamedTuple):
    bars: list[Bar]
    levels: list[tuple[float, str]]
    times: list[tuple[float, str]]
    width: int = WIDTH
    height: int = HEIGHT
    left: int = LEFT


def _axis_top(highest: int) -> int:
    """A round number whose half is whole."""
    unit = 10 ** int(math.log10(max(highest, 1)))
    return int(next(step * unit for step in (2, 4, 6, 8, 10) if step * unit >= highest))


def _short(count: int) -> str:
    return next(
        (f"{count / size:g}{unit}" for size, unit in ((10**6, "M"), (1000, "k")) if count >= size), str(count)
    )


def draw(timeline: Sequence[Mapping[str, Any]], label_seconds: int) -> Chart:
    top = _axis_top(max(sum(bucket[outcome] for outcome in OUTCOMES) for bucket in timeline))
    scale = (BOTTOM - TOP) / top
    step = (WIDTH - LEFT) / len(timeline)
    chart = Chart([], [(BOTTOM - count * scale, _short(count)) for count in (0, top // 2, top)], [])
    for at, bucket in enumerate(timeline):
        x = round(LEFT + at * step, 1)
        y = float(BOTTOM)
        for outcome in OUTCOMES:
            if count := bucket[outcome]:
                height = round(max(LEAST_HEIGHT, count * scale), 1)
                y -= height
                chart.bars.append(
                    Bar(outcome, x, round(y, 1), round(step * 0.8, 1), height, count, bucket["time"])
                )
        seconds = datetime.fromisoformat(bucket["time"]).timestamp()
        if seconds % label_seconds == 0 and x < WIDTH - LABEL_WIDTH:
            chart.times.append((x, bucket["time"][slice(5, 10) if label_seconds >= DAY else slice(11, 16)]))
    return chart
