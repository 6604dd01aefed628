from contextlib import ExitStack

import pytest

from tests.support.dropin import running_store
from tests.support.moves import declared
from tests.support.servers import RedisServer


@pytest.fixture
def source(tmp_path):
    with RedisServer(tmp_path / "source") as server:
        yield server


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(name, resources=None, setup="rocksdb"):
            return stack.enter_context(running_store(tmp_path / name, setup, resources or declared()))

        yield start
