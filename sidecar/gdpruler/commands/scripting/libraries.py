"""cjson, cmsgpack and bit for scripts. Only the child process imports this."""

from __future__ import annotations

import json
import math
import operator
from array import array
from collections.abc import Callable
from functools import reduce
from typing import Any

import msgpack
from lupa.lua51 import lua_type

NESTING = 200
_WORD = 0xFFFFFFFF


class ScriptError(Exception):
    """Raised in the script, as a Lua error with this text."""


def number_text(number: float) -> bytes:
    return b"%.14g" % number


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _string(value: Any) -> bytes:
    if not isinstance(value, bytes) and not _is_number(value):
        raise ScriptError("bad argument (string expected)")
    return value if isinstance(value, bytes) else number_text(value)


class Codecs:
    def __init__(self, runtime: Any) -> None:
        self._runtime = runtime
        self.null: Any = None

    def to_lua(self, value: Any, null: Any = None) -> Any:
        if isinstance(value, list):
            return self._runtime.table_from([self.to_lua(item, null) for item in value])
        if isinstance(value, dict):
            items = {self.to_lua(key): self.to_lua(item, null) for key, item in value.items()}
            return self._runtime.table_from(items)
        if isinstance(value, str):
            return value.encode("utf-8", "surrogateescape")
        if type(value) is int:
            return float(value)
        if value is None:
            return null
        if not isinstance(value, bytes | float | bool):
            raise ScriptError("Bad data format in input.")
        return value

    def json_decode(self, text: Any = None) -> Any:
        try:
            document = json.loads(
                _string(text).decode("utf-8", "surrogateescape"), strict=False, parse_int=float
            )
            return self.to_lua(document, self.null)
        except json.JSONDecodeError as error:
            raise ScriptError(
                f"Expected value but found invalid token at character {error.pos + 1}"
            ) from None

    def json_encode(self, value: Any = None) -> bytes:
        return _json(value, 1)

    def msgpack_pack(self, *values: Any) -> bytes:
        return b"".join(_msgpack(value, 0) for value in values)

    def msgpack_unpack(self, packed: Any = None) -> tuple[Any, ...]:
        unpacker = msgpack.Unpacker(raw=True, strict_map_key=False)
        unpacker.feed(_string(packed))
        values = []
        while unpacker.tell() < len(packed):
            try:
                values.append(self.to_lua(unpacker.unpack()))
            except msgpack.OutOfData:
                raise ScriptError("Missing bytes in input.") from None
        return tuple(values)


def _highest_index(items: dict[Any, Any]) -> int | None:
    """None unless every key is a positive integer."""
    return max(items, default=0) if all(type(key) is int and key > 0 for key in items) else None


def _json(value: Any, depth: int) -> bytes:
    kind = lua_type(value)
    if value is None or kind == "userdata":
        return b"null"
    if isinstance(value, bool):
        return b"true" if value else b"false"
    if isinstance(value, bytes):
        text = json.dumps(value.decode("latin-1"), ensure_ascii=False)
        return text.replace("/", "\\/").replace("\x7f", "\\u007f").encode("latin-1")
    if kind is None:
        if not math.isfinite(value):
            raise ScriptError("Cannot serialise number: must not be NaN or Inf")
        return number_text(value)
    if kind != "table":
        raise ScriptError(f"Cannot serialise {kind}: type not supported")
    if depth > NESTING:
        raise ScriptError(f"Cannot serialise, excessive nesting ({depth})")
    items = dict(value.items())
    length = _highest_index(items)
    if not length:
        pairs = (_json(_string(key), depth) + b":" + _json(item, depth + 1) for key, item in items.items())
        return b"{%b}" % b",".join(pairs)
    if length > max(10, 2 * len(items)):
        raise ScriptError("Cannot serialise table: excessively sparse array")
    return b"[%b]" % b",".join([_json(items.get(index), depth + 1) for index in range(1, length + 1)])


def _msgpack(value: Any, depth: int) -> bytes:
    single = isinstance(value, float) and array("f", [value])[0] == value
    packer = msgpack.Packer(use_bin_type=False, use_single_float=single)
    packed: bytes
    if lua_type(value) != "table" or depth == 16:
        packed = packer.pack(None if lua_type(value) else value)
        return packed
    items = dict(value.items())
    if _highest_index(items) == len(items):
        packed, members = packer.pack_array_header(len(items)), [items[key] for key in sorted(items)]
    else:
        packed, members = (
            packer.pack_map_header(len(items)),
            [half for pair in items.items() for half in pair],
        )
    return packed + b"".join(_msgpack(member, depth + 1) for member in members)


def _bitwise(function: Callable[..., int]) -> Callable[..., int]:
    def on_words(*numbers: Any) -> int:
        word = function(*(round(float(number)) & _WORD for number in numbers)) & _WORD
        return word - (word >> 31 << 32)

    return on_words


def _tohex(number: Any, digits: Any = 8) -> bytes:
    text = (b"%08x" % (round(float(number)) & _WORD))[8 - min(abs(int(digits)), 8) :]
    return text.upper() if digits < 0 else text


BIT: dict[str, Callable[..., Any]] = {
    "tobit": _bitwise(lambda word: word),
    "tohex": _tohex,
    "bnot": _bitwise(operator.invert),
    "band": _bitwise(lambda *words: reduce(operator.and_, words)),
    "bor": _bitwise(lambda *words: reduce(operator.or_, words)),
    "bxor": _bitwise(lambda *words: reduce(operator.xor, words)),
    "lshift": _bitwise(lambda word, by: word << by % 32),
    "rshift": _bitwise(lambda word, by: word >> by % 32),
    "arshift": _bitwise(lambda word, by: (word - (word >> 31 << 32)) >> by % 32),
    "rol": _bitwise(lambda word, by: word << by % 32 | word >> -by % 32),
    "ror": _bitwise(lambda word, by: word >> by % 32 | word << -by % 32),
    "bswap": _bitwise(lambda word: int.from_bytes(word.to_bytes(4), "little")),
}
