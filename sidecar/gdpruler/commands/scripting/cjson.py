"""Lua's `cjson`. `sandbox.lua` keeps its settings, and gives them with each call."""

from __future__ import annotations

import json
import math
from typing import Any

from lupa.lua51 import lua_type

from gdpruler.commands.scripting.values import NESTING, ScriptError, as_string, highest_index

_INVALID_NUMBERS = {math.inf: b"inf", -math.inf: b"-inf"}


def decode(settings: Any, text: Any = None) -> Any:
    def constant(name: str) -> float:
        if not settings[b"decode_invalid_numbers"]:
            raise ScriptError("Expected value but found invalid token")
        return float(name)

    try:
        source = as_string(text).decode("utf-8", "surrogateescape")
        document = json.loads(source, strict=False, parse_int=float, parse_constant=constant)
    except json.JSONDecodeError as error:
        raise ScriptError(f"Expected value but found invalid token at character {error.pos + 1}") from None
    level = [document]
    most = settings[b"decode_max_depth"]
    if source.count("[") + source.count("{") > most:
        for _ in range(most):
            level = [child for node in level if isinstance(node, list | dict) for child in _children(node)]
        if any(isinstance(node, list | dict) for node in level):
            raise ScriptError(f"Found too many nested data structures ({most + 1})")
    return document


def _children(node: list[Any] | dict[Any, Any]) -> Any:
    return node.values() if isinstance(node, dict) else node


def encode(settings: Any, value: Any = None, depth: int = 1) -> bytes:
    kind = lua_type(value)
    if value is None or kind == "userdata":
        return b"null"
    if isinstance(value, bool):
        return b"true" if value else b"false"
    if isinstance(value, bytes):
        text = json.dumps(value.decode("latin-1"), ensure_ascii=False)
        return text.replace("/", "\\/").replace("\x7f", "\\u007f").encode("latin-1")
    if kind is None:
        return _number(settings, value)
    if kind != "table":
        raise ScriptError(f"Cannot serialise {kind}: type not supported")
    if depth > min(settings[b"encode_max_depth"], NESTING):
        raise ScriptError(f"Cannot serialise, excessive nesting ({depth})")
    items = dict(value.items())
    length = highest_index(items)
    ratio = settings[b"sparse_ratio"]
    if length and ratio and length > max(settings[b"sparse_safe"], ratio * len(items)):
        if not settings[b"sparse_convert"]:
            raise ScriptError("Cannot serialise table: excessively sparse array")
        length = 0
    if length:
        return b"[%b]" % b",".join(
            [encode(settings, items.get(at), depth + 1) for at in range(1, length + 1)]
        )
    pairs = (_key(settings, key) + b":" + encode(settings, item, depth + 1) for key, item in items.items())
    return b"{%b}" % b",".join(pairs)


def _key(settings: Any, key: Any) -> bytes:
    if type(key) not in (bytes, int, float):
        raise ScriptError(
            f"Cannot serialise {lua_type(key) or 'boolean'}: table key must be a number or string"
        )
    return encode(settings, key if isinstance(key, bytes) else _number(settings, key))


def _number(settings: Any, number: float) -> bytes:
    if math.isfinite(number):
        return b"%.*g" % (settings[b"encode_number_precision"], number)
    invalid = settings[b"encode_invalid_numbers"]
    if not invalid:
        raise ScriptError("Cannot serialise number: must not be NaN or Inf")
    return b"null" if invalid == b"null" else _INVALID_NUMBERS.get(number, b"nan")
