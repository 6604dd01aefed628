import pytest

from tests.support.differential import REDIS_OPTIONS
from tests.support.dropin import OPEN_MANIFESTS, running_store
from tests.support.references import REFERENCE
from tests.support.servers import RedisServer
from tests.support.wire import Wire


@pytest.fixture(scope="module")
def open_store(setup, tmp_path_factory):
    """An enforcer that allows everything, in each set-up of the module's own fixture `setup`."""
    with running_store(tmp_path_factory.mktemp("open"), setup, OPEN_MANIFESTS) as store:
        yield store


@pytest.fixture
def redis_wire(tmp_path):
    with RedisServer(tmp_path, *REDIS_OPTIONS, program=REFERENCE) as server, Wire(server.port) as wire:
        yield wire
