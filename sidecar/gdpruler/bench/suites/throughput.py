"""YCSB against the baselines, and what logging and encryption cost."""

from collections.abc import Iterator
from itertools import product

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab, loaded, race
from gdpruler.bench.load import BenchError
from gdpruler.bench.servers import Server, program
from gdpruler.bench.ycsb import Records

TARGETS = {("A", 1): 0.55, ("A", 8): 0.5, ("A", 16): 0.5, ("C", 8): 0.5, ("C", 16): 0.5}
VARIANT_CLIENTS = 8
VARIANT_OWNERS = 32
UNLOGGED = "0% logged"
# The start of the owners' ids, the share of them that is logged, and whether values are encrypted.
VARIANTS = {
    UNLOGGED: (b"none", 0.0, True),
    "50% logged": (b"half", 0.5, True),
    "100% logged": (b"full", 1.0, True),
    "0% logged, not encrypted": (b"open", 0.0, False),
}


def ycsb(lab: Lab) -> Iterator[Figure]:
    for engine in lab.engines:
        with lab.section() as section:
            yield from _ycsb(section, engine)


def _ycsb(lab: Lab, engine: str) -> Iterator[Figure]:
    scale, enforcer = lab.scale, lab.enforcer(engine)
    servers: dict[str, Server] = {"bare": lab.bare(engine), "gdpruler": enforcer}
    if engine == "redis" and program("nutcracker"):
        servers["twemproxy"] = lab.twemproxy()
    stores = {name: (server, loaded(server, Records(scale.keys))) for name, server in servers.items()}
    race(stores, "A", max(scale.clients), 1, scale.round_seconds)  # warms up
    requests = 0
    before = enforcer.log_size()[0]
    for workload, clients in lab.steps(engine, list(product(scale.workloads, scale.clients))):
        series = race(stores, workload, clients, scale.rounds, scale.round_seconds)
        requests += sum(len(sample.latencies) for sample in series["gdpruler"].samples)
        bare = series.pop("bare")
        for system, own in series.items():
            where = {"workload": workload, "clients": clients, "engine": engine, "system": system}
            is_judged = (system, engine) == ("gdpruler", "redis")
            yield figure(
                f"YCSB {workload}, {clients} client{'s' * (clients > 1)}, {system} on {engine}",
                own.ratios(bare),
                "of bare",
                at_least=TARGETS.get((workload, clients)) if is_judged else None,
                details={**where, **own.summary(), "bare": bare.summary()},
            )
    if (entries := enforcer.log_size()[0] - before) < requests:
        raise BenchError(f"the log has {entries} entries for {requests} requests")


def variants(lab: Lab) -> Iterator[Figure]:
    """One enforcer holds all variants, under different owners, so nothing else differs between them."""
    scale = lab.scale
    for engine in lab.engines:
        records = {name: Records(scale.keys, VARIANT_OWNERS, v[0]) for name, v in VARIANTS.items()}
        owners = [
            manifests.resource(
                "DataOwner",
                records[name].owner(number).decode(),
                monitor=number < logged * VARIANT_OWNERS,
                encryption=encrypted,
            )
            for name, (_, logged, encrypted) in VARIANTS.items()
            for number in range(VARIANT_OWNERS)
        ]
        with lab.section() as section:
            enforcer = section.enforcer(engine, [*manifests.store(), *owners])
            stores = {name: (enforcer, loaded(enforcer, own)) for name, own in records.items()}
            for workload in lab.steps(engine, "AC"):
                series = race(stores, workload, VARIANT_CLIENTS, 2 * scale.rounds - 1, scale.round_seconds)
                unlogged = series.pop(UNLOGGED)
                for name, own in series.items():
                    yield figure(
                        f"YCSB {workload} on {engine}, {name}",
                        [100 * (1 - ratio) for ratio in own.ratios(unlogged)],
                        "% slower than 0% logged",
                        at_most=10 if name == "100% logged" else None,
                        details={**own.summary(), "unlogged": unlogged.summary()},
                    )
