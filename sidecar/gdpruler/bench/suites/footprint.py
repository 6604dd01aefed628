"""Bytes in the engine, in the log and in memory."""

import json
import random
from collections.abc import Iterator

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.gdprbench import query
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import WrongReply
from gdpruler.bench.servers import ServerProcess
from gdpruler.bench.ycsb import YcsbRecords

MIB = 1 << 20


def used_memory(redis: ServerProcess) -> int:
    return int(redis.ask("INFO", "memory").partition(b"used_memory:")[2].split()[0])


def storage(lab: Lab) -> Iterator[Figure]:
    bare, engine, sizes = lab.redis(), lab.redis(), []
    for server, redis in ((lab.enforcer(engine), engine), (bare, bare)):
        YcsbRecords(lab.scale.keys).load(server)
        redis.ask("SAVE")
        sizes.append(((redis.folder / "dump.rdb").stat().st_size, used_memory(redis)))
    for where, own, baseline in zip(("snapshot", "memory"), *sizes, strict=True):
        excess, details = [100 * (own / baseline - 1)], {"bytes": own, "bareBytes": baseline}
        yield figure(f"stored bytes in Redis's {where}", excess, "% over bare", details, atMost=8.9)


def log(lab: Lab) -> Iterator[Figure]:
    scale, enforcer, times = lab.scale, lab.enforcer("redis"), []
    records, used = YcsbRecords(scale.keys).load(enforcer), range(scale.rounds, scale.keys)
    records.read(enforcer, random.Random(0).choices(used, k=scale.log_entries))  # uniform keys compress worst
    status = enforcer.settled_log()
    yield figure("log size", [status["bytes"] / status["entries"]], "bytes an entry", status, atMost=30)
    with enforcer.connect(manifests.REGULATOR) as link:
        for name in records.names[: scale.rounds]:
            reply, seconds = link.timed(query(f'getLogs("{name.decode()}")'))
            if [json.loads(entry)["operation"] for entry in reply] != ["set"]:
                raise WrongReply("getLogs", reply)
            times.append(seconds)
    yield figure(f"getLogs for a rare key in {scale.log_entries:,} entries", times, "s", atMost=1)


def memory(lab: Lab) -> Iterator[Figure]:
    many, enforcer = lab.scale.many_keys, lab.enforcer("redis")
    base = enforcer.resident_bytes()
    yield figure("base: memory of an empty enforcer", [base / MIB], "MiB")
    first = YcsbRecords(many // 10, family=b"base").load(enforcer)  # pays for what is allocated only once
    before, records = enforcer.resident_bytes(), YcsbRecords(many - first.size).load(enforcer)
    slope = (enforcer.resident_bytes() - before) / records.size
    yield figure(f"memory for each key from {first.size:,} to {many:,}", [slope], "bytes", atMost=300)
