"""The page of the resources, from their models."""

import json
from typing import Any

from gdpruler.resources.models import KINDS
from tools.reference.markdown import page, table

Schema = dict[str, Any]


def _inner(field: Schema) -> Schema:
    """Without the list or the `None` around it."""
    wrapped = field.get("items") or next(iter(field.get("anyOf", ())), None)
    return _inner(wrapped) if wrapped else field


def _field(name: str, field: Schema, is_required: bool) -> list[str]:
    inner = _inner(field)
    default = field.get("default")
    meaning = field.get("description", "")
    if part := inner.get("$ref", "").rpartition("/")[2]:
        name = f"[{name}](#{part.lower()})"
        default = None
    elif choices := [each for each in inner.get("enum", ()) if str(each) not in meaning]:
        meaning += f" One of {', '.join(map(str, inner['enum']))}." if len(choices) > 1 else ""
    shown = "" if default in (None, [], {}, "") else f"`{json.dumps(default).replace(chr(34), '')}`"
    is_list = "array" in (field.get("type"), next(iter(field.get("anyOf", [{}]))).get("type"))
    return [name + "[]" * is_list, "required" if is_required else shown, meaning]


def render() -> str:
    """A field that an earlier section has described in the same words is only named."""
    sections = []
    parts = dict[str, Schema]()
    described = dict[str, str]()

    def section(title: str, schema: Schema, introduction: str = "") -> str:
        rows = []
        shared = dict[str, list[str]]()
        for name, field in schema["properties"].items():
            row = _field(name, field, name in schema.get("required", ()))
            first = described.setdefault(repr(row), title)
            if first == title:
                rows.append(row)
            elif name != "store":
                shared.setdefault(first, []).append(f"`{name}`")
        also = [f"{', '.join(names)}: as in [{other}](#{other.lower()})." for other, names in shared.items()]
        fields = table(("Field", "Default", "Meaning"), rows) if rows else ""
        return "\n\n".join(filter(None, (f"## {title}", introduction, fields, *also)))

    for kind, model in KINDS.items():
        schema = model.model_json_schema()
        spec = schema["$defs"].pop(schema["properties"]["spec"]["$ref"].rpartition("/")[2])
        sections.append(section(kind, spec, schema["description"]))
        parts |= {name: part for name, part in schema["$defs"].items() if name != "Metadata"}
    sections += [section(name, part) for name, part in sorted(parts.items())]
    introduction = (
        "These are the fields under `spec` of each kind in `gdpruler.io/v1alpha1`. Every kind but the store "
        "names its store in `store`. [Manifests](manifests.md) explains key patterns and durations."
    )
    return page("Resources", introduction, *sections)
