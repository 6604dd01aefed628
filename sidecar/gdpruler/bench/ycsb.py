"""YCSB's core workloads, as scripts that know what every read must return."""

from __future__ import annotations

import random
from collections.abc import Iterator
from functools import cache
from itertools import accumulate, count, cycle

from gdpruler.bench.load import Link, Script, WrongReply
from gdpruler.bench.scale import VALUE_BYTES

ZIPF_EXPONENT = 0.99
NAME_BYTES = 20
RECORDS_PER_OWNER = 10
READ_SHARE = {"A": 0.5, "B": 0.95, "C": 1.0, "D": 0.95, "F": 0.0}
GET = b"*2\r\n$3\r\nGET\r\n$%d\r\n%%b\r\n" % NAME_BYTES
SET = b"*3\r\n$3\r\nSET\r\n$%d\r\n%%b\r\n$%d\r\n%%b%%b\r\n" % (NAME_BYTES, VALUE_BYTES)


def zipfian(size: int, draws: int, source: random.Random) -> list[int]:
    """Ranks, of which 0 is the likeliest."""
    weights = list(accumulate(rank**-ZIPF_EXPONENT for rank in range(1, size + 1)))
    return source.choices(range(size), cum_weights=weights, k=draws)


@cache
def _draws(size: int) -> tuple[list[int], list[int]]:
    """Drawn ahead, so that the generator does not pay for it: ranks, and the same scattered over the keys."""
    source = random.Random(size)
    ranks, scattered = zipfian(size, min(5 * size, 2_000_000), source), source.sample(range(size), size)
    return ranks, [scattered[rank] for rank in ranks]


@cache
def _mix(read_share: float) -> list[bool]:
    source = random.Random(0)
    return [source.random() < read_share for _ in range(10_007)]


def _from(items: list[int], start: int) -> Iterator[int]:
    return map(items.__getitem__, map(len(items).__rmod__, count(start)))


class Records:
    """What one store holds. A value is its key's name, and a random tail that is new in every round."""

    def __init__(self, size: int, owners: int = 0, family: bytes = b"user") -> None:
        self.size = size
        self.owners = owners or max(1, size // RECORDS_PER_OWNER)
        self._family = family
        self._source = random.Random(size)
        self._unused = count(size)
        self.names = list(map(self.name, range(size)))
        self.tails = [self._new_tail()] * size

    def owner(self, number: int) -> bytes:
        return b"%b%06d" % (self._family, number % self.owners)

    def name(self, number: int) -> bytes:
        return b"%b:%09d" % (self.owner(number), number)

    def value(self, index: int) -> bytes:
        return self.names[index] + self.tails[index]

    def load(self, link: Link) -> None:
        link.expect((SET % (n, n, tail) for n, tail in zip(self.names, self.tails, strict=True)), b"OK")

    def scripts(self, workload: str, clients: int) -> list[Script]:
        ranks, scattered = _draws(self.size)
        tail, mix = self._new_tail(), _mix(READ_SHARE[workload])
        scripts = []
        for _ in range(clients):
            start, turn = self._source.randrange(len(ranks)), self._source.randrange(len(mix))
            reads = cycle(mix[turn:] + mix[:turn])
            if workload == "D":
                scripts.append(self._latest(_from(ranks, start), reads, tail))
            else:
                scripts.append(self._zipfian(_from(scattered, start), reads, tail, workload == "F"))
        return scripts

    def _zipfian(self, indexes: Iterator[int], reads: Iterator[bool], new: bytes, modifies: bool) -> Script:
        names, tails = self.names, self.tails
        for index, is_read in zip(indexes, reads, strict=False):
            name = names[index]
            if is_read or modifies:
                # Once a write of this round is acknowledged, only its value will do.
                acknowledged = tails[index]
                reply = yield GET % name
                if reply != name + acknowledged and reply != name + new:
                    raise WrongReply("GET", reply)
            if not is_read:
                reply = yield SET % (name, name, new)
                if reply != b"OK":
                    raise WrongReply("SET", reply)
                tails[index] = new

    def _latest(self, ranks: Iterator[int], reads: Iterator[bool], new: bytes) -> Script:
        names, tails = self.names, self.tails
        for rank, is_read in zip(ranks, reads, strict=False):
            if is_read:
                name, tail = names[~rank], tails[~rank]
                reply = yield GET % name
                if reply != name + tail:
                    raise WrongReply("GET", reply)
            else:
                name = self.name(next(self._unused))
                reply = yield SET % (name, name, new)
                if reply != b"OK":
                    raise WrongReply("SET", reply)
                names.append(name)
                tails.append(new)

    def _new_tail(self) -> bytes:
        return self._source.randbytes(VALUE_BYTES // 2).hex().encode()[NAME_BYTES:]
