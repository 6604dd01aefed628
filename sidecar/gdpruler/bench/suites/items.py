"""What owners on a collection's items cost, and how long one person's items take to erase."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from gdpruler.bench import manifests, speeds
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchConnection, WrongReply, command
from gdpruler.bench.rounds import OWN, Race, Round, in_turns, race_by_count
from gdpruler.bench.servers import ServerProcess
from gdpruler.bench.suites.redis_benchmark import RANGE, chosen_commands, run
from gdpruler.bench.suites.rights import SAME_WITHIN

PLACES = 100
FEW = 10
_USER = "user:{0:012d}"
_BY_NAME = {"owner": {"from": "name", "pattern": "user:{owner}"}}
# By the start of a key. Each item has another owner, which is the costliest case.
_ITEMS = {"plain": None, "owned": _BY_NAME, "ageing": _BY_NAME | {"retention": "30d"}}
_FILLS = {
    "list": ("RPUSH", _USER),
    "set": ("SADD", _USER),
    "hash": ("HSET", f"{_USER} value"),
    "zset": ("ZADD", f"{{0}} {_USER}"),
}
# Takes turns with OWN where no other release does: the same enforcer, on collections without item owners.
_PLAIN = "plain"
_ANYONE = "user:__rand_int__"
COMMANDS = {
    "LPUSH": f"list {_ANYONE}",
    "LPOP": "list",
    "SADD": f"set {_ANYONE}",
    "SISMEMBER": f"set {_ANYONE}",
    "HSET": f"hash {_ANYONE} value:__rand_int__",
    "HGET": f"hash {_ANYONE}",
    "ZADD": f"zset __rand_int__ {_ANYONE}",
    "ZSCORE": f"zset {_ANYONE}",
    "ZRANGE": "zset 0 9",
    "LRANGE": "list 0 99",
}


def _store(**spec: Any) -> list[manifests.Manifest]:
    policies = [manifests.policy(name, f"{name}-collection-*", "none") for name in _ITEMS]
    for policy, items in zip(policies, _ITEMS.values(), strict=True):
        if items:
            policy["spec"]["items"] = items
    return manifests.store(**spec) + policies


def speed(lab: Lab) -> Iterator[Figure]:
    servers: dict[str, ServerProcess] = dict(lab.enforcers("redis", _store()))
    if lab.other:
        servers |= lab.baselines()
    else:
        servers[_PLAIN] = servers[OWN]
    size = min(RANGE, lab.scale.keys)
    for system, server in servers.items():
        with server.connect() as link:
            for data, (adding, item) in _FILLS.items():
                link.fill(f"{adding} {_key_start(system)}{data}", item, range(size))

    races: dict[str, Race] = {}
    figures = {}
    for name in chosen_commands(COMMANDS, lab.scale):
        # LPOP takes as many items as LPUSH added, so that it never meets an empty list.
        pushes = races["LPUSH"] if name == "LPOP" else None
        races[name] = race_by_count(
            servers, partial(_round, servers, size, name), lab.scale, counts_of=pushes
        )
        figures[name] = _speed(lab, f"{name} with item owners", races[name])
    yield from figures.values()
    yield speeds.mean_speed("item owners", figures, speeds.target_multiple(lab.other, 1.7))
    yield speeds.lowest_speed("item owners", figures, None)


def _key_start(system: str) -> str:
    return "plain-collection-" if system == _PLAIN else "owned-collection-"


def _round(servers: Mapping[str, ServerProcess], size: int, name: str, system: str, count: int) -> Round:
    request = f"-c 50 -r {size} -n {count} {name} {_key_start(system)}{COMMANDS[name]}"
    return run(servers[system], request, count)


def _speed(lab: Lab, name: str, race: Race) -> Figure:
    if lab.other:
        return speeds.speed(name, race, lab.other)
    return figure(name, race.ratios(OWN, _PLAIN), "of its speed without", race.medians(OWN))


def memory(lab: Lab) -> Iterator[Figure]:
    """With no working set, what grows is the indexes."""
    each = min(500, lab.scale.keys // 10)
    slopes = {}
    collections = lab.scale.many_keys // 4 // each
    for kind in _ITEMS:
        with lab.section() as section:
            enforcer = section.enforcer("redis", _store(limits={"cacheBytes": 0}))
            resident = []
            with enforcer.connect() as link:
                for some in (range(collections // 10), range(collections // 10, collections)):
                    for n in some:
                        link.fill(f"SADD {kind}-collection-{n}", _USER, range(n * each, (n + 1) * each))
                    resident.append(enforcer.resident_bytes())
            slopes[kind] = (resident[1] - resident[0]) / (len(some) * each)
    yield figure("memory for an item's owner", [slopes["owned"] - slopes["plain"]], "bytes", at_most=150)
    yield figure("memory for an item's owner and age", [slopes["ageing"] - slopes["plain"]], "bytes")


def erasure(lab: Lab) -> Iterator[Figure]:
    scale = lab.scale
    times = defaultdict[object, list[float]](list)
    links = {}
    rounds = 3 * lab.scale.rounds
    stores = [(max(scale.keys // (10 * part), PLACES), scale.many_keys // part) for part in (10, 1)]
    for store in stores:
        links[store] = lab.enter_context(lab.enforcer("redis", _store()).connect())
        _populate(links[store], *store, rounds)
    for store in in_turns(stores, rounds):
        reply, seconds = links[store].timed(command("GDPR.ERASE", f"asks{len(times[store])}"))
        if json.loads(reply)["erasedItems"] != PLACES:
            raise WrongReply("GDPR.ERASE", reply)
        times[store].append(1000 * seconds)
    for store in stores:
        name = f"erase a person in {PLACES} of {store[0]:,} collections, one with {store[1]:,} members"
        yield figure(name, times[store], "ms", at_most=50)
    slower = [large / small for small, large in zip(*(times[store] for store in stores), strict=True)]
    yield figure("erase a person in the larger store", slower, "× in the smaller", at_most=SAME_WITHIN)


def _populate(link: BenchConnection, collections: int, members: int, people: int) -> None:
    """Each of the people is in the first set, which is the large one, and in others spread over the store."""
    link.fill("SADD owned-collection-0", _USER, range(members))
    small = (
        command("SADD", f"owned-collection-{n}", *map(_USER.format, range(n, n + FEW)))
        for n in range(1, collections)
    )
    link.expect(small, FEW)
    for person in range(people):
        places = [1 + (person + n * (collections // PLACES)) % (collections - 1) for n in range(PLACES - 1)]
        link.expect((command("SADD", f"owned-collection-{n}", f"user:asks{person}") for n in (0, *places)), 1)
