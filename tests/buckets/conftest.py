import contextlib
import functools

import pytest

from tests.support import buckets
from tests.support.relay import Relay, refusal


@pytest.fixture(scope="package")
def running(tmp_path_factory):
    """Return the one server of a class that these tests share."""
    with contextlib.ExitStack() as stack:
        yield functools.cache(
            lambda server_of: stack.enter_context(server_of(tmp_path_factory.mktemp("bucket")))
        )


@pytest.fixture(autouse=True)
def elsewhere(monkeypatch):
    """A server that no request may reach. It also stands for every metadata service."""
    with Relay(lambda request: refusal(400, "WentElsewhere")) as relay:
        buckets.confine(monkeypatch, relay.url)
        yield relay
    assert relay.requests == []
