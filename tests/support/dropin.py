"""Enforcers for tests of Redis compatibility, shared by the tests of one module."""

from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from tests.support.servers import RedisServer, Up
from tests.support.wire import Wire

ENGINES = ["rocksdb", "redis"]


def manifest(kind, name, **spec):
    if kind != "CompliantStore":
        spec["store"] = "store"
    if kind not in ("CompliantStore", "DataPolicy"):
        spec["credential"] = {"secretRef": {"name": name, "key": "token"}}
    return {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


# The controller `app` may do anything with any key.
OPEN_MANIFESTS = [
    manifest("CompliantStore", "store", allowFlush=True),
    manifest("DataPolicy", "everything", keys=["*"], owner={"from": "writer"}, purposes=["service"]),
    manifest("DataController", "app", purposes=["service"]),
]


class Store(Up):
    def wire(self, entity, protocol=2):
        wire = Wire(self.port)
        assert wire("hello", protocol, "auth", entity, self.token(entity))[0] != b"-"
        return wire


@contextmanager
def running_store(folder, engine, manifests):
    with ExitStack() as stack:
        backend = stack.enter_context(RedisServer(folder)).url if engine == "redis" else engine
        text = manifests if isinstance(manifests, Path) else yaml.safe_dump_all(manifests)
        store = stack.enter_context(Store(folder, backend, text))
        store.engine = engine
        yield store
    assert "internal error" not in store.output and "Traceback" not in store.output, store.output
