"""After each seeded request, Redis and the enforcer raise the same events and break the same WATCH."""

import random
from collections import defaultdict

import pytest

from tests.support.differential import Pair
from tests.support.requests import OWN_KEYS, POOLS, TEMPLATES, filling, generate
from tests.support.setups import setups
from tests.support.wire import Wire, plain

KEYS = POOLS["key"] + [key for keys in OWN_KEYS.values() for key in keys]
# With a time in the past, Redis stores the key and lets it expire a moment later.
LATER = POOLS | {"when": POOLS["when"][:2], "whenms": POOLS["whenms"][:2]}

pytestmark = pytest.mark.command_path


# A command that misses is undone and runs again, and must still raise each event once.
@pytest.fixture(scope="module", params=setups("redis-few", slow=["rocksdb-all"]))
def setup(request):
    return request.param


class Observer:
    def __init__(self, listener, watcher):
        self.listener, self.watcher = listener, watcher
        listener("psubscribe", "__key*__:*")
        assert listener("client", "tracking", "on", "bcast") == (b"+", b"OK")

    def watch(self):
        self.watcher("watch", *KEYS)

    def news(self):
        """For each channel its events in order, the keys that were invalidated, and whether WATCH broke."""
        self.watcher("multi")
        found = defaultdict(list, broken=self.watcher("exec")[1] is None, invalidated=set())
        self.listener.send("ping")
        while (push := self.listener.receive())[0] == b">":
            kind, *words = plain(push)
            if kind == b"invalidate":
                found["invalidated"].update(words[0])
            else:
                found[words[1]].append(words[2])
        return found


@pytest.fixture
def observed(redis_wire, open_store):
    port = redis_wire.socket.getpeername()[1]
    with (
        open_store.wire("app") as ours,
        open_store.wire("app", 3) as listener,
        open_store.wire("app") as watcher,
        Wire(port) as their_listener,
        Wire(port) as their_watcher,
    ):
        their_listener("hello", 3)
        pair = Pair(redis_wire, ours)
        pair.check("flushall")
        yield pair, [Observer(their_listener, their_watcher), Observer(listener, watcher)]
        pair.check("config", "set", "notify-keyspace-events", "")


def compare(pair, observers, requests):
    events = set()
    for request in requests:
        for observer in observers:
            observer.watch()
        pair.check(*request)
        expected, actual = (observer.news() for observer in observers)
        assert actual == expected, request
        events.update(name.partition(b":")[2] for name in expected if str(name).startswith("b'__keyevent"))
    return events


@pytest.mark.slow
def test_every_command(observed, open_store):
    """SPOP is random. Redis takes PFCOUNT for a write, and not a BITFIELD that only lengthens a string."""
    chance, names = random.Random(open_store.engine), sorted(set(TEMPLATES) - {"spop", "pfcount", "bitfield"})
    observed[0].check("config", "set", "notify-keyspace-events", "KEA")
    events = set()
    for _ in range(8):
        requests = [generate(chance, name, LATER) for name in chance.sample(names, len(names))]
        events |= compare(*observed, [*filling(chance, size=3), *requests])
    assert len(events) > 45


@pytest.mark.parametrize("flags", ["Kn", "Eg", "K$l", "Ehszt", "A", "EKA", "Ex?"])
def test_the_flags_select_events(observed, flags):
    observed[0].check("config", "set", "notify-keyspace-events", flags)
    observed[0].check("config", "get", "notify-keyspace-events")
    requests = [*filling(random.Random(0), size=1), ["spop", "set:0"], ["expire", "hash:0", 1000]]
    compare(*observed, requests)
