"""Lua's values, for the libraries that Python hosts. Only the child process imports this."""

from __future__ import annotations

from typing import Any

NESTING = 200


class ScriptError(Exception):
    """Raised in the script, as a Lua error with this text."""


def number_text(number: float) -> bytes:
    return b"%.14g" % number


def as_string(value: Any) -> bytes:
    if type(value) not in (bytes, int, float):
        raise ScriptError("bad argument (string expected)")
    return value if isinstance(value, bytes) else number_text(value)


def as_number(value: Any) -> float:
    try:
        return float(value if type(value) in (bytes, int, float) else b"")
    except ValueError:
        raise ScriptError("bad argument (number expected)") from None


def highest_index(items: dict[Any, Any]) -> int | None:
    """Return a table's largest key, or None unless every key is a positive integer."""
    return max(items, default=0) if all(type(key) is int and key > 0 for key in items) else None


def to_lua(runtime: Any, value: Any, null: Any = None) -> Any:
    if isinstance(value, list):
        return runtime.table_from([to_lua(runtime, item, null) for item in value])
    if isinstance(value, dict):
        return runtime.table_from({to_lua(runtime, k): to_lua(runtime, v, null) for k, v in value.items()})
    if isinstance(value, str):
        return value.encode("utf-8", "surrogateescape")
    if type(value) is int:
        return float(value)
    if value is None:
        return null
    if not isinstance(value, bytes | float | bool):
        raise ScriptError("Bad data format in input.")
    return value
