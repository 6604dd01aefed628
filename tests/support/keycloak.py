"""A real Keycloak on loopback."""

import json
import os
import shutil
import signal
import subprocess
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.servers import eventually

KEYCLOAK = shutil.which("keycloak")
needs_keycloak = pytest.mark.skipif(
    not (KEYCLOAK and shutil.which("java")), reason="no keycloak (its kc.sh) or no java on PATH"
)


@contextmanager
def keycloak(folder, port, realm):
    """Serve one realm, which is given as Keycloak exports it."""
    # Keycloak rebuilds itself at its first start, and keeps its data beside its programs.
    home = folder / "keycloak"
    shutil.copytree(Path(KEYCLOAK).resolve().parents[1], home, ignore=shutil.ignore_patterns("client"))
    (home / "data" / "import").mkdir(parents=True)
    (home / "data" / "import" / f"{realm['realm']}-realm.json").write_text(json.dumps(realm))
    # Without health checks and metrics there is no management port, and a local cache joins no cluster.
    options = ["--http-host=127.0.0.1", f"--http-port={port}", "--cache=local", "--db=dev-mem"]
    options += ["--health-enabled=false", "--metrics-enabled=false", "--import-realm"]
    # The first two save much of a start's processor time.
    java = f"-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmx512m -XX:-UsePerfData -Djava.io.tmpdir={home}/data"
    output = folder / "keycloak.log"
    with output.open("w") as log:
        process = subprocess.Popen(
            [home / "bin" / "kc.sh", "start-dev", *options],
            env={"PATH": os.environ["PATH"], "JAVA_OPTS": java},
            cwd=home,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    def has_started_or_ended():
        if process.poll() is None:
            urllib.request.urlopen(f"http://127.0.0.1:{port}/realms/{realm['realm']}", timeout=30).close()
        return True

    try:
        eventually(has_started_or_ended, 480)
        assert process.poll() is None, output.read_text()
        yield
    finally:
        # The script runs Java as its child.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        shutil.rmtree(home, ignore_errors=True)
