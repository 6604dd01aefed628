"""Measures under redis-benchmark, a client in C that stops at the first error reply."""

import csv
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab, in_turns
from gdpruler.bench.load import BenchError, command
from gdpruler.bench.scale import VALUE_BYTES
from gdpruler.bench.servers import Server, program, required

# Options, the multiple of the usual number of requests, and the target.
RUNS = (("-c 16", 1, 0.35), ("-c 50", 1, 0.5), ("-c 16 -P 16", 2, 0.2))


def strings(lab: Lab) -> Iterator[Figure]:
    scale = lab.scale
    servers: dict[str, Server] = {"bare": lab.redis(), "gdpruler": lab.enforcer("redis")}
    if program("nutcracker"):
        servers["twemproxy"] = lab.twemproxy()
    for server in servers.values():  # so that every GET finds its key
        with server.connect() as link:
            link.expect(
                (command("SET", f"key:{n:012d}", b"x" * VALUE_BYTES) for n in range(scale.keys)), b"OK"
            )
    for options, multiple, target in lab.steps("redis-benchmark", RUNS):
        rows = defaultdict(list)
        for name in in_turns(list(servers), (scale.rounds + 1) // 2):
            arguments = (
                f"{options} -d {VALUE_BYTES} -r {scale.keys} -n {multiple * scale.requests} -t set,get"
            )
            for row in _redis_benchmark(servers[name], arguments):
                rows[name, row["test"]].append(row)
        for (name, test), own in rows.items():
            if name != "bare":
                bare = rows["bare", test]
                yield figure(
                    f"redis-benchmark {options}, {test}, {name}",
                    [float(a["rps"]) / float(b["rps"]) for a, b in zip(own, bare, strict=True)],
                    "of bare",
                    at_least=target if name == "gdpruler" else None,
                    details={**_summary(own), "bare": _summary(bare)},
                )


def _redis_benchmark(server: Server, arguments: str) -> list[dict[str, str]]:
    login = [word for pair in zip(("--user", "-a"), server.credentials(), strict=False) for word in pair]
    where = [required("redis-benchmark"), "-h", "127.0.0.1", "-p", str(server.port), *login, "--csv"]
    result = subprocess.run([*where, *arguments.split()], capture_output=True, text=True)
    rows = list(csv.DictReader(line for line in result.stdout.splitlines() if line.startswith('"')))
    if result.returncode or not rows:
        raise BenchError(f"redis-benchmark failed: {result.stderr[-500:]}")
    return rows


def _summary(rows: list[dict[str, str]]) -> dict[str, float]:
    columns = {"requestsPerSecond": "rps", "p50Ms": "p50_latency_ms", "p99Ms": "p99_latency_ms"}
    return {name: median(float(row[column]) for row in rows) for name, column in columns.items()}
