"""Reads the fields of a JSON Schema as rows of a table."""

import json
from collections.abc import Iterator
from typing import Any

from gdpruler.resources.fields import NAME_PATTERN, PURPOSE_PATTERN
from gdpruler_operator.crds.rules import DURATION, NUMBER_OR_TEXT, QUANTITY

Schema = dict[str, Any]
Row = tuple[str, ...]

_TYPES_BY_PATTERN = {NAME_PATTERN: "name", PURPOSE_PATTERN: "purpose", DURATION: "duration", QUANTITY: "size"}


def link(title: str) -> str:
    """Return a link to the section with this title."""
    return f"[{title}](#{title.lower()})"


def part_of(field: Schema) -> str:
    """Return the name of the model that a field holds, alone or in a list. It is empty for a plain value."""
    field = _without_none(field)
    return part_of(field["items"]) if "items" in field else field.get("$ref", "").rpartition("/")[2]


def spec_rows(schema: Schema) -> list[Row]:
    """Return each field's name, type, default and meaning."""
    return [
        (
            f"`{name}`",
            _type(name, field),
            "required" if name in schema.get("required", ()) else _default(field),
            field["description"],
        )
        for name, field in schema["properties"].items()
    ]


def status_rows(fields: dict[str, Schema], prefix: str = "") -> Iterator[Row]:
    """Yield each field's path, type and meaning. The fields inside a field follow it."""
    for name, field in fields.items():
        yield f"`{prefix}{name}`", _type(name, field), field["description"]
        yield from status_rows(field.get("properties", {}), f"{prefix}{name}.")
        yield from status_rows(field.get("items", {}).get("properties", {}), f"{prefix}{name}[].")


def _without_none(field: Schema) -> Schema:
    return field["anyOf"][0] if "anyOf" in field else field


def _type(name: str, field: Schema) -> str:
    field = _without_none(field)
    if "items" in field:
        each = _type(name, field["items"])
        return f"list of {each}s" if each.isalpha() else f"list of {each}"
    if part := part_of(field):
        return link(part)
    if choices := field.get("enum") or ([field["const"]] if "const" in field else []):
        *others, last = (f"`{choice}`" for choice in choices)
        return f"{', '.join(others)} or {last}" if others else last
    if "maximum" in field:
        return f"integer, {field['minimum']} to {field['maximum']}"
    if field.get("minimum"):
        return f"integer, at least {field['minimum']}"
    if isinstance(field.get("additionalProperties"), dict):
        return "map of strings"
    pattern = NUMBER_OR_TEXT.get(name) or field.get("pattern", "")
    return _TYPES_BY_PATTERN.get(pattern) or field["type"]


def _default(field: Schema) -> str:
    default = field.get("default")
    if default in (None, [], "") or isinstance(default, dict):
        return ""
    return f"`{json.dumps(default).replace(chr(34), '')}`"
