"""The set-ups that must all give the same results: engines, sizes of the working set, and a late engine."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.servers import RedisServer

# `limits.cacheBytes` for nothing, for a few records, and for all.
CACHE_BYTES = {"none": 0, "few": 6000, "all": 64 << 20}


def setups(*quick):
    """All of them, as parameters. The others are marked as slow."""
    names = (*(f"{engine}-{size}" for engine in ("rocksdb", "redis") for size in CACHE_BYTES), "late-few")
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


SETUPS = setups("rocksdb-all", "redis-none", "late-few")


def limits_of(setup):
    return {"cacheBytes": CACHE_BYTES[setup.partition("-")[2] or "all"]}


@contextmanager
def backend_of(folder, setup):
    """The value of --backend. A late engine is a Redis that gets each request a millisecond later."""
    engine = setup.partition("-")[0]
    with ExitStack() as stack:
        if engine == "rocksdb":
            yield engine
        elif engine == "redis":
            yield stack.enter_context(RedisServer(folder)).url
        else:
            stack.enter_context(RedisServer(folder, "--unixsocket", "redis.sock"))
            command = [sys.executable, "-m", "gdpruler.bench.relay", "redis.sock"]
            relay = stack.enter_context(
                subprocess.Popen(command, cwd=folder / "redis", stdout=subprocess.PIPE)
            )
            stack.callback(relay.kill)
            yield relay.stdout.readline().split()[1].decode()
