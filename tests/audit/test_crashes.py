"""A real enforcer under kill -9, and on a disk that is really full."""

import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support import logs
from tests.support.evidence import ask, gdpruler, log_of, manifests, status
from tests.support.servers import Up, eventually

# For each durability on each engine. 25 makes a hundred in all, and takes some minutes.
ROUNDS = int(os.environ.get("GDPRULER_KILL_ROUNDS", "3"))
LOSS_BOUND_SECONDS = 0.2
WORKERS = 4
# Under this load, a longer time with no reply at all means that the machine ran something else.
LONGEST_PAUSE_SECONDS = 0.005


def load(up, prefix, answered):
    """Notes each request that got its reply, and when. Sets, gets and denials take different paths."""
    shop, stranger = (up.client(name, retry=Retry(NoBackoff(), 0)) for name in ("shop-api", "analytics"))
    try:
        for number in itertools.count():
            key = f"{prefix}-{number % 7}:{number}"
            shop.set(key, "value")
            answered["set", key, True] = time.time()
            shop.get(key)
            answered["get", key, True] = time.time()
            if number % 3 == 0:
                with pytest.raises(redis.exceptions.NoPermissionError):
                    stranger.get(key)
                answered["get", key, False] = time.time()
    except redis.ConnectionError:
        return


def seconds_served(answer_times):
    """How long the enforcer was seen to serve, leaving out the pauses in which it may not have run.

    No program can keep a bound while it is off the CPU, so this is the time that the bound is about.
    """
    steps = [later - earlier for earlier, later in itertools.pairwise(sorted(answer_times))]
    return sum(min(step, LONGEST_PAUSE_SECONDS) for step in steps)


@pytest.mark.slow
@pytest.mark.parametrize("durability", ["Strict", "Batched"])
def test_kill_9_under_load(tmp_path, backend, durability):
    rng, answered, kills = random.Random(6), {}, []
    store = manifests(audit={"durability": durability, "segmentSize": "4Ki"})
    with Up(tmp_path, backend, store) as up, ThreadPoolExecutor(WORKERS) as pool:
        for turn in range(ROUNDS):
            before = len(answered)
            workers = [pool.submit(load, up, f"u{turn}-{worker}", answered) for worker in range(WORKERS)]
            eventually(lambda before=before: len(answered) > before + 20)
            time.sleep(rng.uniform(0.6, 1.2) if turn % 2 == 0 else rng.uniform(0, 0.3))
            up.kill()
            kills.append(time.time())
            for worker in workers:
                worker.result()
            up.start()
        entries = log_of(up)
        assert status(up)["log"]["faults"] == []
        written = [key for operation, key, _ in answered if operation == "set"]
        assert up.client("shop-api").exists(*written) == len(written)
    gdpruler("audit", "verify", up.data / "audit")

    gaps = [
        (entry["details"]["since"] / 1e6, datetime.fromisoformat(entry["time"]).timestamp())
        for entry in entries
        if entry["operation"] == "gap"
    ]
    assert len(gaps) == ROUNDS
    assert all(since <= kill <= until for (since, until), kill in zip(gaps, kills, strict=True))
    lost = answered.keys() - {(entry["operation"], entry["key"], entry["allowed"]) for entry in entries}
    assert durability == "Batched" or not lost
    assert all(any(since <= answered[request] <= until for since, until in gaps) for request in lost)
    for since, until in gaps:
        first_lost = min((answered[request] for request in lost if since <= answered[request]), default=until)
        served = seconds_served(each for each in answered.values() if first_lost <= each <= until)
        # When replies begin to wait for a slow disk, each worker may have one on its way already.
        assert served <= LOSS_BOUND_SECONDS + WORKERS * LONGEST_PAUSE_SECONDS


# The engine plays no part when the log's disk fills, so each engine is paired with one durability.
@pytest.mark.parametrize(
    ("backend", "durability"), [("redis", "Strict"), ("rocksdb", "Batched")], indirect=["backend"]
)
@pytest.mark.slow
def test_a_full_audit_disk(tmp_path, backend, durability):
    with (
        logs.small_disk(tmp_path / "data" / "audit") as audit,
        Up(tmp_path, backend, manifests(audit={"durability": durability})) as up,
    ):
        shop, alice, answered = up.client("shop-api"), up.client("alice"), []
        shop.set("bob:cart", "before")
        alice.execute_command("GDPR.QUERY", 'query(put("alice:quiet", "v")) & monitor(false)')
        ballast = logs.fill(audit)
        with pytest.raises(redis.exceptions.TryAgainError, match=r"audit (log|volume)"):
            for number in range(1_000_000):
                shop.set(f"bob:{number}", "value")
                answered.append(f"bob:{number}")
        # The ballast has taken the reserve too, which only a write shows.
        with pytest.raises(redis.exceptions.TryAgainError, match="audit log"):
            for _ in range(1_000_000):
                shop.execute_command("GDPR.CONSENT", "bob")
        for refused in (
            ["GET", "bob:cart"],
            ["SET", "bob:cart", "while full"],
            ["DEL", "bob:cart"],
            ["MGET", "bob:cart"],
            ["GDPR.QUERY", 'query(getm("bob:", "data"))'],
            ["GDPR.EXPORT", "bob"],
            ["GDPR.ERASE", "bob"],
        ):
            with pytest.raises(redis.exceptions.TryAgainError):
                shop.execute_command(*refused)
        assert alice.get("alice:quiet") == b"v"
        assert "No space left" in ask(shop, "GDPR.STATUS")["log"]["error"]

        ballast.unlink()
        assert eventually(lambda: shop.get("bob:cart")) == b"before"
        entries = log_of(up)
        assert set(answered) <= {entry["key"] for entry in entries if entry["operation"] == "set"}
        assert "gap" not in {entry["operation"] for entry in entries}
        up.stop()
        gdpruler("audit", "verify", audit)
    assert "Traceback" not in up.output
