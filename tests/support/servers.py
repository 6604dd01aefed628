"""Real servers for tests, on free loopback ports."""

import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path

import redis

ROOT = Path(__file__).resolve().parents[2]
SHOP = ROOT / "policies" / "shop"
GDPRULER = [sys.executable, "-m", "gdpruler"]
# Below the ephemeral range even 20000 higher, so that no connection takes the port of a server that is down.
_PORTS = range(10000, 12700)
_MOST_CLAIMS = 256
_claims = deque()


def free_port(*offsets):
    """A port that is free, as are those at `offsets` from it, and that no other test process will pick.

    A UDP socket of the same number is the claim. It holds while the server restarts, and ends with us.
    """
    while len(_claims) > _MOST_CLAIMS:
        _claims.popleft().close()
    for port in random.SystemRandom().sample(_PORTS, 200):
        with ExitStack() as claim, suppress(OSError):
            for offset in (0, *offsets):
                address = ("127.0.0.1", port + offset)
                claim.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(address)
                socket.create_server(address).close()
            _claims.append(claim.pop_all())
            return port
    raise AssertionError("no free port")


def eventually(condition, seconds=30):
    """The first true result. An exception counts as "not yet" until the time is up."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if result := condition():
                return result
            assert time.monotonic() < deadline, "the condition never held"
        except Exception:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.02)


class _Process:
    process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
            self.process.send_signal(how)
            try:
                self.process.wait(30)
            finally:
                self.process.kill()

    def kill(self):
        self.stop(signal.SIGKILL)

    def restart(self):
        self.stop()
        return self.start()


class RedisServer(_Process):
    """`options` are further arguments of redis-server, such as "--appendonly", "yes"."""

    def __init__(self, folder, *options, program="redis-server"):
        self.program = program
        self.folder = Path(folder) / "redis"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.options = [str(option) for option in options]
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"

    def start(self):
        program = shutil.which(self.program)
        assert program, f"no {self.program} on PATH: `make test` fetches Redis"
        command = [
            program,
            "--port",
            str(self.port),
            "--bind",
            "127.0.0.1",
            "--dir",
            self.folder,
            "--save",
            "",
        ]
        self.process = subprocess.Popen([*command, *self.options], stdout=subprocess.DEVNULL)
        eventually(self._answers)
        return self

    def client(self, **options):
        return redis.Redis(port=self.port, **options)

    def _answers(self):
        with socket.create_connection(("127.0.0.1", self.port), 1) as link:
            link.sendall(b"PING\r\n")
            return not link.recv(100).startswith(b"-LOADING")


class Up(_Process):
    """`gdpruler up` on a copy of the shop, or on `manifests`: a path, or YAML text."""

    def __init__(self, folder, backend="rocksdb", manifests=SHOP, *options, env=None):
        self.folder = Path(folder)
        self.data = self.folder / "data"
        self.manifests = self.folder / "manifests"
        self.output_file = self.folder / "up.log"
        self.backend, self.options, self.env = backend, [str(option) for option in options], env
        self.port, self.http_port = free_port(), free_port()
        if isinstance(manifests, Path):
            shutil.copytree(manifests, self.manifests, dirs_exist_ok=True)
        else:
            self.manifests.mkdir(parents=True, exist_ok=True)
            (self.manifests / "all.yaml").write_text(manifests)

    @property
    def command(self):
        where = ["--backend", self.backend, "--port", str(self.port), "--http-port", str(self.http_port)]
        return [*GDPRULER, "up", "-f", str(self.manifests), "--data", str(self.data), *where, *self.options]

    @property
    def _environment(self):
        # Loading the system's certificates is a fifth of a start, and no server of the tests has one of them.
        return self.env or os.environ | {"SSL_CERT_FILE": os.devnull}

    @property
    def output(self):
        return self.output_file.read_text()

    @property
    def http(self):
        return f"http://127.0.0.1:{self.http_port}"

    def start(self):
        """A restart keeps the ports."""
        with self.output_file.open("w") as output:
            self.process = subprocess.Popen(
                self.command, stdout=output, stderr=subprocess.STDOUT, env=self._environment
            )
        eventually(lambda: "ready: " in self.output or self.process.poll() is not None, 120)
        ready = re.search(r"ready: .*?://\S+:(\d+) and \S+:(\d+)", self.output)
        assert ready, self.output
        self.port, self.http_port = map(int, ready.groups())
        return self

    def refusal(self):
        """The message of a start that must fail."""
        result = subprocess.run(
            self.command, capture_output=True, text=True, timeout=60, env=self._environment
        )
        assert result.returncode == 1, result.stdout + result.stderr
        return result.stderr

    def token(self, entity):
        return (self.data / "keys" / "tokens" / entity.partition("+")[0]).read_text().strip()

    def url(self, entity):
        return f"redis://{entity}:{self.token(entity)}@127.0.0.1:{self.port}"

    def client(self, entity, **options):
        """redis-py with its default settings."""
        return redis.Redis(port=self.port, username=entity, password=self.token(entity), **options)

    def console(self, path, entity):
        """Sign in to the console, and return one page."""
        browser = urllib.request.build_opener(urllib.request.HTTPCookieProcessor())
        browser.open(f"{self.http}/console/sign-in", f"token={self.token(entity)}".encode()).close()
        with browser.open(self.http + path) as page:
            return page.read().decode()

    def edit(self, name, change):
        """Rewrite one manifest with `change(text)`, and wait until the result is in force."""
        reloads, file = self.output.count("reloaded"), self.manifests / name
        file.write_text(change(file.read_text() if file.exists() else ""))
        eventually(lambda: self.output.count("reloaded") > reloads)
