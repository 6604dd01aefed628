"""Queries by metadata: GDPRbench with and without indexes, and getm against a plain MGET."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import product
from statistics import median

from gdpruler.bench import gdprbench as workloads
from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure, percentile
from gdpruler.bench.gdprbench import Population
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import Link, Sample, WrongReply, command, drive


def gdprbench(lab: Lab) -> Iterator[Figure]:
    samples = {}
    for engine, indexed in lab.steps("GDPRbench", list(product(lab.engines, (True, False)))):
        with lab.section() as section:
            samples[engine, indexed] = dict(_run(section, engine, indexed))
    for engine in lab.engines:
        for workload, sample in samples[engine, True].items():
            name, scan = f"GDPRbench {workload} on {engine}", samples[engine, False].get(workload)
            where = {"workload": workload, "engine": engine}
            if scan is None:
                yield figure(name, [sample.rate], "requests/s", details=where | _summary(sample))
            else:
                details = where | _summary(sample) | {"scan": _summary(scan)}
                yield figure(name, [sample.rate / scan.rate], "× a scan", at_least=13, details=details)


def _run(lab: Lab, engine: str, indexed: bool) -> Iterator[tuple[str, Sample]]:
    # The expiry index serves no query here. Without it, the sweeper would slow the scans down further.
    enforcer = lab.enforcer(engine, manifests.store(manifests.INDEXES if indexed else ["expiry"]))
    population = Population(lab.scale.keys)
    with enforcer.connect() as link:
        population.load(link)
    for workload, entity in workloads.ENTITIES.items():
        scripts = population.scripts(workload, lab.scale.gdpr_operations)
        if indexed or workload != "regulator":  # no index serves a regulator
            with ExitStack() as undo:
                yield (
                    workload,
                    drive([undo.enter_context(enforcer.connect(entity)) for _ in scripts], scripts),
                )
    population.check_count(enforcer.status()["records"])


def _summary(sample: Sample) -> dict[str, float]:
    latencies = sorted(sample.latencies)
    return {
        "requestsPerSecond": sample.rate,
        "p50Ms": 1000 * percentile(latencies, 0.5),
        "p99Ms": 1000 * percentile(latencies, 0.99),
    }


def getm(lab: Lab) -> Iterator[Figure]:
    population, enforcer = Population(lab.scale.keys), lab.enforcer("redis")
    filters: dict[str, tuple[int, Callable[[int], str]]] = {
        "owner": (workloads.OWNERS, lambda n: f"sessionKey({workloads.owner(n)})"),
        "purpose": (len(manifests.PURPOSES), lambda n: f"objPurIs({workloads.purpose(n)})"),
    }
    with enforcer.connect() as link, lab.redis().connect() as bare:
        population.load(link)
        everything = population.rows(0, 1)
        bare.expect(map(command, ["SET"] * population.size, everything[::2], everything[1::2]), b"OK")
        for name, (stride, predicate) in lab.steps("getm", list(filters.items())):
            own, baseline = [], []
            for number in range(8 * lab.scale.rounds):
                rows = population.rows(number, stride)
                own.append(_time(link, workloads.query('getm("", "data")', predicate(number)), rows))
                baseline.append(_time(bare, command("MGET", *rows[::2]), rows[1::2]))
            yield figure(
                f"getm by {name}, {population.size // stride:,} records",
                [a / b for a, b in zip(own, baseline, strict=True)],
                "× MGET's time",
                at_most=4,
                details={"getmMs": 1000 * median(own), "mgetMs": 1000 * median(baseline)},
            )


def _time(link: Link, request: bytes, wanted: list[bytes]) -> float:
    reply, seconds = link.timed(request)
    if reply != wanted:
        raise WrongReply(repr(request[:60]), reply)
    return seconds
