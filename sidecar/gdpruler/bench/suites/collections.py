"""What a command costs on a large collection, against the same command on a small one."""

import random
from collections.abc import Iterator
from itertools import product
from statistics import median

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchConnection, WrongReply, command
from gdpruler.polling import Deadline

FEW = 1000
# Item n is `item:` and n. It sorts just before `item:` and n and `+`, which is in no collection.
_OLD = "item:{0:012d}"
_NEW = "item:{0:012d}+"
# By the command that fills a collection, its words for one item.
ITEMS = {"RPUSH": _OLD, "SADD": _OLD, "HSET": f"{_OLD} value", "ZADD": f"{{0}} {_OLD}"}
# The collection, a request without its key, its reply, and the request that undoes it.
REQUESTS = [
    ("RPUSH", "LINDEX {0}", _OLD, ""),
    ("RPUSH", f"RPUSH {_NEW}", "{longer}", "RPOP"),
    ("RPUSH", "LPOP", _OLD.format(0), f"LPUSH {_OLD.format(0)}"),
    ("SADD", f"SISMEMBER {_OLD}", "1", ""),
    ("SADD", f"SADD {_NEW}", "1", f"SREM {_NEW}"),
    ("HSET", f"HGET {_OLD}", "value", ""),
    ("HSET", f"HSET {_NEW} value", "1", f"HDEL {_NEW}"),
    ("ZADD", f"ZRANK {_OLD}", "{0}", ""),
    ("ZADD", "ZRANGE {0} {0}", _OLD, ""),
    ("ZADD", f"ZADD {{0}} {_NEW}", "1", f"ZREM {_NEW}"),
]


def collections(lab: Lab) -> Iterator[Figure]:
    sizes = (FEW, lab.scale.many_keys)
    seconds = lab.scale.rounds * lab.scale.round_seconds
    with lab.enforcer("redis").connect() as link:
        for kind, size in product(ITEMS, sizes):
            link.fill(f"{kind} owner:{kind}:{size}", ITEMS[kind], range(size))
        for request in REQUESTS:
            turns: list[list[float]] = []
            deadline = Deadline(seconds)
            while len(turns) < 5 or not deadline.has_passed:
                turns.append([spent for size in sizes for spent in _twice(link, size, *request)])
            small, small_again, large, large_again = map(median, zip(*turns, strict=True))
            details = {"smallMs": 1000 * small, "repeatedRatio": large_again / small_again}
            name = f"{request[1].split()[0]} on {sizes[1]:,} items"
            yield figure(name, [large / small], f"× its time on {FEW:,}", details, at_most=2)


def _twice(
    link: BenchConnection, size: int, kind: str, asked: str, wanted: str, undo: str
) -> Iterator[float]:
    """Times it at a random place, and again once that place is sure to be in the working set."""
    place = random.randrange(size)
    key = f"owner:{kind}:{size}"
    (name, *words) = asked.format(place).split()
    undoing = undo.format(place).split()
    for _ in range(2):
        reply, seconds = link.timed(command(name, key, *words))
        text = wanted.format(place, longer=size + 1).encode()
        if (b"%d" % reply if isinstance(reply, int) else reply) not in (text, [text]):
            raise WrongReply(name, reply)
        if undoing:
            link.call(undoing[0], key, *undoing[1:])
        yield seconds
