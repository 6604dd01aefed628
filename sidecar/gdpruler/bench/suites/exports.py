"""What a long export costs the enforcer, and what another client feels of it."""

import json
import subprocess
from collections.abc import Iterator

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError, command
from gdpruler.bench.releases import THIS_RELEASE
from gdpruler.bench.servers import EnforcerProcess
from gdpruler.bench.suites.pauses import summary, watch
from gdpruler.bench.ycsb import YcsbRecords

# The large export has one value of this size for each thousand of the run's keys, three times over.
_VALUE_BYTES = 1 << 20


def exports(lab: Lab) -> Iterator[Figure]:
    items = {"owner": {"from": "json", "path": "/user"}}
    events = manifests.policy("events", "events-*", "none")
    events["spec"]["items"] = items
    enforcer = lab.enforcer("redis", [*manifests.store(limits={"cacheBytes": 64 << 20}), events])
    records = YcsbRecords(lab.scale.keys // 10).load(enforcer)
    item_count = lab.scale.keys // 2
    value_count = max(3 * lab.scale.keys // 1000, 1)
    with enforcer.connect() as link:
        link.fill("RPUSH events-all", '{{"user":"ann","number":{}}}', range(item_count))
        for number in range(value_count):
            link.timed(command("SET", f"ben:{number}", b"x" * _VALUE_BYTES))

    for owner, name, count, label in (
        ("ann", "items", item_count, f"{item_count:,} items"),
        ("ben", "records", value_count, f"{value_count:,} MiB"),
    ):
        rounds = [summary(_export(enforcer, records, owner, name, count)) for _ in range(lab.scale.rounds)]
        details = {
            "longestMs": max(each["longestMs"] for each in rounds),
            "seconds": max(each["eventSeconds"] for each in rounds),
            "peakMiB": enforcer.resident_bytes("VmHWM") >> 20,
        }
        p99s = [each["pauseMs"] for each in rounds]
        yield figure(f"p99 of another client during an export of {label}", p99s, "ms", details, at_most=20)


def _export(
    enforcer: EnforcerProcess, records: YcsbRecords, owner: str, name: str, count: int
) -> list[float]:
    """Save an export with the command, and return the other client's latencies."""
    output = enforcer.folder / "export.json"
    url = enforcer.controller_url()
    arguments = [*THIS_RELEASE.command, "export", owner, "--url", url, "--output", str(output)]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        latencies = watch(enforcer, records, lambda: process.poll() is not None)
    if process.returncode or len(json.loads(output.read_bytes())[name]) != count:
        raise BenchError(f"the export of {count} {name} failed")
    return latencies
