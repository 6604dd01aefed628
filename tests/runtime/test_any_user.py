"""An enforcer and its Redis as OpenShift runs them: under a user with no passwd entry and no home."""

import os
import pwd
import shutil
import stat
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.servers import RedisServer, Up

USER = 1000680000
# In another namespace, both the user and the volumes' group differ.
NEXT_USER = 1000910000


def as_user(user):
    """The capability lets it read a Python that is in root's home. It gives no right to write."""
    reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return ["setpriv", f"--reuid={user}", "--regid=0", f"--groups={user}", *reading]


class UpAs(Up):
    user = USER

    @property
    def command(self):
        return [*as_user(self.user), *super().command]


@pytest.fixture
def folder():
    """Not under `tmp_path`, which only its owner may enter."""
    if (
        not shutil.which("setpriv")
        or subprocess.run([*as_user(USER), "true"], capture_output=True).returncode
    ):
        pytest.skip("running a program as another user is not allowed here")
    with pytest.raises(KeyError):
        pwd.getpwuid(USER)
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name)


def hand_to_group(volume, group):
    """What the kubelet does to a volume whose root is not of the pod's `fsGroup`. It changes no owner."""
    volume.mkdir(exist_ok=True)
    for path in (volume, *volume.rglob("*")):
        os.chown(path, -1, group)
        path.chmod(path.stat().st_mode | (0o770 | stat.S_ISGID if path.is_dir() else 0o660))


def redis_as(user, folder):
    script = folder / f"redis-as-{user}"
    script.write_text(f'#!/bin/sh\nexec {" ".join(as_user(user))} redis-server "$@"\n')
    script.chmod(0o755)
    return RedisServer(folder, "--appendonly", "yes", program=str(script))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["rocksdb", "redis"])
def test_a_store_runs_under_any_user_and_goes_on_under_the_next(folder, engine):
    variables = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    up = UpAs(folder, env=variables)
    for user, owner in ((USER, "alice"), (NEXT_USER, "bob")):
        redis = redis_as(user, folder)
        for volume in (up.data, redis.folder):
            hand_to_group(volume, user)
        up.user = user
        up.backend = redis.url if engine == "redis" else "rocksdb"
        with redis, up:
            api = up.client("shop-api")
            api.set(f"{owner}:name", owner)
            api.incr("carol:starts")
            api.execute_command("GDPR.ERASE", "alice")
            assert api.mget("alice:name", "bob:name") == [None, b"bob" if user == NEXT_USER else None]
            assert int(api.get("carol:starts")) == 1 + (user == NEXT_USER)
            assert up.console("/", "dpa")
        assert up.process.returncode == 0 and "ERROR" not in up.output.upper(), up.output
        assert (up.data / "audit/checkpoint").stat().st_uid == user
