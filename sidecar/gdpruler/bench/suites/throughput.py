"""YCSB against the baselines, and what logging and encryption cost."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.rounds import BARE, OWN, Race, Rounds, in_turns, play
from gdpruler.bench.scale import Scale
from gdpruler.bench.servers import ServerProcess
from gdpruler.bench.speeds import mean_speed, speed, target_multiple
from gdpruler.bench.ycsb import YcsbRecords
from gdpruler.text import counted


class LoadedServer(NamedTuple):
    server: ServerProcess
    records: YcsbRecords


class LoggingVariant(NamedTuple):
    family: bytes  # the start of the owners' ids
    logged_share: float  # of the owners
    is_encrypted: bool


VARIANT_CLIENTS = 8
VARIANT_OWNERS = 32
UNLOGGED = "0% logged"
VARIANTS = {
    UNLOGGED: LoggingVariant(b"none", 0.0, True),
    "50% logged": LoggingVariant(b"half", 0.5, True),
    "100% logged": LoggingVariant(b"full", 1.0, True),
    "0% logged, not encrypted": LoggingVariant(b"open", 0.0, False),
}


def ycsb(lab: Lab) -> Iterator[Figure]:
    for engine in lab.engines:
        workloads = list(filter(lab.scale.includes, lab.scale.workloads_on(engine)))
        if workloads:
            with lab.section() as section:
                yield from _ycsb(section, engine, workloads)


def _ycsb(lab: Lab, engine: str, workloads: list[str]) -> Iterator[Figure]:
    scale = lab.scale
    enforcers = lab.enforcers(engine)
    baselines = lab.baselines() if engine == "redis" else {BARE: lab.plain_rocksdb()}
    target = target_multiple(lab.other, 1.6) if engine == "redis" else None
    stores = {
        system: LoadedServer(server, YcsbRecords(scale.keys).load(server, for_scans="E" in workloads))
        for system, server in (baselines | enforcers).items()
    }
    _race(stores, "A", max(scale.clients), replace(scale, rounds=1))  # warms up
    logged = {system: enforcer.flushed_log()["entries"] for system, enforcer in enforcers.items()}
    speeds = {}
    for workload in workloads:
        for system, enforcer in enforcers.items():
            stores[system].records.warm_up(enforcer, workload)
        for clients in scale.clients:
            race = _race(stores, workload, clients, scale)
            for system, enforcer in enforcers.items():
                logged[system] += race.requests(system)
                enforcer.require_logged(logged[system])
            name = f"YCSB {workload}, {counted(clients, 'client')}, on {engine}"
            labels = {"workload": workload, "clients": clients, "engine": engine, "system": OWN}
            speeds[name] = speed(name, race, lab.other, target, labels)
    yield from speeds.values()
    yield mean_speed(f"YCSB on {engine}", speeds, target)


def _race(stores: Mapping[str, LoadedServer], workload: str, clients: int, scale: Scale) -> Race:
    rounds: dict[str, Rounds] = {name: [] for name in stores}
    for name in in_turns(list(stores), scale.rounds):
        server, records = stores[name]
        rounds[name].append(play(server, records.scripts(workload, clients), scale.round_seconds))
    counts = {name: [int(each["requests"]) for each in own] for name, own in rounds.items()}
    return Race(rounds, counts)


def variants(lab: Lab) -> Iterator[Figure]:
    """One enforcer has all variants, under different owners, so nothing else differs between them."""
    engine = lab.engines[0]
    store = manifests.store()
    records = {}
    for name, variant in VARIANTS.items():
        records[name] = YcsbRecords(lab.scale.keys, VARIANT_OWNERS, variant.family)
        store += _owners(records[name], variant)
    enforcer = lab.enforcer(engine, store)
    stores = {name: LoadedServer(enforcer, own.load(enforcer)) for name, own in records.items()}
    longer = replace(lab.scale, rounds=2 * lab.scale.rounds - 1)
    for workload in "AC":
        race = _race(stores, workload, VARIANT_CLIENTS, longer)
        for name in VARIANTS:
            if name == UNLOGGED:
                continue
            slower = [100 * (1 - ratio) for ratio in race.ratios(name, UNLOGGED)]
            label = f"YCSB {workload} on {engine}, {name}"
            target = 10 if name == "100% logged" else None
            yield figure(label, slower, "% slower than 0% logged", race.medians(name), at_most=target)


def _owners(records: YcsbRecords, variant: LoggingVariant) -> Iterator[manifests.Manifest]:
    for number in range(VARIANT_OWNERS):
        is_logged = number < variant.logged_share * VARIANT_OWNERS
        owner = records.owner(number).decode()
        yield manifests.resource("DataOwner", owner, monitor=is_logged, encryption=variant.is_encrypted)
