"""Reads the frozen samples in `tests/formats/RELEASE/`, and starts an enforcer on them.

A sample is a JSON object. It has the manifests, the keys and the time that it was made with, so nothing that
is changed later can alter what it means.
"""

import base64
import json
import zlib
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from gdpruler.keyring import Keyring
from gdpruler.runtime.enforcer import engine_for
from gdpruler.storage.engines.interface import answer
from tests.support.inprocess import ManualClock, Running, bundle_of

FOLDER = Path(__file__).parent
ROOT_KEY = bytes(range(32))
CONTROLLER_KEY = bytes(range(32, 64))
# So much later than its making a sample is opened.
LATER_SECONDS = 10


def on_each_sample(name):
    """Give a test, as `sample`, each release's sample of that name."""
    files = sorted(FOLDER.glob(f"*/{name}.json"))
    samples = [pytest.param(json.loads(file.read_text()), id=file.parent.name) for file in files]
    return pytest.mark.parametrize("sample", samples or [None])


def pack(content):
    return base64.b64encode(zlib.compress(content, 9)).decode()


def unpack(text):
    return zlib.decompress(base64.b64decode(text))


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(unpack(content))


def records_of(sample):
    return dict(map(base64.b64decode, pair) for pair in sample["records"].items())


def keyring_of(sample):
    return Keyring.unwrap(ROOT_KEY, sample["keyring"].encode())


def enforcer_for(sample, folder, backend="rocksdb", **store):
    """Return an enforcer with the sample's manifests, keys and time. It is not started."""
    resources = {tuple(name.split("/")): spec for name, spec in sample["resources"].items()}
    enforcer = Running(folder, backend, bundle_of(resources, **store))
    enforcer.keyring = keyring_of(sample)
    enforcer.clock = ManualClock(sample["time"] + LATER_SECONDS * 1_000_000)
    return enforcer


async def thaw(sample, folder):
    """Put a sample's files and records into the folder, and return an enforcer for them."""
    write_files(folder, sample["files"])
    engine = engine_for("rocksdb", folder / "db")
    await engine.open()
    await answer(engine.write, records_of(sample), [])
    await engine.close()
    return enforcer_for(sample, folder)


@asynccontextmanager
async def serving(enforcer):
    await enforcer.start()
    try:
        yield enforcer
    finally:
        await enforcer.stop()


class StoredObjects:
    """Stands in for Kubernetes' API server, and for the operator's cache of it. Objects go by name alone."""

    def __init__(self, objects):
        self.objects = dict(objects)
        self.cache = SimpleNamespace(
            get=lambda store, kind, name: self.objects.get(name), put=lambda *_: None
        )

    async def get(self, kind, namespace, name):
        return self.objects.get(name)

    async def list(self, kind, namespace, selector):
        return [], ""

    async def create(self, kind, body):
        self.objects[body["metadata"]["name"]] = body
        return body

    replace = create
