"""To a caller who may read every item, a collection with items behaves as it does in Redis."""

import pytest

from tests.commands.test_differential import COLLECTION_COMMANDS, LARGE_POOLS
from tests.support.differential import REDIS_OPTIONS, Pair
from tests.support.dropin import manifest, running_store
from tests.support.references import REFERENCE
from tests.support.requests import TEMPLATES
from tests.support.scripts import check_scripts
from tests.support.servers import RedisServer
from tests.support.setups import setups
from tests.support.wire import Wire

ITEMS = {"owner": {"from": "name"}, "retention": "30d"}
MANIFESTS = [
    manifest("CompliantStore", "store", allowFlush=True),
    manifest("DataPolicy", "all", keys=["*"], owner={"from": "none"}, items=ITEMS, purposes=["service"]),
    manifest("DataController", "app", purposes=["service"]),
]

pytestmark = pytest.mark.command_path


@pytest.fixture(scope="module", params=setups("rocksdb-few", slow=["rocksdb-all", "redis-none"]))
def store(request, tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("items"), request.param, MANIFESTS) as store:
        yield store


@pytest.fixture
def pair(tmp_path, store):
    with (
        RedisServer(tmp_path, *REDIS_OPTIONS, program=REFERENCE) as server,
        Wire(server.port) as redis,
        store.wire("app") as ours,
    ):
        pair = Pair(redis, ours)
        pair.check("flushall")
        yield pair


@pytest.mark.slow
def test_every_command(pair, store):
    pair.run(store.engine, 3000)
    assert not pair.missed(COLLECTION_COMMANDS) and len(pair.missed(TEMPLATES)) < 0.1 * len(TEMPLATES)


@pytest.mark.slow
def test_streams(pair, store):
    pair.run(store.engine, 1500, names=[name for name in TEMPLATES if name.startswith("x")], refill=60)


@pytest.mark.slow
def test_large_collections(pair, store):
    pair.large = True
    pair.run(store.engine, 200, pools=LARGE_POOLS, size=1200, refill=100, names=COLLECTION_COMMANDS)


@pytest.mark.slow
def test_scripts(pair):
    check_scripts(pair)
