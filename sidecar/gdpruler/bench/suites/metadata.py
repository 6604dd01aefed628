"""Queries by metadata: GDPRbench with and without indexes, and getm against a plain MGET."""

from collections.abc import Callable, Iterator
from math import inf
from operator import truediv
from statistics import median

from gdpruler.bench import gdprbench as workloads
from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.gdprbench import ENTITIES, Population
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchConnection, WrongReply, command
from gdpruler.bench.rounds import Round, play, ratios


def gdprbench(lab: Lab) -> Iterator[Figure]:
    # The expiry index serves no query here. Without it, the sweeper would slow the scans down further.
    indexed = dict(_run(lab, "owner", "purpose", "expiry"))
    scans = dict(_run(lab, "expiry"))
    for workload, own in indexed.items():
        name = f"GDPRbench {workload} on {lab.engines[0]}"
        details = {"workload": workload, "engine": lab.engines[0], **own}
        if scan := scans.get(workload):
            yield figure(name, ratios([own], [scan]), "× a scan", {**details, "scan": scan}, at_least=13)
        else:
            yield figure(name, [own["requestsPerSecond"]], "requests/s", details)


def _run(lab: Lab, *indexes: str) -> Iterator[tuple[str, Round]]:
    with lab.section() as section:
        enforcer = section.enforcer(lab.engines[0], manifests.store(indexes=indexes))
        population = Population(lab.scale.keys)
        with enforcer.connect() as link:
            population.load(link)
        for workload, entity in ENTITIES.items():
            scripts = population.scripts(workload, lab.scale.gdpr_operations)
            if "owner" in indexes or workload != "regulator":  # no index serves a regulator
                yield workload, play(enforcer, scripts, inf, entity)
        population.check_count(enforcer.status()["records"])


def getm(lab: Lab) -> Iterator[Figure]:
    population = Population(lab.scale.keys)
    enforcer = lab.enforcer("redis")
    filters: dict[str, tuple[int, Callable[[int], str]]] = {
        "owner": (workloads.OWNERS, lambda n: f"sessionKey({workloads.owner(n)})"),
        "purpose": (len(manifests.PURPOSES), lambda n: f"objPurIs({workloads.purpose(n)})"),
    }
    with enforcer.connect() as link, lab.redis().connect() as bare:
        population.load(link)
        everything = population.rows(0, 1)
        bare.expect(map(command, ["SET"] * population.size, everything[::2], everything[1::2]), b"OK")
        for name, (stride, predicate) in filters.items():
            own = []
            baseline = []
            for number in range(8 * lab.scale.rounds):
                rows = population.rows(number, stride)
                own.append(_time(link, workloads.query('getm("", "data")', predicate(number)), rows))
                baseline.append(_time(bare, command("MGET", *rows[::2]), rows[1::2]))
            label = f"getm by {name}, {population.size // stride:,} records"
            details = {"getmMs": 1000 * median(own), "mgetMs": 1000 * median(baseline)}
            yield figure(label, list(map(truediv, own, baseline)), "× MGET's time", details, at_most=4)


def _time(link: BenchConnection, request: bytes, wanted: list[bytes]) -> float:
    reply, seconds = link.timed(request)
    if reply != wanted:
        raise WrongReply(repr(request[:60]), reply)
    return seconds
