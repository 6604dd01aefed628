"""Replies as the Lua values that Redis would give a script, and back."""

from __future__ import annotations

from itertools import chain
from typing import Any

from gdpruler.datatypes.numbers import INT64_MIN
from gdpruler.datatypes.replies import (
    BigNumber,
    Boolean,
    Keyed,
    MapItems,
    Members,
    NullArray,
    Pairs,
    Reply,
    Status,
    Verbatim,
    double_text,
    to_bytes,
    to_text,
)
from gdpruler.errors import Aborted, CommandError, GdprulerError

_TEXTS: dict[bytes, type[str]] = {b"ok": Status, b"big_number": BigNumber, b"verbatim_string": Verbatim}


class ForScript:
    """Converts one reply. That may repeat a large value often, so it stops at what Lua can keep."""

    def __init__(self, protocol: int, most_bytes: int) -> None:
        self._resp3 = protocol == 3
        self._bytes_left = most_bytes

    def convert(self, reply: Any) -> Any:
        if isinstance(reply, bytes):
            self._bytes_left -= len(reply)
            if self._bytes_left < 0:
                raise Aborted("script ran out of memory for a reply; its writes were undone")
            return reply
        if reply is None or isinstance(reply, NullArray):
            return None if self._resp3 else False
        if isinstance(reply, GdprulerError):
            return {b"err": to_bytes(f"{reply.code} {reply}")}
        if isinstance(reply, str):
            return {b"ok": to_bytes(reply)} if isinstance(reply, Status) else to_bytes(reply)
        if isinstance(reply, float):
            return {b"double": reply} if self._resp3 else double_text(reply)
        if isinstance(reply, int):
            return reply
        if self._resp3 and isinstance(reply, dict | Keyed):
            return {b"map": {self.convert(key): self.convert(value) for key, value in dict(reply).items()}}
        if self._resp3 and isinstance(reply, Members):
            return {b"set": {self.convert(member): True for member in reply}}
        if isinstance(reply, dict):
            reply = chain.from_iterable(reply.items())
        elif isinstance(reply, Pairs) and not self._resp3:
            reply = chain.from_iterable(reply)
        return [self.convert(item) for item in reply]


def error_from(text: bytes) -> CommandError:
    code, space, message = to_text(text.partition(b"\0")[0]).partition(" ")
    return CommandError(message, code) if space else CommandError(code, "")


def from_script(value: Any) -> Reply:
    if isinstance(value, float):
        return int(value) if abs(value) < 2**63 else INT64_MIN
    if isinstance(value, list):
        return [from_script(item) for item in value]
    if not isinstance(value, dict):
        plain: Reply = value
        return plain
    ((name, content),) = value.items()
    if name == b"err":
        return error_from(content)
    if name == b"map":
        return MapItems((from_script(key), from_script(item)) for key, item in content)
    if name == b"set":
        return Members(map(from_script, content))
    if name in (b"double", b"boolean"):
        return float(content) if name == b"double" else Boolean(content)
    return _TEXTS[name](to_text(content))
