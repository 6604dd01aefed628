"""An empty store behind a real enforcer, which lasts for a test."""

from __future__ import annotations

import json
import os
import selectors
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from gdpruler.client import Client, Receipt
from gdpruler.client.queries import Data
from gdpruler.errors import CommandError, StartError
from gdpruler.testing.mentions import MentionCheck

HOST = "127.0.0.1"
START_SECONDS = 120


class TemporaryStore:
    """Runs an enforcer on manifests, with RocksDB in a temporary folder. Use it in a `with` block.

    `store` names the store to run, if the manifests hold several.
    """

    def __init__(self, *manifests: str | os.PathLike[str], store: str | None = None) -> None:
        if not manifests:
            raise TypeError("name a file or a folder of manifests")
        self._arguments = [store or "", *(os.path.abspath(path) for path in manifests)]
        self._on_stop = ExitStack()
        self._announced: dict[str, Any] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def start(self) -> None:
        """Return once the enforcer serves. Faulty manifests raise `StartError`, with file and line."""
        self.stop()
        with ExitStack() as on_stop:
            folder = Path(on_stop.enter_context(tempfile.TemporaryDirectory(prefix="gdpruler-")))
            errors = on_stop.enter_context(tempfile.TemporaryFile())
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "gdpruler.testing.serving", folder, *self._arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                # It calls nobody, and loading the system's certificates would be a fifth of its start.
                env=os.environ | {"SSL_CERT_FILE": os.devnull},
            )
            on_stop.enter_context(process)
            on_stop.callback(process.kill)
            line = _first_line(process)
            if not line:
                errors.seek(0)
                cause = errors.read().decode(errors="replace").strip() or "it gave no reason"
                raise StartError(f"the enforcer did not start:\n{cause}")
            self._announced = json.loads(line)
            self._on_stop = on_stop.pop_all()

    def stop(self) -> None:
        """End the enforcer, and delete the store."""
        self._announced = None
        self._on_stop.close()

    @property
    def _running(self) -> dict[str, Any]:
        if self._announced is None:
            raise CommandError("the store is not running: use it in a `with` block, or call start()")
        return self._announced

    @property
    def http_url(self) -> str:
        """The address of the HTTP API and the console."""
        return f"http://{HOST}:{self._running['httpPort']}"

    def token(self, entity: str) -> str:
        """Return the token of an entity, whatever credential its manifest declares."""
        tokens: dict[str, str] = self._running["tokens"]
        name, _, _purposes = entity.partition("+")
        if name not in tokens:
            known = ", ".join(sorted(tokens.keys() - {self._running["officer"]})) or "none"
            raise CommandError(f"the manifests have no entity {name}. They have: {known}")
        return tokens[name]

    def url(self, entity: str) -> str:
        """Return the URL with which any Redis client signs in as `name`, or as `name+purpose`."""
        return f"redis://{entity}:{self.token(entity)}@{HOST}:{self._running['port']}"

    def client(self, entity: str) -> Client:
        """Return a client that is closed with the store. Its `redis` takes ordinary commands."""
        return self._on_stop.enter_context(Client(self.url(entity)))

    def assert_erasable(
        self, owner: Data, *, terms: Iterable[Data] = (), accept: Iterable[str] = ()
    ) -> Receipt:
        """Erase a person, and raise AssertionError unless that leaves no mention of them."""
        __tracebackhide__ = True
        with Client(self.url(self._running["officer"])) as officer:
            check = MentionCheck(officer, owner, terms, accept)
            receipt = check.erase()
        if check.problems:
            raise AssertionError(check.report())
        return receipt

    def assert_no_mention(
        self, owner: Data, *, terms: Iterable[Data] = (), accept: Iterable[str] = ()
    ) -> None:
        """Raise AssertionError if the store has a person's data, or mentions them. It changes no data."""
        __tracebackhide__ = True
        with Client(self.url(self._running["officer"])) as officer:
            check = MentionCheck(officer, owner, terms, accept)
            check.inspect()
        if check.problems:
            raise AssertionError(check.report())


def _first_line(process: subprocess.Popen[bytes]) -> bytes:
    """Return the process's first line, or nothing if it ends or stays silent."""
    assert process.stdout is not None
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        return process.stdout.readline() if selector.select(START_SECONDS) else b""
