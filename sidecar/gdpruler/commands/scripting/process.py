"""The enforcer's end of the child process that runs Lua."""

from __future__ import annotations

import os
import select
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import msgpack

from gdpruler import limits
from gdpruler.errors import Aborted, Unavailable

_START_SECONDS = 30
_CHUNK = 1 << 16


class LuaProcess:
    """The child process. The first script starts it, and so does the next after one had to be stopped."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def run(self, request: list[Any], call: Callable[[list[bytes], int], Any]) -> list[Any]:
        """Return a script's outcome, its value, and the line of a failure. `call` answers `redis.call`."""
        try:
            if self._child is None or self._child.poll() is not None:
                self._start()
            self._deadline = time.monotonic() + limits.SCRIPT_SECONDS
            self._received = 0
            self._send(request)
            while True:
                message = self._receive()
                if message[0] != "call":
                    return message
                _, arguments, protocol = message
                self._send([call(arguments, protocol)])
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        child = self._child
        self._child = None
        if child is not None:
            with child:
                child.kill()

    def _start(self) -> None:
        self.stop()
        try:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", "gdpruler.commands.scripting.worker"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # a traceback could quote a value
                env={name: value for name, value in os.environ.items() if name.startswith(("PYTHON", "LD_"))},
            )
            self._child = child
            assert child.stdin and child.stdout
            self._input = child.stdin.fileno()
            self._output = child.stdout.fileno()
            os.set_blocking(self._input, False)
            self._messages = msgpack.Unpacker(max_buffer_size=2 * limits.REPLY_BYTES, strict_map_key=False)
            self._deadline = time.monotonic() + _START_SECONDS
            self._received = 0
            self._receive()
        except (OSError, Aborted) as error:
            raise Unavailable("the process that runs scripts did not start") from error

    def _wait(self, descriptor: int, event: int) -> None:
        poller = select.poll()
        poller.register(descriptor, event)
        left = self._deadline - time.monotonic()
        if left <= 0 or not poller.poll(left * 1000):
            raise Aborted(f"script ran for more than {limits.SCRIPT_SECONDS} seconds; its writes were undone")

    def _send(self, message: list[Any]) -> None:
        unsent = memoryview(msgpack.packb(message))
        while unsent:
            self._wait(self._input, select.POLLOUT)
            try:
                unsent = unsent[os.write(self._input, unsent) :]
            except BrokenPipeError:
                raise _exhausted() from None

    def _receive(self) -> list[Any]:
        while (message := next(self._messages, None)) is None:
            self._wait(self._output, select.POLLIN)
            chunk = os.read(self._output, _CHUNK)
            self._received += len(chunk)
            if not chunk or self._received > limits.SCRIPT_MEMORY_BYTES:
                raise _exhausted()
            self._messages.feed(chunk)
        return list(message)


def _exhausted() -> Aborted:
    megabytes = limits.SCRIPT_MEMORY_BYTES >> 20
    return Aborted(f"script ran out of memory (the limit is {megabytes} MiB); its writes were undone")
