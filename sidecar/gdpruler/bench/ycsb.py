"""YCSB's core workloads, as scripts that know what every read must return."""

import random
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import accumulate, count
from typing import Self

from gdpruler.bench.load import Script, WrongReply, command
from gdpruler.bench.scale import VALUE_BYTES
from gdpruler.bench.servers import ServerProcess

ZIPF_EXPONENT = 0.99
NAME_BYTES = 20
RECORDS_PER_OWNER = 10
READ_SHARE = {"A": 0.5, "B": 0.95, "C": 1.0, "D": 0.95, "E": 0.95, "F": 0.0}
# As in YCSB's binding for Redis, a scan reads names from a sorted set, and then gets each in turn.
INDEX, LONGEST_SCAN = "myindex", 100
GET = b"*2\r\n$3\r\nGET\r\n$%d\r\n%%b\r\n" % NAME_BYTES
SET = b"*3\r\n$3\r\nSET\r\n$%d\r\n%%b\r\n$%d\r\n%%b%%b\r\n" % (NAME_BYTES, VALUE_BYTES)


def zipfian(size: int, draws: int, source: random.Random) -> list[int]:
    """Ranks, of which 0 is the likeliest."""
    weights = list(accumulate(rank**-ZIPF_EXPONENT for rank in range(1, size + 1)))
    return source.choices(range(size), cum_weights=weights, k=draws)


@cache
def _draws(size: int) -> tuple[list[int], list[int]]:
    """Drawn ahead, so that the generator does not pay for it: the latest keys, and keys from all over."""
    source = random.Random(size)
    ranks, scattered = zipfian(size, min(5 * size, 2_000_000), source), source.sample(range(size), size)
    return [~rank for rank in ranks], [scattered[rank] for rank in ranks]


@cache
def _mix(read_share: float) -> list[bool]:
    source = random.Random(0)
    return [source.random() < read_share for _ in range(10_007)]


def _score(number: int) -> int:
    """Scatters the numbers, and gives no two the same."""
    return number * 2654435761 % 2**32


def _from(items: Sequence[int], source: random.Random) -> Iterator[int]:
    """Round and round, from a random start."""
    return map(items.__getitem__, map(len(items).__rmod__, count(source.randrange(len(items)))))


class YcsbRecords:
    """What one store holds. A value is its key's name, and a random tail that is new in every round."""

    def __init__(self, size: int, owners: int = 0, family: bytes = b"user") -> None:
        self.size, self.owners = size, owners or max(1, size // RECORDS_PER_OWNER)
        self._family, self._source = family, random.Random(size)
        self.names, self._unused = list(map(self.name, range(size))), count(size)
        self._tails = dict.fromkeys(self.names, self._new_tail())

    def owner(self, number: int) -> bytes:
        return b"%b%06d" % (self._family, number % self.owners)

    def name(self, number: int) -> bytes:
        return b"%b:%09d" % (self.owner(number), number)

    def value(self, index: int) -> bytes:
        return self.names[index] + self._tails[self.names[index]]

    def load(self, server: ServerProcess, for_scans: bool = False) -> Self:
        with server.connect() as link:
            link.expect((SET % (n, n, tail) for n, tail in self._tails.items()), b"OK")
            if for_scans:
                link.expect((command("ZADD", INDEX, _score(n), self.names[n]) for n in range(self.size)), 1)
                self._scores = sorted(map(_score, range(self.size)))
        return self

    def read(self, server: ServerProcess, indexes: Sequence[int]) -> Self:
        with server.connect() as link:
            for n, reply in zip(indexes, link.pipeline(GET % self.names[n] for n in indexes), strict=True):
                if reply != self.value(n):
                    raise WrongReply("GET", reply)
        return self

    def warm_up(self, server: ServerProcess, workload: str) -> None:
        """A round is too short to fill a working set with the keys that the workload favours."""
        self.read(server, _draws(self.size)[workload != "D"][: 2 * self.size])

    def scripts(self, workload: str, clients: int) -> list[Script]:
        places, mix = _draws(self.size)[workload != "D"], _mix(READ_SHARE[workload])
        tail, source = self._new_tail(), self._source
        return [
            self._script(workload, _from(places, source), _from(mix, source), tail) for _ in range(clients)
        ]

    def _script(self, workload: str, places: Iterator[int], reads: Iterator[int], new: bytes) -> Script:
        names, tails, inserts = self.names, self._tails, workload in "DE"
        for place, is_read in zip(places, reads, strict=False):
            name = names[place]
            wanted = [name] if is_read or workload == "F" else []
            if is_read and workload == "E":
                most = self._source.randint(1, LONGEST_SCAN)
                least = min(most, self.size - bisect_left(self._scores, _score(place)))
                wanted = yield command("ZRANGEBYSCORE", INDEX, _score(place), "+inf", "LIMIT", 0, most)
                if not isinstance(wanted, list) or len(wanted) < least or wanted[0] != name:
                    raise WrongReply("ZRANGEBYSCORE", wanted)
            for name in wanted:
                # Once a write of this round is acknowledged, only its value will do.
                acknowledged = tails[name]
                if (reply := (yield GET % name)) != name + acknowledged and reply != name + new:
                    raise WrongReply("GET", reply)
            if not is_read:
                name = self.name(place := next(self._unused)) if inserts else name
                if (reply := (yield SET % (name, name, new))) != b"OK":
                    raise WrongReply("SET", reply)
                tails[name] = new
                if inserts:
                    names.append(name)
                if workload == "E" and (reply := (yield command("ZADD", INDEX, _score(place), name))) != 1:
                    raise WrongReply("ZADD", reply)

    def _new_tail(self) -> bytes:
        return self._source.randbytes(VALUE_BYTES // 2).hex().encode()[NAME_BYTES:]
