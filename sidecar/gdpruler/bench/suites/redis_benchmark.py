"""Ten commands under redis-benchmark, a client in C that stops at the first error reply."""

import csv
import subprocess
from collections.abc import Iterator, Mapping
from functools import partial
from statistics import geometric_mean, median
from typing import NamedTuple

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab, program
from gdpruler.bench.load import PATIENCE_SECONDS, BenchConnection, BenchError, WrongReply, command
from gdpruler.bench.releases import InstalledRelease
from gdpruler.bench.rounds import BARE, OWN, Race, Round, race_by_count
from gdpruler.bench.scale import Scale
from gdpruler.bench.servers import EnforcerProcess, ServerProcess
from gdpruler.bench.speeds import lowest_speed, mean_speed, speed, target_multiple
from gdpruler.bench.suites.footprint import used_memory

RANGE = 10_000
LIST_ITEMS = 200
OVERFLOW = 10
_CLIENTS = 50
_BATCH = 500
_VALUE = "x" * 100
_N = "__rand_int__"
# In `distant`, a Redis with no relay before it.
_NEAR = "near"


class BenchCommand(NamedTuple):
    words: str
    data: str  # the kind of data that it works on


class DataFill(NamedTuple):
    head: str
    item: str  # the words for one number


# What `-t` sends with `-d 100`. Spelt out, since `-t lrange_100` pushes first.
COMMANDS = {
    "SET": BenchCommand(f"SET key:{_N} {_VALUE}", "key"),
    "GET": BenchCommand(f"GET key:{_N}", "key"),
    "INCR": BenchCommand(f"INCR counter:{_N}", "counter"),
    "LPUSH": BenchCommand(f"LPUSH mylist {_VALUE}", "mylist"),
    "LPOP": BenchCommand("LPOP mylist", "mylist"),
    "SADD": BenchCommand(f"SADD myset element:{_N}", "myset"),
    "HSET": BenchCommand(f"HSET myhash element:{_N} {_VALUE}", "myhash"),
    "ZADD": BenchCommand(f"ZADD myzset {_N} element:{_N}", "myzset"),
    "LRANGE_100": BenchCommand("LRANGE mylist 0 99", "mylist"),
    "MSET": BenchCommand("MSET" + f" key:{_N} {_VALUE}" * 10, "key"),
}
_FILLS = {
    "key": DataFill("MSET", f"key:{_N} {_VALUE}"),
    "counter": DataFill("MSET", f"counter:{_N} 0"),
    "myset": DataFill("SADD myset", f"element:{_N}"),
    "myhash": DataFill("HSET myhash", f"element:{_N} {_VALUE}"),
    "myzset": DataFill("ZADD myzset", f"{_N} element:{_N}"),
}


def unpipelined(lab: Lab) -> Iterator[Figure]:
    for engine in lab.engines:
        with lab.section() as section:
            races = _race(lab.scale, section.baselines() | section.enforcers(engine), f"-c {_CLIENTS}")
        yield from _speeds(
            f"-c 50 on {engine}",
            races,
            lab.other,
            mean=target_multiple(lab.other, 1.6),
            slowest=target_multiple(lab.other, 1.3),
            zadd=target_multiple(lab.other, 2.0),
        )


def pipelined(lab: Lab) -> Iterator[Figure]:
    races = _race(lab.scale, lab.baselines() | lab.enforcers("redis"), "-c 16 -P 16")
    yield from _speeds("-c 16 -P 16", races, lab.other, mean=target_multiple(lab.other, 1.9))


def distant(lab: Lab) -> Iterator[Figure]:
    row = "-c 50, 1 ms away"
    servers = lab.baselines(lab.distant_redis) | {_NEAR: lab.redis()} | lab.enforcers(lab.distant_redis)
    with servers[BARE].connect() as far, servers[_NEAR].connect() as near:
        added_seconds = median(_ping_seconds(far) - _ping_seconds(near) for _ in range(300))
    races = _race(lab.scale, servers, f"-c {_CLIENTS}")
    if lab.other:
        yield from _speeds(row, races, lab.other)
    else:
        yield from _speeds(row, races, None, mean=0.7, slowest=0.4)
    least = geometric_mean(_share_with_free_relay(race, added_seconds) for race in races.values())
    yield figure(f"{row}: mean if the relay were free", [least], "of bare, at least")
    yield figure("round trip that the relay adds", [1000 * added_seconds], "ms")


def _ping_seconds(link: BenchConnection) -> float:
    _, seconds = link.timed(command("PING"))
    return seconds


def _share_with_free_relay(race: Race, round_trip_seconds: float) -> float:
    # Bare Redis could pass neither its rate without a relay, nor one request of each client a round trip.
    most = min(race.medians(_NEAR)["requestsPerSecond"], _CLIENTS / round_trip_seconds)
    return race.medians(OWN)["requestsPerSecond"] / most


def overflow(lab: Lab) -> Iterator[Figure]:
    limit = lab.scale.small_cache_bytes
    with lab.section() as section:
        ruler = section.redis()
        sizes = {data: _size_that_takes(ruler, data, OVERFLOW * limit) for data in _chosen_data(lab.scale)}
    enforcers = lab.enforcers("redis", manifests.store(limits={"cacheBytes": limit}))
    races = _race(lab.scale, lab.baselines() | enforcers, f"-c {_CLIENTS}", sizes)
    if "GET" in races and not all(races["GET"].medians(system)["loadsPerRequest"] for system in enforcers):
        raise BenchError("the data did not overflow the working set")
    yield from _speeds(
        "-c 50, ten times the working set", races, lab.other, mean=target_multiple(lab.other, 2.5)
    )


def _size_that_takes(ruler: ServerProcess, data: str, memory_bytes: int) -> int:
    """Return how many keys, items or lists of one kind take so much of a bare Redis's memory."""
    full = used_memory(ruler) + memory_bytes
    step = 1 if data == "mylist" else _BATCH
    size = 0
    with ruler.connect() as link:
        while used_memory(ruler) < full:
            _fill(link, data, range(size, size + step))
            size += step
    return size


def chosen_commands(names: Mapping[str, object], scale: Scale) -> list[str]:
    """Return the commands that a run measures. LPOP brings LPUSH along, whose items it takes."""
    return [name for name in names if scale.includes(name) or (name == "LPUSH" and scale.includes("LPOP"))]


def _chosen_data(scale: Scale) -> list[str]:
    return list(dict.fromkeys(COMMANDS[name].data for name in chosen_commands(COMMANDS, scale)))


def _fill(link: BenchConnection, data: str, numbers: range) -> None:
    if data == "mylist":
        for number in numbers:
            _fill_list(link, f"mylist:{number:012d}")
    else:
        link.fill(_FILLS[data].head, _FILLS[data].item.replace(_N, "{0:012d}"), numbers)


def _fill_list(link: BenchConnection, key: str) -> None:
    link.call("RPUSH", key, *[_VALUE] * LIST_ITEMS)


def _race(
    scale: Scale, servers: Mapping[str, ServerProcess], options: str, sizes: dict[str, int] | None = None
) -> dict[str, Race]:
    """Fill the servers, race them under each command, and check what the commands left behind.

    With `sizes`, each kind of data has a size of its own, and there are many lists instead of one.
    """
    if sizes is None:
        sizes = {data: min(RANGE, scale.keys) for data in _chosen_data(scale) if data != "mylist"}
    for server in servers.values():
        with server.connect() as link:
            for data, size in sizes.items():
                _fill(link, data, range(size))
            _fill_list(link, "mylist")
    enforcers = {system: server for system, server in servers.items() if isinstance(server, EnforcerProcess)}
    logged = {system: enforcer.flushed_log()["entries"] for system, enforcer in enforcers.items()}

    races: dict[str, Race] = {}
    for name in chosen_commands(COMMANDS, scale):
        # LPOP takes as many items as LPUSH added, so that it never meets an empty list.
        pushes = races["LPUSH"] if name == "LPOP" else None
        measure = partial(_round, servers, options, sizes, name)
        races[name] = race_by_count(servers, measure, scale, counts_of=pushes)

    for system, server in servers.items():
        sent = {name: race.requests(system) for name, race in races.items()}
        _check(server, sizes, sent.get("INCR", 0), sent.get("LPUSH", 0) - sent.get("LPOP", 0))
        if system in enforcers:
            enforcers[system].require_logged(logged[system] + sum(sent.values()))
    return races


def _round(
    servers: Mapping[str, ServerProcess],
    options: str,
    sizes: Mapping[str, int],
    name: str,
    system: str,
    count: int,
) -> Round:
    server = servers[system]
    words, data = COMMANDS[name]
    if "mylist" in sizes:
        words = words.replace("mylist", f"mylist:{_N}")
    if name == "SADD":  # so that some add a member, as a tenth do in a run of the usual length
        with server.connect() as link:
            link.fill("SREM myset", "element:{0:012d}", range(min(sizes[data], count // 10)))
    loads_before = _loads(server)
    measured = run(server, f"{options} -r {sizes.get(data, RANGE)} -n {count} {words}", count)
    return measured | {"loadsPerRequest": (_loads(server) - loads_before) / count}


def _loads(server: ServerProcess) -> int:
    return server.status()["workingSet"]["loads"] if isinstance(server, EnforcerProcess) else 0


def run(server: ServerProcess, arguments: str, count: int) -> Round:
    """Run redis-benchmark once. `count` is the number of requests that the arguments ask for."""
    words = [str(program("redis-benchmark")), "-h", "127.0.0.1", "-p", str(server.port), "--csv"]
    if credentials := server.credentials():
        user, token = credentials
        words += ["--user", user, "-a", token]
    cpu_before = server.cpu_seconds()
    result = subprocess.run(
        words + arguments.split(), capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    cpu_seconds = server.cpu_seconds() - cpu_before
    rows = list(csv.DictReader(line for line in result.stdout.splitlines() if line.startswith('"')))
    if result.returncode or not rows or "Error from server" in result.stderr:
        raise BenchError(f"redis-benchmark failed: {result.stderr[-500:]}")
    return {
        "p50Ms": float(rows[0]["p50_latency_ms"]),
        "p99Ms": float(rows[0]["p99_latency_ms"]),
        "requests": count,
        # It counts whole milliseconds, and may divide by none.
        "requestsPerSecond": min(float(rows[0]["rps"]), 1000 * count),
        "serverCpuUs": 1e6 * cpu_seconds / count,
    }


def _check(server: ServerProcess, sizes: Mapping[str, int], increments: int, added_items: int = 0) -> None:
    """Check the sums of the counters and of the lists' lengths, since redis-benchmark reads no value."""
    counters = [f"counter:{number:012d}" for number in range(sizes.get("counter", 0))]
    lists = ["mylist", *(f"mylist:{number:012d}" for number in range(sizes.get("mylist", 0)))]
    counted = 0
    with server.connect() as link:
        for start in range(0, len(counters), _BATCH):
            counted += sum(int(value or 0) for value in link.call("MGET", *counters[start : start + _BATCH]))
        items = sum(link.pipeline(command("LLEN", name) for name in lists))
    if counted != increments or items != LIST_ITEMS * len(lists) + added_items:
        raise WrongReply("the sums of the counters and of the lists' lengths", (counted, items))


def _speeds(
    row: str,
    races: Mapping[str, Race],
    other: InstalledRelease | None,
    *,
    mean: float | None = None,
    slowest: float | None = None,
    zadd: float | None = None,
) -> Iterator[Figure]:
    """Yield each command's speed, their mean and the lowest, with the targets that are given."""
    speeds = {}
    for name, race in races.items():
        speeds[name] = speed(f"{row}: {name}", race, other, zadd if name == "ZADD" else None)
    yield from speeds.values()
    yield mean_speed(row, speeds, mean)
    yield lowest_speed(row, speeds, slowest)
