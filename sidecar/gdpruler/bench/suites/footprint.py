"""Bytes in the engine, in the log and in memory."""

import json
import random
from collections.abc import Iterator

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.gdprbench import query
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import WrongReply, command
from gdpruler.bench.scale import VALUE_BYTES
from gdpruler.bench.servers import EnforcerProcess, ServerProcess
from gdpruler.bench.suites.collections import ITEMS
from gdpruler.bench.ycsb import GET, YcsbRecords

MIB = 1 << 20
CACHE_BYTES = 64 * MIB
CACHE_FACTOR = 1.5
# The base includes so many copies of the largest value, for requests and commits that are under way.
COPIES = 32


def used_memory(redis: ServerProcess) -> int:
    return int(redis.ask("INFO", "memory").partition(b"used_memory:")[2].split()[0])


def storage(lab: Lab) -> Iterator[Figure]:
    bare = lab.redis()
    engine = lab.redis()
    sizes = []
    for server, redis in ((lab.enforcer(engine), engine), (bare, bare)):
        YcsbRecords(lab.scale.keys).load(server)
        redis.ask("SAVE")
        sizes.append(((redis.folder / "dump.rdb").stat().st_size, used_memory(redis)))
    for where, own, baseline in zip(("snapshot", "memory"), *sizes, strict=True):
        excess = [100 * (own / baseline - 1)]
        details = {"bytes": own, "bareBytes": baseline}
        yield figure(f"stored bytes in Redis's {where}", excess, "% over bare", details, at_most=8.9)


def log(lab: Lab) -> Iterator[Figure]:
    scale = lab.scale
    enforcer = lab.enforcer("redis")
    times = []
    records = YcsbRecords(scale.keys).load(enforcer)
    used = range(scale.rounds, scale.keys)
    records.read(enforcer, random.Random(0).choices(used, k=scale.log_entries))  # uniform keys compress worst
    status = enforcer.flushed_log()
    yield figure("log size", [status["bytes"] / status["entries"]], "bytes an entry", status, at_most=30)
    with enforcer.connect(manifests.REGULATOR) as link:
        for name in records.names[: scale.rounds]:
            reply, seconds = link.timed(query(f'getLogs("{name.decode()}")'))
            if [json.loads(entry)["operation"] for entry in reply] != ["set"]:
                raise WrongReply("getLogs", reply)
            times.append(seconds)
    yield figure(f"getLogs for a rare key in {scale.log_entries:,} entries", times, "s", at_most=1)


def memory(lab: Lab) -> Iterator[Figure]:
    """With no working set, what grows is the indexes. With one, what grows beyond those is its doing."""
    many = lab.scale.many_keys
    enforcer = lab.enforcer("redis", manifests.store(limits={"cacheBytes": 0}))
    base = enforcer.resident_bytes()
    yield figure("base: memory of an empty enforcer", [base / MIB], "MiB")
    first = YcsbRecords(many // 10, family=b"base").load(enforcer)  # pays for what is allocated only once
    before = enforcer.resident_bytes()
    records = YcsbRecords(many - first.size).load(enforcer)
    slope = (enforcer.resident_bytes() - before) / records.size
    yield figure(f"memory for each key from {first.size:,} to {many:,}", [slope], "bytes", at_most=300)
    enforcer.stop()
    limit = min(CACHE_BYTES, many * VALUE_BYTES // 4)
    enforcer.apply(manifests.store(limits={"cacheBytes": limit}))
    enforcer.start()
    enforcer.wait_for_indexes(many)
    fixed = enforcer.resident_bytes() - enforcer.status()["workingSet"]["bytes"]
    yield figure(
        f"memory for each key after a start with {many:,}", [(fixed - base) / many], "bytes", at_most=300
    )
    for load, largest in _overflow(enforcer, records, limit):
        base = fixed + COPIES * largest
        peak = enforcer.resident_bytes("VmHWM")
        unit = f"× {limit / MIB:.3g} MiB, above indexes and base"
        details = {"peakMiB": peak / MIB, "allowedMiB": (base + CACHE_FACTOR * limit) / MIB}
        yield figure(
            f"peak memory after {load}", [(peak - base) / limit], unit, details, at_most=CACHE_FACTOR
        )


def _overflow(enforcer: EnforcerProcess, records: YcsbRecords, limit: int) -> Iterator[tuple[str, int]]:
    """Loads that each overflow the working set and add few keys. Each is named with the largest value yet."""
    records.read(enforcer, range(3 * limit // VALUE_BYTES))
    yield "reads of 1 KB values", VALUE_BYTES
    with enforcer.connect() as link:
        for label, size, count in (("8-byte", 8, limit // 128), ("1 MiB", MIB, 3 * limit // MIB + 1)):
            link.expect((command("SET", name, b"x" * size) for name in records.names[:count]), b"OK")
            link.expect((GET % name for name in records.names[:count]), b"x" * size)
            yield f"writes and reads of {label} values", max(size, VALUE_BYTES)
        for adding, item in ITEMS.items():
            link.fill(f"{adding} owner:{adding}", item, range(limit // 256))
    yield "filling collections", MIB
