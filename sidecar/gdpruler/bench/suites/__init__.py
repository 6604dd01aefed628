"""The suites by name. Each starts its own servers, so any of them can run alone."""

from collections.abc import Callable, Iterator

from gdpruler.bench.figures import Figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.suites import (
    collections,
    footprint,
    metadata,
    pauses,
    redis_benchmark,
    rights,
    throughput,
)

SUITES: dict[str, Callable[[Lab], Iterator[Figure]]] = {
    "ycsb": throughput.ycsb,
    "variants": throughput.variants,
    "redis-benchmark": redis_benchmark.strings,
    "collections": collections.collections,
    "gdprbench": metadata.gdprbench,
    "getm": metadata.getm,
    "rights": rights.rights,
    "pauses": pauses.pauses,
    "storage": footprint.storage,
    "log": footprint.log,
    "start": footprint.start,
    "memory": footprint.memory,
}
QUICK_SUITES = ("ycsb", "variants", "gdprbench", "getm", "storage")
