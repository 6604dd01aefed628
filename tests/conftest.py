import inspect
import os

import pytest
import uvloop

from tests.support.dropin import ENGINES
from tests.support.servers import RedisServer, Up

# No test, and no process that a test starts, may call AMD.
os.environ["GDPRULER_KDS_URL"] = "none"

# Each file stays with one worker. These start first, so that no worker is left alone with one at the end.
LONGEST_FILES = [
    "e2e/test_sharding.py",
    "e2e/test_backup.py",
    "e2e/test_memory.py",
    "e2e/test_applications.py",
    "cluster/test_resizing.py",
    "cluster/test_failures.py",
    "bench/test_bench.py",
    "commands/test_differential.py",
    "clients/test_queues.py",
    "models/test_audit_log.py",
    "runtime/test_restore.py",
    "monitor/test_against_model.py",
    "items/test_no_trace.py",
    "formats/test_upgrade.py",
]


def pytest_configure(config):
    # Otherwise pytest-xdist orders the files by their number of tests, and the longest have the fewest.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    ranks = {f"tests/{name}": rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.nodeid.partition("::")[0], len(ranks)))


@pytest.fixture
def redis_server(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture(params=ENGINES)
def backend(request):
    """The value of --backend, for each engine in turn."""
    return "rocksdb" if request.param == "rocksdb" else request.getfixturevalue("redis_server").url


@pytest.fixture
def shop(tmp_path, backend):
    with Up(tmp_path, backend) as up:
        yield up
    assert "internal error" not in up.output and "Traceback" not in up.output, up.output


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs an `async def` test on the loop that the product uses."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    wanted = inspect.signature(pyfuncitem.obj).parameters
    uvloop.run(pyfuncitem.obj(**{name: pyfuncitem.funcargs[name] for name in wanted}))
    return True
