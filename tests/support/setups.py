"""The set-ups in which the enforcer must give the same results, each named `<engine>-<working set>`.

A test names only those that can change its result. Each part of a name takes other code:

- `rocksdb` is the default engine. It runs inside the enforcer.
- `redis` answers over a socket, so other work goes on between a request to it and its answer.
- `late` is a Redis that gets each request a millisecond later. Commits and loads then overlap for long enough
  that several clients, or the background work, meet them half done. It shows a single client nothing new.
- `all` keeps every value in memory from one command to the next, and so shows state that goes stale there.
- `none` loads every value again for each command, and so shows what is not stored, or not undone at a miss.
- `few` has room for a few records, so a command finds some of its keys and parts in memory and misses others.

Crashes, faults, backups, rebuilding, formats and tampering are tested on both engines, through the fixture
`backend`. A random run takes its seed from the set-up's name, so that no two runs send the same requests.
"""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.servers import RedisServer

CACHE_BYTES = {"none": 0, "few": 6000, "all": 64 << 20}


def setups(*quick, slow=()):
    """Return the set-ups as a test's parameters."""
    return [*quick, *(pytest.param(name, marks=pytest.mark.slow) for name in slow)]


def limits_of(setup):
    return {"cacheBytes": CACHE_BYTES[setup.partition("-")[2] or "all"]}


@contextmanager
def backend_of(folder, setup):
    """Start the set-up's engine, and give the value of --backend."""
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
