import pytest

from tests.support.servers import RedisServer, Up


@pytest.fixture
def redis_server(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture(params=["rocksdb", "redis"])
def backend(request):
    """The value of --backend, for each engine in turn."""
    return "rocksdb" if request.param == "rocksdb" else request.getfixturevalue("redis_server").url


@pytest.fixture
def shop(tmp_path, backend):
    with Up(tmp_path, backend) as up:
        yield up
    assert "internal error" not in up.output and "Traceback" not in up.output, up.output
