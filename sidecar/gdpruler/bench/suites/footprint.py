"""Bytes in the engine, in the log and in memory, and the time to start."""

import json
import random
import time
from collections.abc import Iterator
from itertools import tee
from statistics import median

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.gdprbench import query
from gdpruler.bench.lab import Lab, Series, loaded
from gdpruler.bench.load import WrongReply
from gdpruler.bench.manifests import REGULATOR
from gdpruler.bench.servers import Enforcer
from gdpruler.bench.ycsb import GET, Records

SOAK_CLIENTS = 8
SOAK_SLICES = 40
# What still counts as flat, in percent, and as linear, as a factor.
FLAT_WITHIN, LINEAR_WITHIN = 2, 1.5
_LOG_STEPS = 20


def storage(lab: Lab) -> Iterator[Figure]:
    bare, enforcer = lab.redis(), lab.enforcer("redis")
    for server in lab.steps("loading", (bare, enforcer)):
        loaded(server, Records(lab.scale.keys))
    assert enforcer.engine is not None
    sizes = zip(("snapshot", "memory"), enforcer.engine.stored_bytes(), bare.stored_bytes(), strict=True)
    for where, own, baseline in sizes:
        details = {"bytes": own, "bareBytes": baseline}
        excess = [100 * (own / baseline - 1)]
        yield figure(f"stored bytes in Redis's {where}", excess, "% over bare", at_most=8.9, details=details)


def log(lab: Lab) -> Iterator[Figure]:
    scale, enforcer, source = lab.scale, lab.enforcer("redis"), random.Random(0)
    records = loaded(enforcer, Records(scale.keys))
    rare, used = records.names[: scale.rounds], range(scale.rounds, scale.keys)
    # Uniform keys compress worst.
    with enforcer.connect() as link:
        for _ in lab.steps("filling the log", range(_LOG_STEPS)):
            asked, answered = tee(source.choices(used, k=scale.log_entries // _LOG_STEPS))
            for index, reply in zip(
                answered, link.pipeline(GET % records.names[n] for n in asked), strict=True
            ):
                if reply != records.value(index):
                    raise WrongReply("GET", reply)
    entries, size = enforcer.log_size()
    yield figure("log size", [size / entries], "bytes an entry", at_most=30, details={"entries": entries})
    times = []
    with enforcer.connect(REGULATOR) as link:
        for name in rare:
            reply, seconds = link.timed(query(f'getLogs("{name.decode()}")'))
            if [json.loads(entry)["operation"] for entry in reply] != ["set"]:
                raise WrongReply("getLogs", reply)
            times.append(seconds)
    yield figure(f"getLogs for a rare key in {scale.log_entries:,} entries", times, "s", at_most=1)


def start(lab: Lab) -> Iterator[Figure]:
    few, many = lab.scale.keys, lab.scale.many_keys
    starts = {}
    for size in lab.steps("loading", (0, few, many)):
        with lab.section() as section:
            enforcer = section.enforcer("redis")
            loaded(enforcer, Records(size))
            starts[size] = median(_restart(enforcer, size) for _ in range(1 if size == many else 3))
    details = {"secondsByKeys": {str(keys): seconds for keys, seconds in starts.items()}}
    yield figure(f"start to ready at {many:,} keys", [starts[many]], "s", at_most=20, details=details)
    on_line = starts[0] + max(starts[few] - starts[0], 0) * many / few
    yield figure(
        f"start at {many:,} keys",
        [starts[many] / on_line],
        f"× a line through {few:,}",
        at_most=LINEAR_WITHIN,
    )


def memory(lab: Lab) -> Iterator[Figure]:
    many, enforcer = lab.scale.many_keys, lab.enforcer("redis")
    idle = enforcer.resident_bytes()
    records = loaded(enforcer, Records(many))
    resident, rates = [enforcer.resident_bytes()], []
    for _ in lab.steps("soak", range(SOAK_SLICES)):
        series = Series()
        series.run(enforcer, records.scripts("A", SOAK_CLIENTS), lab.scale.soak_seconds / SOAK_SLICES)
        resident.append(enforcer.resident_bytes())
        rates.append(series.samples[0].rate)
    peak = max(resident)
    yield figure(f"whole process at {many:,} keys", [peak / many], "bytes a key", at_most=400)
    yield figure(
        f"peak memory at {many:,} keys and {records.owners:,} owners",
        [(peak - idle) / many],
        "bytes a key, over an empty enforcer",
        at_most=400,
        details={"emptyBytes": idle, "soakBytes": resident},
    )
    quarter = SOAK_SLICES // 4
    yield figure(
        f"memory over a soak of {lab.scale.soak_seconds:g} s",
        [100 * (median(resident[-quarter:]) / median(resident[1 : 1 + quarter]) - 1)],
        "% from first to last quarter",
        at_most=FLAT_WITHIN,
        details={"requestsPerSecond": median(rates)},
    )


def _restart(enforcer: Enforcer, records: int) -> float:
    enforcer.stop()
    began = time.perf_counter()
    enforcer.start()
    seconds = time.perf_counter() - began
    if (found := enforcer.status()["records"]) != records:
        raise WrongReply("the count of the records after a restart", found)
    return seconds
