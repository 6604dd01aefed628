"""Redis stands still and loses nothing. TRYAGAIN must mean that the command did not happen."""

import contextlib
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import hiredis
import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.cluster import Cluster
from tests.support.front import call
from tests.support.servers import Up, eventually

pytestmark = pytest.mark.slow

NO_RETRY = {"retry": Retry(NoBackoff(), 0), "socket_timeout": 60}


@contextlib.contextmanager
def stalled(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def until_given_up(up):
    eventually(lambda: "the engine failed" in up.output)


def outcome(request):
    """Return the reply, or None for TRYAGAIN."""
    try:
        return request.result(60)
    except redis.exceptions.TryAgainError:
        return None


def test_each_reply_says_what_happened(tmp_path, redis_server):
    with Up(tmp_path, redis_server.url) as up, ThreadPoolExecutor(16) as pool:
        client = up.client("shop-api", **NO_RETRY)
        client.mset({"alice:count": 0, "alice:web": "old"})
        listener = up.client("shop-api", **NO_RETRY).pubsub()
        client.config_set("notify-keyspace-events", "K$")
        listener.subscribe("__keyspace@0__:alice:count")
        assert listener.get_message(timeout=30)["type"] == "subscribe"
        job = pool.submit(client.blpop, "alice:jobs", 8)
        eventually(lambda: client.info("clients")["blocked_clients"] == 1)

        with stalled(redis_server):
            pushed = pool.submit(client.rpush, "alice:jobs", "job")
            counts = []
            for _ in range(8):  # more commits than may be under way at once, so some are never sent
                counts.append(pool.submit(client.incr, "alice:count"))
                time.sleep(0.05)
            put = pool.submit(call, up, "shop-api", "PUT", "/v1/keys/alice:web", b"new")
            until_given_up(up)

        made = sorted(count for count in map(outcome, counts) if count)
        assert 0 < len(made) < 8
        assert made == list(range(1, len(made) + 1))
        assert int(eventually(lambda: client.get("alice:count"))) == len(made)
        assert [listener.get_message(timeout=30)["data"] for _ in made] == [b"incrby"] * len(made)
        assert (outcome(pushed), outcome(job)) == (1, (b"alice:jobs", b"job"))
        assert (put.result().status, client.get("alice:web")) in [(200, b"new"), (503, b"old")]


def test_connections_are_closed_if_it_is_not_known_in_time(tmp_path, redis_server):
    with Up(tmp_path, redis_server.url) as up, ThreadPoolExecutor(1) as pool:
        up.client("shop-api").set("alice:count", 0)
        with socket.create_connection(("127.0.0.1", up.port), 60) as link, link.makefile("rb") as replies:
            link.sendall(hiredis.pack_command(("AUTH", "shop-api", up.token("shop-api"))))
            assert replies.readline() == b"+OK\r\n"
            with stalled(redis_server):
                began = time.monotonic()
                put = pool.submit(call, up, "shop-api", "PUT", "/v1/keys/alice:web", b"new")
                link.sendall(b"PING\r\nINCR alice:count\r\nPING\r\n")
                assert replies.read() == b"+PONG\r\n"
                assert time.monotonic() - began > 29
                with pytest.raises(ConnectionError):
                    put.result()
        assert eventually(lambda: up.client("shop-api").get("alice:count")) in (b"0", b"1")


def test_a_shard_that_stalls_answers_what_happened_also_through_another(tmp_path):
    with Cluster(tmp_path) as cluster, ThreadPoolExecutor(2) as pool:
        cluster.add(2).reshard(2)
        owner = cluster.owner("{alice}:count")
        other = next(pod for pod in cluster.pods if pod is not owner)
        count, web = [key for key in (f"alice:{number}" for number in range(40)) if owner.owns(key)][:2]
        eventually(lambda: owner.ask("SET", count, 0) and owner.ask("SET", web, "old"))
        with stalled(owner.engine):
            counted = pool.submit(owner.ask, "INCR", count)
            put = pool.submit(call, other.up, "shop-api", "PUT", f"/v1/keys/{web}", b"new")
            until_given_up(owner.up)
        assert (counted.result(), put.result().status) == (1, 200)
        assert eventually(lambda: [owner.ask("GET", count), owner.ask("GET", web)]) == [b"1", b"new"]
