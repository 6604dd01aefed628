"""Export and erasure of one owner, in a store and in one ten times as large."""

import json
from collections import defaultdict
from collections.abc import Iterator

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchConnection, WrongReply, command
from gdpruler.bench.manifests import PROCESSOR
from gdpruler.bench.rounds import in_turns
from gdpruler.bench.ycsb import GET, YcsbRecords

RECORDS = 100
# What still counts as the same time, given the noise of an fsync.
SAME_WITHIN = 1.5


def rights(lab: Lab) -> Iterator[Figure]:
    sizes = (lab.scale.keys, lab.scale.many_keys)
    rounds = 3 * lab.scale.rounds
    times = defaultdict(list)
    stores = {}
    for size in sizes:
        enforcer = lab.enforcer("redis")
        YcsbRecords(size).load(enforcer)
        records = YcsbRecords(rounds * RECORDS, rounds, b"asks").load(enforcer)
        with enforcer.connect(PROCESSOR) as link:  # so that each export has a recipient to find
            list(link.pipeline(GET % name for name in records.names))
        stores[size] = lab.enter_context(enforcer.connect()), map(records.owner, range(rounds))
    for size in in_turns(sizes, rounds):
        link, owners = stores[size]
        owner = next(owners)
        times["export", size].append(_export(link, owner))
        times["erase", size].append(_erase(link, owner))
    for right in ("export", "erase"):
        for size in sizes:
            yield figure(f"{right} {RECORDS} records among {size:,}", times[right, size], "ms", at_most=20)
        ratios = [large / small for small, large in zip(*(times[right, s] for s in sizes), strict=True)]
        yield figure(f"{right} among {sizes[1]:,}", ratios, f"× among {sizes[0]:,}", at_most=SAME_WITHIN)


def _export(link: BenchConnection, owner: bytes) -> float:
    reply, seconds = link.timed(command("GDPR.EXPORT", owner))
    export = json.loads(reply)
    reads = {recipient["entity"]: recipient["reads"] for recipient in export["recipients"]}
    if len(export["records"]) != RECORDS or reads != {PROCESSOR: RECORDS}:
        raise WrongReply("GDPR.EXPORT", reply)
    return 1000 * seconds


def _erase(link: BenchConnection, owner: bytes) -> float:
    reply, seconds = link.timed(command("GDPR.ERASE", owner))
    if json.loads(reply)["erased"] != RECORDS:
        raise WrongReply("GDPR.ERASE", reply)
    return 1000 * seconds
