import itertools
import threading

import pytest

from tests.support.dropin import ENGINES, OPEN_MANIFESTS, running_store
from tests.support.wire import plain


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
