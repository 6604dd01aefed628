"""How soon a store with many keys answers after a start, and after the promotion of a replica."""

import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError, wait_until
from gdpruler.bench.releases import THIS_RELEASE
from gdpruler.bench.servers import EnforcerProcess
from gdpruler.bench.ycsb import YcsbRecords

# Keys from all over the store are asked for, so that one that happens to be indexed early proves nothing.
PROBES = 10


def start(lab: Lab) -> Iterator[Figure]:
    enforcer = lab.enforcer("redis")
    records = YcsbRecords(lab.scale.many_keys).load(enforcer)
    enforcer.stop()
    yield from _timed("a start", enforcer.start, enforcer, records)


def promotion(lab: Lab) -> Iterator[Figure]:
    nodes = [lab.redis(clustered=True) for _ in range(2)]
    first = lab.enforcer(nodes[0])
    enforcers = {nodes[0]: first, nodes[1]: lab.enforcer(nodes[1], keys=first.data / "keys")}
    arguments = [
        *THIS_RELEASE.command,
        "reshard",
        "--data",
        str(first.data),
        "--shards",
        "1",
        *(n.address() for n in nodes),
    ]
    result = subprocess.run(arguments, capture_output=True, text=True)
    if result.returncode:
        raise BenchError(f"gdpruler reshard failed: {result.stderr[-500:]}")
    primary, replica = sorted(nodes, key=lambda node: node.ask("ROLE")[0] != b"master")
    wait_until(lambda: enforcers[primary].status()["ready"], "the primary")
    records = YcsbRecords(lab.scale.many_keys).load(enforcers[primary])
    wait_until(lambda: replica.ask("DBSIZE") == primary.ask("DBSIZE"), "the replica")
    primary.process.kill()
    enforcers[primary].process.kill()
    # Noticing a failure and holding an election are Redis's part, and take what its settings say.
    take_over = partial(replica.ask, "CLUSTER", "FAILOVER", "TAKEOVER")
    yield from _timed("a promotion", take_over, enforcers[replica], records)


def _timed(
    event: str, cause: Callable[[], object], enforcer: EnforcerProcess, records: YcsbRecords
) -> Iterator[Figure]:
    began = time.perf_counter()
    probes = range(records.size - 1, 0, -records.size // PROBES)
    cause()
    wait_until(lambda: records.read(enforcer, probes), "an answer to GET")
    when = f"after {event}, {records.size:,} keys"
    yield figure(f"first GET {when}", [time.perf_counter() - began], "s", at_most=3)
    enforcer.wait_for_indexes(records.size)
    yield figure(f"indexes rebuilt {when}", [time.perf_counter() - began], "s")
