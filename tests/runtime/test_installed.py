"""The package works away from its checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support import servers
from tests.support.guides import follow
from tests.support.servers import ROOT, Up


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_package_serves_and_runs_the_tutorial(tmp_path, monkeypatch, source):
    copy = tmp_path / "copy"
    for name in ("sidecar", "operator"):
        shutil.copytree(
            ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info", "*.so")
        )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    pip, offline = (
        [sys.executable, "-m", "pip", "--quiet"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    if source == "git":
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=t@example.org", "commit", "-m", "All"],
        ):
            subprocess.run(["git", *step], cwd=copy, check=True, capture_output=True)
        package = f"git+{copy.as_uri()}"
    else:
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, copy], check=True)
        package = next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "install", *offline, "--target", tmp_path / "site", package], check=True)
    shutil.rmtree(copy)

    # With -S the editable install is out of sight, and only its dependencies are on the path.
    program = tmp_path / "bin" / "gdpruler"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {sys.executable} -S {tmp_path}/site/bin/gdpruler "$@"\n')
    program.chmod(0o755)
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    env = os.environ | {"PYTHONPATH": path, "PATH": f"{program.parent}:{os.environ['PATH']}"}
    if source == "wheel":  # pip builds the same wheel from a repository
        follow("tutorial/first-store.md", tmp_path / "tutorial", env=env)

    monkeypatch.setattr(servers, "GDPRULER", [str(program)])
    up = Up(tmp_path / "run", env=env)
    up.port = up.http_port = 0  # the system picks them, and the line that says "ready" names them
    with up:
        up.client("alice").set("alice:1", "v")
        assert up.client("recommender").eval("return redis.call('get', KEYS[1])", 1, "alice:1") == b"v"
