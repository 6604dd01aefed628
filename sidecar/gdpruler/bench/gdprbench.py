"""GDPRbench's workloads in the paper's set-up, as scripts that check their replies.

Record n belongs to owner n mod 128 and comes from that owner's origin. It is held for purpose n mod 40,
carries objection n mod 64, and is shared with ten processors.
"""

import json
import math
import random
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from gdpruler.bench.load import BenchConnection, Script, WrongReply, command
from gdpruler.bench.manifests import CONTROLLER, PROCESSOR, PROCESSORS, PURPOSES, REGULATOR
from gdpruler.bench.scale import VALUE_BYTES
from gdpruler.bench.ycsb import zipfian

OWNERS = 128
OBJECTIONS = 64
CLIENTS = 8
# Records that are this far apart have the same metadata.
CLASSES = math.lcm(OWNERS, OBJECTIONS, len(PURPOSES))
# In the order in which they can share one store: the last deletes nearly all of it.
ENTITIES = {"processor": PROCESSOR, "regulator": REGULATOR, "customer": CONTROLLER, "controller": CONTROLLER}

# A request, and what its reply must equal or pass.
Step = tuple[bytes, Any]


def owner(number: int) -> str:
    return f"user{number % OWNERS:03d}"


def purpose(number: int) -> str:
    return PURPOSES[number % len(PURPOSES)]


def objection(number: int) -> str:
    return f"objection{number % OBJECTIONS}"


def prefix(number: int) -> str:
    return f"{owner(number)}:{number % CLASSES:03d}:"


def key(number: int) -> str:
    return f"{prefix(number)}{number:08d}"


def query(operation: str, *predicates: str) -> bytes:
    return command("GDPR.QUERY", " & ".join((f"query({operation})", *predicates)))


def _pins(number: int) -> list[str]:
    held = [f"objPur({purpose(number)})", f"objObj({objection(number)})", f"objOrig(src{number % OWNERS})"]
    return [*held, f"objShare({','.join(PROCESSORS)})"]


def _script(steps: list[Step]) -> Script:
    for request, wanted in steps:
        reply = yield request
        if isinstance(reply, Exception) or not (wanted(reply) if callable(wanted) else reply == wanted):
            raise WrongReply(repr(request[:120]), reply)


class Population:
    """What the store must hold. The same seed gives every store the same requests."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._source = random.Random(size)
        self._filler = self._source.randbytes(VALUE_BYTES).hex()
        self._rows = {number: self._row(number) for number in range(size)}
        # The controller's requests race, so they are checked by their sum.
        self._inserted = 0
        self._deleted = 0

    def load(self, link: BenchConnection) -> None:
        link.expect((command("SET", *row) for row in self._rows.values()), b"OK")
        classes = range(min(CLASSES, self.size))
        pinning = (query(f'putm("{prefix(n)}")', f"sessionKey({owner(n)})", *_pins(n)) for n in classes)
        pinned = sum(link.pipeline(pinning))
        if pinned != self.size:
            raise WrongReply("putm", pinned)

    def rows(self, first: int, stride: int) -> list[bytes]:
        """Keys and values, as getm returns them."""
        rows = sorted(self._rows[n] for n in range(first % stride, self.size, stride) if n in self._rows)
        return [item for row in rows for item in row]

    def scripts(self, workload: str, operations: int) -> list[Script]:
        source = self._source
        steps = defaultdict[int, list[Step]](list)
        if workload in ("customer", "regulator"):
            numbers = zipfian(self.size, operations, source)
        else:
            numbers = source.choices(range(self.size), k=operations)
        # Evenly spaced, so that the mix is exact.
        shares = source.sample([turn / operations for turn in range(operations)], operations)
        step: Callable[[int, float], Step] = getattr(self, f"_{workload}")
        for turn, (number, share) in enumerate(zip(numbers, shares, strict=True)):
            # An owner keeps to one connection, so what they must see is known.
            steps[(number if workload == "customer" else turn) % CLIENTS].append(step(number, share))
        return [_script(own) for own in steps.values()]

    def check_count(self, records: int) -> None:
        if records != len(self._rows) + self._inserted - self._deleted:
            raise WrongReply("the count of the records that are left", records)

    def _processor(self, number: int, share: float) -> Step:
        declared = f"objPurIs({purpose(number)})"
        if share < 0.8:
            return query(f'get("{key(number)}")', declared), self._rows[number][1]
        if share < 0.9:
            return query('getm("", "data")', declared), self.rows(number, len(PURPOSES))
        request = query('getm("", "data")', declared, f"objObjIs({objection(number)})")
        return request, self.rows(number, math.lcm(len(PURPOSES), OBJECTIONS))

    def _regulator(self, number: int, share: float) -> Step:
        if share < 0.5:
            return command("GDPR.META", key(number)), lambda r: json.loads(r)["purposes"] == [purpose(number)]
        request = query(f'getLogs("{key(number)}")')
        first = [("set", key(number)), ("putm", key(number))]
        return (
            request,
            lambda reply: [(e["operation"], e["key"]) for e in map(json.loads, reply[:2])] == first,
        )

    def _customer(self, number: int, share: float) -> Step:
        name = key(number)
        session = f"sessionKey({owner(number)})"
        exists = number in self._rows
        if share < 0.2:
            return query('getm("", "data")', session), self.rows(number, OWNERS)
        if share < 0.4:
            wanted = [name.encode()] * exists
            return query(f'getm("{name}", "metadata")', session), lambda reply: reply[::2] == wanted
        if share < 0.6:
            self._rows[number] = self._row(number)
            _, value = self._rows[number]
            return query(f'put("{name}", "{value.decode()}")', session), b"OK"
        if share < 0.8:
            return query(f'putm("{name}")', session, f"objPur({self._source.choice(PURPOSES)})"), int(exists)
        self._rows.pop(number, None)
        return query(f'delete("{name}")', session), int(exists)

    def _controller(self, number: int, share: float) -> Step:
        if share < 0.5:
            new = self.size + self._inserted
            self._inserted += 1
            return query(f'put("{key(new)}", "{self._row(new)[1].decode()}")', *_pins(new)), b"OK"
        by_purpose = int(share * 8) % 2 == 0
        chosen = f"objPurIs({purpose(number)})" if by_purpose else f"objOwnIs({owner(number)})"
        if share < 0.75:  # a controller may only narrow
            return query('putm("")', chosen, f"objShare({PROCESSOR})"), lambda reply: reply >= 0
        return query('deletem("")', chosen), self._count_deleted

    def _count_deleted(self, reply: int) -> bool:
        self._deleted += reply
        return reply >= 0

    def _row(self, number: int) -> tuple[bytes, bytes]:
        name = key(number)
        start = self._source.randrange(VALUE_BYTES)
        return name.encode(), (name + self._filler[start:])[:VALUE_BYTES].encode()
