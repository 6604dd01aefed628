from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.servers import eventually
from tests.support.setups import setups
from tests.support.wire import plain

CLIENTS = 50
ROUNDS = 40


@pytest.fixture(scope="module", params=setups("late-few", slow=["rocksdb-all", "redis-none"]))
def setup(request):
    return request.param


def blocked_clients(wire):
    return int(wire("info", "clients")[1].split(b"blocked_clients:")[1].split()[0])


def test_fifty_clients_lose_no_update(open_store):
    def count(_):
        with open_store.wire("app") as wire:
            return [
                (int(wire("incr", "total")[1]), int(wire("hincrby", "totals", "n", 1)[1]))
                for _ in range(ROUNDS)
            ]

    with ThreadPoolExecutor(CLIENTS) as pool:
        seen = [pair for replies in pool.map(count, range(CLIENTS)) for pair in replies]
    for counts in zip(*seen, strict=True):
        assert sorted(counts) == list(range(1, CLIENTS * ROUNDS + 1))


def test_watch_makes_read_then_write_safe(open_store):
    def count(_):
        with open_store.wire("app") as wire:
            done = 0
            while done < 20:
                wire("watch", "watched")
                value = int(wire("get", "watched")[1] or 0)
                wire("multi")
                wire("set", "watched", value + 1)
                done += wire("exec")[1] is not None

    with ThreadPoolExecutor(5) as pool, open_store.wire("app") as wire:
        list(pool.map(count, range(5)))
        assert wire("get", "watched") == (b"$", b"100")


def test_blocked_clients_are_counted_and_served_in_order(open_store):
    with (
        open_store.wire("app") as first,
        open_store.wire("app") as second,
        open_store.wire("app") as producer,
    ):
        for number, waiting in enumerate((first, second), 1):
            waiting.send("blpop", "idle", "jobs", 0)
            waiting.send("ping")
            eventually(lambda number=number: blocked_clients(producer) == number)
        assert producer("rpush", "jobs", "a", "b", "c") == (b":", b"3")
        assert [plain(wire.receive()) for wire in (first, second)] == [[b"jobs", b"a"], [b"jobs", b"b"]]
        assert first.receive() == (b"+", b"PONG")
        assert blocked_clients(producer) == 0


def test_one_wake_up_leads_to_the_next(open_store):
    with open_store.wire("app") as mover, open_store.wire("app") as taker, open_store.wire("app") as producer:
        mover.send("blmove", "incoming", "working", "left", "right", 0)
        taker.send("blmpop", 0, 1, "working", "left")
        eventually(lambda: blocked_clients(producer) == 2)
        producer("eval", "redis.call('rpush', 'draft', 'job') redis.call('rename', 'draft', 'incoming')", 0)
        assert plain(mover.receive()) == b"job"
        assert plain(taker.receive()) == [b"working", [b"job"]]


def test_a_value_of_another_type_wakes_nobody(open_store):
    with open_store.wire("app") as waiting, open_store.wire("app") as producer:
        waiting.send("bzpopmin", "ranked", 0)
        eventually(lambda: blocked_clients(producer) == 1)
        for request in ["set ranked text", "del ranked", "zadd ranked 1 a"]:
            producer(*request.split())
        assert plain(waiting.receive()) == [b"ranked", b"a", b"1"]


def test_a_client_that_leaves_takes_nothing(open_store):
    with open_store.wire("app") as producer:
        with open_store.wire("app") as leaving:
            leaving.send("brpop", "mail", 0)
            eventually(lambda: blocked_clients(producer) == 1)
        eventually(lambda: blocked_clients(producer) == 0)
        producer("rpush", "mail", "letter")
        assert producer("llen", "mail") == (b":", b"1")


def test_a_script_stopped_at_a_limit_keeps_no_write(open_store):
    with open_store.wire("app") as wire:
        wire("set", "balance", 1)
        script = "redis.call('incr', 'balance') redis.call('sadd', 'new', 1)"
        script += " local s = 'x' while 1 do s = s .. s end"
        assert b"its writes were undone" in wire("eval", script, 0)[1]
        assert plain(wire("mget", "balance")) == [b"1"] and wire("exists", "new") == (b":", b"0")
