from contextlib import ExitStack

import pytest

from tests.support.dropin import running_store
from tests.support.moves import declared


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(name, resources=None, setup="rocksdb"):
            return stack.enter_context(running_store(tmp_path / name, setup, resources or declared()))

        yield start
