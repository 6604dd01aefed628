"""What one change to a large collection costs, against the same change to a small one."""

import random
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab, in_turns
from gdpruler.bench.load import Link, WrongReply, command

FEW = 100
_AT_ONCE = 1000
# The command that adds a member, the one that takes it away again, and the one that counts.
KINDS = (
    ("HSET", "HDEL", "HLEN"),
    ("SADD", "SREM", "SCARD"),
    ("RPUSH", "LPOP", "LLEN"),
    ("ZADD", "ZREM", "ZCARD"),
)
MEASURED = ("HSET", "SADD", "RPUSH", "LPOP", "ZADD")


def _member(adding: str, number: int) -> list[str]:
    name = f"element:{number:012d}"
    return {"HSET": [name, "value"], "ZADD": [str(number), name]}.get(adding, [name])


def collections(lab: Lab) -> Iterator[Figure]:
    scale, source = lab.scale, random.Random(0)
    with lab.enforcer("redis").connect() as link:
        for adding, removing, counting in lab.steps("collections", KINDS):
            keys = {size: f"owner:{adding}:{size}" for size in (FEW, scale.keys)}
            for size, key in keys.items():
                _fill(link, adding, key, size)
            seconds = defaultdict(list)
            for size in in_turns(list(keys), scale.rounds):
                pairs = [
                    _add_and_remove(link, adding, removing, keys[size], 2 * source.randrange(size) + 1)
                    for _ in range(scale.requests // 500)
                ]
                for name, column in zip((adding, removing), zip(*pairs, strict=True), strict=True):
                    seconds[name, size].append(median(column))
            for size, key in keys.items():
                if (count := link.call(counting, key)) != size:
                    raise WrongReply(counting, count)
            for name in filter(MEASURED.__contains__, (adding, removing)):
                few, many = seconds[name, FEW], seconds[name, scale.keys]
                yield figure(
                    f"{name} on {scale.keys:,} members",
                    [large / small for large, small in zip(many, few, strict=True)],
                    f"× its time on {FEW}",
                    at_most=5,
                    details={"fewMs": 1000 * median(few), "manyMs": 1000 * median(many)},
                )


def _fill(link: Link, adding: str, key: str, size: int) -> None:
    """With even numbers, so that an odd one is new and falls anywhere among them."""
    for start in range(0, size, _AT_ONCE):
        numbers = range(start, min(size, start + _AT_ONCE))
        link.call(adding, key, *(word for number in numbers for word in _member(adding, 2 * number)))


def _add_and_remove(link: Link, adding: str, removing: str, key: str, number: int) -> tuple[float, float]:
    named = [] if removing == "LPOP" else _member(removing, number)
    added, adding_time = link.timed(command(adding, key, *_member(adding, number)))
    removed, removing_time = link.timed(command(removing, key, *named))
    if not added or not removed:
        raise WrongReply(f"{adding} and {removing}", (added, removed))
    return adding_time, removing_time
