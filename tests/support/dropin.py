"""Enforcers for tests of Redis compatibility, shared by the tests of one module."""

from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
import yaml

from tests.support.servers import Up
from tests.support.setups import backend_of, limits_of
from tests.support.wire import Wire

ENGINES = ["rocksdb", pytest.param("redis", marks=pytest.mark.slow)]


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
def running_store(folder, setup, manifests, redis_url=None):
    """`setup` is an engine, or a set-up as tests/support/setups.py names them."""
    text = manifests
    if not isinstance(manifests, Path):
        store, *others = manifests
        limits = limits_of(setup) | store["spec"].get("limits", {})
        text = yaml.safe_dump_all([store | {"spec": store["spec"] | {"limits": limits}}, *others])
    own = nullcontext(redis_url) if redis_url and setup.startswith("redis") else backend_of(folder, setup)
    with own as backend, Store(folder, backend, text) as store:
        store.engine = setup
        yield store
    assert "internal error" not in store.output and "Traceback" not in store.output, store.output
