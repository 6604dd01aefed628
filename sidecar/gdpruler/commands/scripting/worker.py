"""The child process: runs one script at a time, and asks its parent to run each `redis.call`.

Both ways, a message is one MessagePack value on a standard stream.
"""

from __future__ import annotations

import hashlib
import os
import random
import resource
import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
from lupa.lua51 import LuaRuntime, lua_type

from gdpruler import limits
from gdpruler.commands.scripting import cjson, cmsgpack, packing
from gdpruler.commands.scripting.bit import BIT
from gdpruler.commands.scripting.values import NESTING, ScriptError, number_text, to_lua
from gdpruler.datatypes.replies import double_text

_EXHAUSTED = 3
_BAD_ARGUMENTS = {b"err": b"ERR Lua redis lib command arguments must be strings or integers"}


def _no_attributes(target: object, name: object, setting: bool) -> None:
    raise AttributeError("scripts cannot reach Python")


def _flagged(function: Callable[..., Any]) -> Callable[..., tuple[Any, ...]]:
    """Make a function return a flag of success first. An exception would reach Lua as a Python object."""

    def hosted(*arguments: Any) -> tuple[Any, ...]:
        try:
            result = function(*arguments)
        except MemoryError:
            os._exit(_EXHAUSTED)
        except ScriptError as error:
            return False, str(error).encode()
        except Exception:
            return False, b"bad argument to a library function"
        return (True, *result) if isinstance(result, tuple) else (True, result)

    return hosted


def _sha1hex(text: bytes | float) -> bytes:
    return hashlib.sha1(text if isinstance(text, bytes) else number_text(text)).hexdigest().encode()


class Worker:
    def __init__(self) -> None:
        self._messages = msgpack.Unpacker(max_buffer_size=2 * limits.REPLY_BYTES, strict_map_key=False)
        self._protocol = 2
        runtime = LuaRuntime(
            encoding=None,
            register_eval=False,
            register_builtins=False,
            unpack_returned_tuples=True,
            attribute_filter=_no_attributes,
            max_memory=limits.SCRIPT_MEMORY_BYTES,
        )
        self._to_lua = partial(to_lua, runtime)
        functions: dict[str, Callable[..., Any]] = {
            "command": self._command,
            "set_protocol": self._set_protocol,
            "sha1hex": _sha1hex,
            "json_encode": lambda settings, value=None: cjson.encode(settings, value),
            "json_decode": lambda *arguments: self._to_lua(cjson.decode(*arguments), self._null),
            "msgpack_pack": cmsgpack.pack,
            "msgpack_unpack": partial(self._several, cmsgpack.unpack),
            "msgpack_unpack_one": partial(self._several, cmsgpack.unpack_one),
            "msgpack_unpack_limit": partial(self._several, cmsgpack.unpack_limit),
            "struct_pack": packing.pack,
            "struct_unpack": packing.unpack,
            "struct_size": packing.size_of,
            **{f"bit_{name}": function for name, function in BIT.items()},
        }
        host = runtime.table_from({name.encode(): _flagged(each) for name, each in functions.items()})
        self._null, self._run = runtime.execute(Path(__file__).with_name("sandbox.lua").read_bytes(), host)

    def serve(self) -> None:
        self._send("ready")
        while True:
            source, keys, arguments = self._receive()
            # The parent stops a script that runs too long. This covers a parent that was itself killed.
            signal.alarm(limits.SCRIPT_SECONDS + 2)
            self._protocol = 2
            seed = random.getrandbits(31)
            outcome, value, line = self._run(source, self._to_lua(keys), self._to_lua(arguments), seed)
            if outcome == b"exhausted":
                os._exit(_EXHAUSTED)
            self._send(outcome.decode(), self._reply(value, 0), line)
            signal.alarm(0)

    def _send(self, *message: Any) -> None:
        sys.stdout.buffer.write(msgpack.packb(message))
        sys.stdout.buffer.flush()

    def _receive(self) -> Any:
        while (message := next(self._messages, None)) is None:
            chunk = os.read(0, 1 << 16)
            if not chunk:
                os._exit(0)
            self._messages.feed(chunk)
        return message

    def _several(self, function: Callable[..., list[Any]], *arguments: Any) -> tuple[Any, ...]:
        return tuple(map(self._to_lua, function(*arguments)))

    def _set_protocol(self, version: int) -> None:
        self._protocol = version

    def _command(self, *arguments: Any) -> Any:
        if not all(type(argument) in (bytes, int, float) for argument in arguments):
            return self._to_lua(_BAD_ARGUMENTS)
        request = [each if isinstance(each, bytes) else double_text(float(each)) for each in arguments]
        self._send("call", request, self._protocol)
        return self._to_lua(self._receive()[0])

    def _reply(self, value: Any, depth: int) -> Any:
        """Turn a result into bytes, a number, None, an array, or a map of one entry that names its type."""
        if isinstance(value, bool):
            return {b"boolean": value} if self._protocol == 3 else int(value) or None
        if lua_type(value) != "table":
            return None if lua_type(value) else value
        if depth > NESTING:
            return {b"err": b"ERR reached lua stack limit"}
        items = dict(value.items())
        for name in (b"err", b"ok", b"big_number"):
            if isinstance(items.get(name), bytes):
                return {name: items[name]}
        if type(items.get(b"double")) in (int, float):
            return {b"double": float(items[b"double"])}
        if lua_type(items.get(b"verbatim_string")) == "table":
            text = dict(items[b"verbatim_string"].items()).get(b"string")
            if isinstance(text, bytes):
                return {b"verbatim_string": text}
        if lua_type(items.get(b"map")) == "table":
            return {
                b"map": [[self._reply(half, depth + 1) for half in pair] for pair in items[b"map"].items()]
            }
        if lua_type(items.get(b"set")) == "table":
            return {b"set": [self._reply(member, depth + 1) for member in items[b"set"]]}
        elements: list[Any] = []
        while len(elements) + 1 in items:
            elements.append(self._reply(items[len(elements) + 1], depth + 1))
        return elements


def main() -> None:
    # Lua's own limit does not cover the Python objects that its values are converted to.
    resource.setrlimit(resource.RLIMIT_DATA, (4 * limits.SCRIPT_MEMORY_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Worker().serve()


if __name__ == "__main__":
    main()
