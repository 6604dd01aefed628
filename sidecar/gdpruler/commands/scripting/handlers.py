"""EVAL, EVALSHA, their read-only forms, and SCRIPT."""

from __future__ import annotations

import atexit
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

from gdpruler import limits
from gdpruler.commands.arguments import integer, quoted
from gdpruler.commands.scripting.conversion import ForScript, error_from, from_script
from gdpruler.commands.scripting.process import LuaProcess
from gdpruler.commands.spec import Command
from gdpruler.commands.subcommands import Subcommands
from gdpruler.commands.unsupported import refusal
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.replies import OK, Reply, to_text
from gdpruler.errors import Aborted, CommandError, Denied, GdprulerError, Unavailable

_CALLS_AFTER_A_MISS = 32
_FLAGS = frozenset({b"no-writes", b"allow-oom", b"allow-stale", b"no-cluster", b"allow-cross-slot-keys"})
_SCRIPT = Subcommands(
    "debug",
    exists=(1, None, "<sha1> [<sha1> ...]"),
    flush=(0, None, "[ASYNC|SYNC]"),
    kill=(0, 0, ""),
    load=(1, 1, "<script>"),
)


def _digest(source: bytes) -> bytes:
    return hashlib.sha1(source).hexdigest().encode()


def _without_shebang(source: bytes) -> tuple[bytes, bool]:
    """Return the Lua text, and whether its first line forbids writes."""
    if not source.startswith(b"#!"):
        return source, False
    line, newline, rest = source.partition(b"\n")
    if not newline:
        raise CommandError("Invalid script shebang")
    engine, *options = line.split()
    if engine != b"#!lua":
        raise CommandError(f"Unexpected engine in script shebang: {quoted(engine)}")
    flags: list[bytes] = []
    for option in options:
        if not option.startswith(b"flags="):
            raise CommandError(f"Unknown lua shebang option: {quoted(option)}")
        flags += filter(None, option.removeprefix(b"flags=").split(b","))
    for flag in flags:
        if flag not in _FLAGS:
            raise CommandError(f"Unexpected flag in script shebang: {quoted(flag)}")
    return newline + rest, b"no-writes" in flags


def _failure(source: bytes, text: bytes, line: int | None) -> CommandError:
    if line is None:
        # `return redis.call(...)` is a tail call, of which Lua keeps no frame.
        lines = [at for at, each in enumerate(source.split(b"\n"), 1) if b"return redis.call" in each]
        line = lines[0] if len(lines) == 1 else None
    place = b"" if line is None else b", on @user_script:%d" % line
    return error_from(b"%b script: %b%b." % (text, _digest(source), place))


class _ScriptCalls:
    """Answers one run's `redis.call`s.

    After a miss the script is run again anyway. Until then it gets nil for some further calls, so that it
    shows what else it needs, and one trip can load that too.
    """

    def __init__(self, call: Callable[[list[bytes]], Reply]) -> None:
        self.miss: NotLoaded | None = None
        self._call = call
        self._count = 0
        self._most = 0  # after a miss

    def answer(self, request: list[bytes], protocol: int) -> Any:
        self._count += 1
        try:
            is_over = self.miss is not None and self._count > self._most
            reply = CommandError("the script will be run again") if is_over else self._call(request)
        except NotLoaded as miss:
            if self.miss is None:
                self.miss = miss
                self._most = 2 * self._count + _CALLS_AFTER_A_MISS
            else:
                self.miss.wanted.extend(miss.wanted)
            reply = None
        return ForScript(protocol, limits.SCRIPT_MEMORY_BYTES).convert(reply)


class Scripts:
    def __init__(self, command_named: Callable[[bytes], Command | None]) -> None:
        self._command_named = command_named
        self._sources: OrderedDict[bytes, bytes] = OrderedDict()
        self._cached_bytes = 0
        self._process = LuaProcess()
        self._lock = threading.Lock()
        atexit.register(self._process.stop)

    def evaluate(self, keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        name = arguments[0].lower()
        by_digest = name.startswith(b"evalsha")
        missing = CommandError("No matching script. Please use EVAL.", "NOSCRIPT")
        if by_digest and len(arguments[1]) != 40:
            raise missing
        count = integer(arguments[2])
        if count > len(arguments) - 3:
            raise CommandError("Number of keys can't be greater than number of args")
        if count < 0:
            raise CommandError("Number of keys can't be negative")
        with self._lock:
            source = self._sources.get(arguments[1].lower()) if by_digest else arguments[1]
            if source is None:
                raise missing
            self._load(source)
            text, no_writes = _without_shebang(source)
            read_only = no_writes or name.endswith(b"_ro")
            calls = _ScriptCalls(partial(self._call, keyspace, read_only=read_only))
            request = [text, arguments[3 : 3 + count], arguments[3 + count :]]
            try:
                outcome, value, line = self._process.run(request, calls.answer)
            finally:
                if calls.miss is not None:
                    raise calls.miss from None
        if outcome == "failed":
            raise _failure(source, value, line)
        reply = from_script(value)
        if isinstance(reply, GdprulerError):
            raise reply
        return reply

    def _call(self, keyspace: Keyspace, request: list[bytes], read_only: bool) -> Reply:
        if not request:
            return CommandError("Please specify at least one argument for this redis lib call")
        name = request[0].lower()
        command = self._command_named(name)
        named = f"'{quoted(name)}'"
        if command is None:
            return refusal(name) or CommandError(f"Unknown Redis command called from script: {named}")
        if not command.takes(len(request)):
            return CommandError(f"Wrong number of args calling Redis command from script: {named}")
        if not command.scriptable:
            return CommandError(f"This Redis command is not allowed from script: {named}")
        if read_only and (command.writes or command.publishes):
            return CommandError(f"Write commands are not allowed from read-only scripts: {named}")
        try:
            return keyspace.call(request, read_only=read_only)
        except (Aborted, Unavailable):
            raise
        except Denied as denial:
            return Denied(denial.reason, f"{denial.message}: {named}")
        except GdprulerError as error:
            return error

    def _load(self, source: bytes) -> bytes:
        """Compile and cache a script, and return its digest.

        Clients load a script again when it is missing, so the least recently used may be dropped.
        """
        digest = _digest(source)
        if digest in self._sources:
            self._sources.move_to_end(digest)
            return digest
        if len(source) > limits.SCRIPT_BYTES:
            raise CommandError(f"a script has at most {limits.SCRIPT_BYTES} bytes")
        text, _ = _without_shebang(source)
        outcome, problem, _ = self._process.run([text, None, None], lambda *_: None)
        if outcome == "invalid":
            raise CommandError(f"Error compiling script (new function): {to_text(problem)}")
        self._sources[digest] = source
        self._cached_bytes += len(source)
        while len(self._sources) > limits.SCRIPTS or self._cached_bytes > limits.SCRIPT_CACHE_BYTES:
            _, oldest = self._sources.popitem(last=False)
            self._cached_bytes -= len(oldest)
        return digest

    def manage(self, keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        subcommand, rest = _SCRIPT.parse(arguments)
        if subcommand == "kill":
            raise CommandError("No scripts in execution right now.", "NOTBUSY")
        if subcommand == "help":
            return _SCRIPT.help(arguments)
        with self._lock:
            if subcommand == "load":
                return self._load(rest[0])
            if subcommand == "exists":
                return [int(digest.lower() in self._sources) for digest in rest]
            if [word.lower() for word in rest] not in ([], [b"sync"], [b"async"]):
                raise CommandError("SCRIPT FLUSH only support SYNC|ASYNC option")
            self._sources.clear()
            self._cached_bytes = 0
        return OK
