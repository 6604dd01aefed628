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
INDEX = "myindex"
LONGEST_SCAN = 100
GET = b"*2\r\n$3\r\nGET\r\n$%d\r\n%%b\r\n" % NAME_BYTES
SET = b"*3\r\n$3\r\nSET\r\n$%d\r\n%%b\r\n$%d\r\n%%b%%b\r\n" % (NAME_BYTES, VALUE_BYTES)


def zipfian(size: int, draws: int, source: random.Random) -> list[int]:
    """Draw ranks, of which 0 is the likeliest."""
    weights = list(accumulate(rank**-ZIPF_EXPONENT for rank in range(1, size + 1)))
    return source.choices(range(size), cum_weights=weights, k=draws)


def _places(size: int, workload: str) -> list[int]:
    """Return the indexes of the keys that a workload asks for: in D the latest, and else from all over."""
    latest, scattered = _draws(size)
    return latest if workload == "D" else scattered


@cache
def _draws(size: int) -> tuple[list[int], list[int]]:
    # Drawn ahead, so that the generator does not pay for it during a round.
    source = random.Random(size)
    ranks = zipfian(size, min(5 * size, 2_000_000), source)
    scattered = source.sample(range(size), size)
    return [~rank for rank in ranks], [scattered[rank] for rank in ranks]


@cache
def _mix(read_share: float) -> list[bool]:
    source = random.Random(0)
    return [source.random() < read_share for _ in range(10_007)]


def _score(number: int) -> int:
    """Scatter the numbers, and give no two the same."""
    return number * 2654435761 % 2**32


def _from(items: Sequence[int], source: random.Random) -> Iterator[int]:
    """Go round and round the items, from a random start."""
    # Built-in iterators, since a generator would cost the client more for each request.
    indexes = map(len(items).__rmod__, count(source.randrange(len(items))))
    return map(items.__getitem__, indexes)


class YcsbRecords:
    """What one store holds. A value is its key's name, and a random tail that is new in every round."""

    def __init__(self, size: int, owners: int = 0, family: bytes = b"user") -> None:
        self.size = size
        self.owners = owners or max(1, size // RECORDS_PER_OWNER)
        self._family = family
        self._source = random.Random(size)
        self.names = list(map(self.name, range(size)))
        self._unused = count(size)
        self._tails = dict.fromkeys(self.names, self._new_tail())
        self._warm: list[int] | None = None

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
        """Read the keys that the workload favours, since a round is too short to fill a working set."""
        places = _places(self.size, workload)
        # The scans of E favour no keys, and the other workloads share theirs but for D.
        if workload != "E" and places is not self._warm:
            self.read(server, places[: 2 * self.size])
            self._warm = places

    def scripts(self, workload: str, clients: int) -> list[Script]:
        places = _places(self.size, workload)
        mix = _mix(READ_SHARE[workload])
        tail = self._new_tail()
        source = self._source
        return [
            self._script(workload, _from(places, source), _from(mix, source), tail) for _ in range(clients)
        ]

    def _script(self, workload: str, places: Iterator[int], reads: Iterator[int], new: bytes) -> Script:
        names = self.names
        tails = self._tails
        inserts = workload in "DE"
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
                reply = yield GET % name
                if reply != name + acknowledged and reply != name + new:
                    raise WrongReply("GET", reply)
            if not is_read:
                if inserts:
                    place = next(self._unused)
                    name = self.name(place)
                reply = yield SET % (name, name, new)
                if reply != b"OK":
                    raise WrongReply("SET", reply)
                tails[name] = new
                if inserts:
                    names.append(name)
                if workload == "E":
                    reply = yield command("ZADD", INDEX, _score(place), name)
                    if reply != 1:
                        raise WrongReply("ZADD", reply)

    def _new_tail(self) -> bytes:
        return self._source.randbytes(VALUE_BYTES // 2).hex().encode()[NAME_BYTES:]
