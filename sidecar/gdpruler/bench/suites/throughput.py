"""YCSB against the baselines, and what logging and encryption cost."""

from collections.abc import Iterator, Mapping
from itertools import product

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab, program
from gdpruler.bench.rounds import Rounds, compared, in_turns, medians, play, ratios
from gdpruler.bench.scale import Scale
from gdpruler.bench.servers import ServerProcess
from gdpruler.bench.ycsb import YcsbRecords

Stores = Mapping[str, tuple[ServerProcess, YcsbRecords]]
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
    scale, enforcer, on_redis = lab.scale, lab.enforcer(engine), engine == "redis"
    servers = {"bare": lab.redis() if on_redis else lab.plain_rocksdb(), "gdpruler": enforcer}
    if on_redis and program("nutcracker"):
        servers["twemproxy"] = lab.twemproxy(lab.redis())
    # Bare RocksDB has no sorted set for the scans of E.
    workloads, target = (
        (scale.workloads, {"atLeast": 0.55}) if on_redis else (scale.workloads.replace("E", ""), {})
    )
    stores = {name: (s, YcsbRecords(scale.keys).load(s, "E" in workloads)) for name, s in servers.items()}
    _race(stores, "A", max(scale.clients), scale, 1)  # warms up
    logged = enforcer.settled_log()["entries"]
    for workload, clients in product(workloads, scale.clients):
        if clients == scale.clients[0] and workload in "ADF":  # the others favour the keys of A, or none
            stores["gdpruler"][1].warm_up(enforcer, workload)
        rounds = _race(stores, workload, clients, scale, scale.rounds)
        own, name = rounds["gdpruler"], f"YCSB {workload}, {clients} client{'s' * (clients > 1)}, on {engine}"
        enforcer.require_logged(logged := logged + sum(int(each["requests"]) for each in own))
        row = {"workload": workload, "clients": clients, "engine": engine, "system": "gdpruler"}
        yield figure(name, ratios(own, rounds["bare"]), "of bare", row | compared(own, rounds), **target)


def _race(stores: Stores, workload: str, clients: int, scale: Scale, turns: int) -> dict[str, Rounds]:
    rounds: dict[str, Rounds] = {name: [] for name in stores}
    for name in in_turns(list(stores), turns):
        server, records = stores[name]
        rounds[name].append(play(server, records.scripts(workload, clients), scale.round_seconds))
    return rounds


def variants(lab: Lab) -> Iterator[Figure]:
    """One enforcer holds all variants, under different owners, so nothing else differs between them."""
    scale, engine = lab.scale, lab.engines[0]
    records = {name: YcsbRecords(scale.keys, VARIANT_OWNERS, v[0]) for name, v in VARIANTS.items()}
    store = manifests.store()
    for (name, (_, logged, encrypted)), number in product(VARIANTS.items(), range(VARIANT_OWNERS)):
        owner, monitor = records[name].owner(number).decode(), number < logged * VARIANT_OWNERS
        store.append(manifests.resource("DataOwner", owner, monitor=monitor, encryption=encrypted))
    enforcer = lab.enforcer(engine, store)
    stores = {name: (enforcer, own.load(enforcer)) for name, own in records.items()}
    for workload in "AC":
        rounds = _race(stores, workload, VARIANT_CLIENTS, scale, 2 * scale.rounds - 1)
        unlogged = rounds.pop(UNLOGGED)
        for name, own in rounds.items():
            slower = [100 * (1 - ratio) for ratio in ratios(own, unlogged)]
            label, target = (
                f"YCSB {workload} on {engine}, {name}",
                {"atMost": 10} if name == "100% logged" else {},
            )
            yield figure(label, slower, "% slower than 0% logged", medians(own), **target)
