"""An enforcer of 0.2.0 and one of this release keep each other out of a Redis."""

import shutil

import pytest
import yaml

from tests.formats.test_upgrade import BEFORE, release  # noqa: F401
from tests.support.provider import ProviderProxy
from tests.support.servers import Up

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("release", ["0.2.0"], indirect=True)]


@pytest.mark.parametrize("is_sharded", [False, True], ids=["plain", "sharded"])
def test_whichever_runs_keeps_the_other_out(tmp_path, redis_server, release, is_sharded):  # noqa: F811
    manifests = yaml.safe_dump_all(BEFORE)
    with ProviderProxy(redis_server, is_sharded=is_sharded) as proxy:
        twin = Up(tmp_path / "twin", proxy.url, manifests)
        with Up(tmp_path, proxy.url, manifests, env=release) as up:
            up.client("app").set("ann:name", "Ann")
            shutil.copytree(up.data, twin.data)
            shutil.copytree(up.data, tmp_path / "copy")
            assert "another enforcer is using this Redis" in twin.refusal()

            up.kill()
            up.env = None
            assert up.start().client("app").get("ann:name") == b"Ann"
            shutil.rmtree(twin.data)
            shutil.move(tmp_path / "copy", twin.data)
            twin.env = release
            assert "another enforcer is using this Redis" in twin.refusal()
            assert up.client("app").set("ann:name", "Anne")
