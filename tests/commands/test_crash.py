import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from tests.support.dropin import ENGINES, OPEN_MANIFESTS, running_store
from tests.support.servers import RedisServer, eventually
from tests.support.wire import plain

pytestmark = [pytest.mark.slow, pytest.mark.command_path]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_transaction_is_whole_or_absent_after_a_crash(tmp_path, engine):
    with running_store(tmp_path, engine, OPEN_MANIFESTS) as store:
        for _ in range(2):
            answered, killer = 0, threading.Timer(0.003, store.kill)
            with store.wire("app") as wire, pytest.raises(ConnectionError):
                for sent in itertools.count():
                    wire.send("multi")
                    wire.send("incr", "count")
                    wire.send("rpush", "list", *[b"x" * 100] * 50)
                    wire.send("eval", "return redis.call('hincrby', 'hash', 'count', 1)", 0)
                    wire.send("exec")
                    answered = int([plain(wire.receive()) for _ in range(5)][-1][0])
                    if sent == 100:
                        killer.start()
            killer.join()
            store.restart()
            with store.wire("app") as wire:
                count = int(wire("get", "count")[1])
                assert count in (answered, answered + 1)
                assert int(wire("hget", "hash", "count")[1]) == count
                assert len(wire("lrange", "list", 0, -1)[1]) == 50 * count


@pytest.mark.parametrize(
    ("setup", "victim"), [("rocksdb-all", "enforcer"), ("redis-few", "enforcer"), ("redis-all", "engine")]
)
def test_no_client_has_seen_what_a_crash_then_loses(tmp_path, setup, victim):
    """Writers raise two numbers together, and readers note the highest that they were shown."""
    seen, is_over = [0], threading.Event()
    script = "redis.call('rpush', 'list', string.rep('x', 300)) return redis.call('incr', 'count')"

    def work(store, request):
        with suppress(ConnectionError), store.wire("app") as wire:
            while not is_over.is_set():
                kind, number = wire(*request)
                seen.extend([int(number or 0)] if kind != b"-" else [])

    with ExitStack() as stack:
        redis = stack.enter_context(RedisServer(tmp_path, "--appendonly", "yes", "--appendfsync", "always"))
        store = stack.enter_context(running_store(tmp_path, setup, OPEN_MANIFESTS, redis.url))
        requests = [["eval", script, 0], ["get", "count"], ["llen", "list"]] * 3
        with ThreadPoolExecutor(len(requests)) as pool:
            working = [pool.submit(work, store, request) for request in requests]
            try:
                eventually(lambda: max(seen) > 200)
                (store if victim == "enforcer" else redis).kill()
            finally:
                is_over.set()
        assert [each.result() for each in working] == [None] * len(requests)
        (store if victim == "enforcer" else redis).start()
        with store.wire("app") as wire:
            count = eventually(lambda: int(wire("get", "count")[1]))
            assert len(wire("lrange", "list", 0, -1)[1]) == count >= max(seen)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_crash_loses_no_acknowledged_entry_or_xack_and_what_is_pending_can_be_claimed(tmp_path, engine):
    added, delivered, sent_acks, acked = set(), set(), set(), set()

    def produce(wire):
        added.add(wire("xadd", "jobs", "*", "job", "x" * 200)[1])

    def consume(wire):
        reply = plain(wire("xreadgroup", "group", "g", "c", "count", 2, "block", 50, "streams", "jobs", ">"))
        ids = [id_ for id_, _ in reply[0][1]] if reply else []
        delivered.update(ids)
        for id_ in ids[:1] if len(delivered) % 3 else ():
            sent_acks.add(id_)
            assert wire("xack", "jobs", "g", id_) == (b":", b"1")
            acked.add(id_)

    def work(step):
        with suppress(ConnectionError), store.wire("app") as wire:
            while True:
                step(wire)

    with running_store(tmp_path, engine, OPEN_MANIFESTS) as store:
        with store.wire("app") as wire:
            wire("xgroup", "create", "jobs", "g", 0, "mkstream")
        with ThreadPoolExecutor(4) as pool:
            working = [pool.submit(work, step) for step in (produce, consume) * 2]
            try:
                eventually(lambda: len(acked) > 200)
            finally:
                store.kill()  # nothing else ends the workers
        assert [each.result() for each in working] == [None] * 4
        with store.start().wire("app") as wire:
            assert {id_ for id_, _ in plain(wire("xrange", "jobs", "-", "+"))} >= added
            claimed = set(plain(wire("xautoclaim", "jobs", "g", "d", 0, 0, "count", 100_000, "justid"))[1])
            rest = plain(wire("xreadgroup", "group", "g", "d", "streams", "jobs", ">"))
    undelivered = {id_ for id_, _ in rest[0][1]} if rest else set()
    assert claimed >= delivered - sent_acks != set() and not (claimed | undelivered) & acked
    assert claimed | undelivered | sent_acks >= added and not undelivered & delivered
