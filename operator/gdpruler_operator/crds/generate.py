"""One CRD for each kind."""

from __future__ import annotations

import json
from typing import Any

import yaml

from gdpruler import __version__
from gdpruler.resources.models import KINDS
from gdpruler_operator.crds import rules
from gdpruler_operator.crds.status import COLUMNS, status_schema
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, ResourceKind

HEADER = "# Generated from the resource models by `make crds`. Do not edit.\n"
RELEASE_LABEL = f"{kinds.GROUP}/release"
SHORT_NAMES = {
    "CompliantStore": "cstore",
    "DataPolicy": "dpol",
    "DataOwner": "downer",
    "DataProcessor": "dproc",
    "DataController": "dctl",
    "Regulator": "dreg",
    "PrivacyOfficer": "dpo",
    "ErasureRequest": "erasure",
    "Backup": "gbackup",
}
COPIED = ("type", "enum", "pattern", "required", "minimum", "maximum")
BOUNDS = ("minLength", "maxLength", "minItems", "maxItems")


def structural(schema: Body, definitions: Body, path: str) -> Body:
    """Pydantic's JSON Schema in the subset that Kubernetes takes: no references and no unions."""
    outer = {key: value for key, value in schema.items() if key not in ("$ref", "anyOf")}
    if "$ref" in schema:
        return structural({**definitions[schema["$ref"].rpartition("/")[2]], **outer}, definitions, path)
    if "anyOf" in schema:
        (inner,) = (choice for choice in schema["anyOf"] if choice.get("type") != "null")
        return structural({**inner, **outer}, definitions, path)

    result = {"description": _described(schema)} if "description" in schema else {}
    node: Body = result | {key: schema[key] for key in (*COPIED, *BOUNDS) if key in schema}
    if "const" in schema:
        node["enum"] = [schema["const"]]
    if "items" in schema:
        node["items"] = structural(schema["items"], definitions, f"{path}[]")
    if "properties" in schema:
        node["properties"] = {
            name: structural(field, definitions, f"{path}.{name}")
            for name, field in schema["properties"].items()
        }
    elif isinstance(schema.get("additionalProperties"), dict):
        node["additionalProperties"] = structural(schema["additionalProperties"], definitions, f"{path}[]")
    elif schema.get("type") == "object":
        node["x-kubernetes-preserve-unknown-fields"] = True
    if path in rules.DEFAULTED:
        node["default"] = schema["default"]
    return rules.refined(path, node)


def _described(schema: Body) -> str:
    default = schema.get("default")
    if default in (None, "", []) or isinstance(default, dict):
        return str(schema["description"])
    return f"{schema['description']} Default: {default if isinstance(default, str) else json.dumps(default)}."


def definition(kind: ResourceKind) -> Body:
    schema = KINDS[kind.name].model_json_schema(by_alias=True)
    root = {
        # The chart's policy against downgrades looks for this title, and for the label below.
        "title": f"gdpruler {__version__}",
        "description": schema["description"],
        "type": "object",
        "required": ["spec"],
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": structural(schema["properties"]["spec"], schema["$defs"], f"{kind.name}.spec"),
            "status": status_schema(kind),
        },
    }
    names = {
        "kind": kind.name,
        "listKind": f"{kind.name}List",
        "plural": kind.plural,
        "singular": kind.name.lower(),
        "shortNames": [SHORT_NAMES[kind.name]],
        "categories": ["gdpr"],
    }
    version = {
        "name": kinds.VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": COLUMNS[kind],
        "schema": {"openAPIV3Schema": rules.refined(kind.name, root)},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{kind.plural}.{kinds.GROUP}", "labels": {RELEASE_LABEL: __version__}},
        "spec": {"group": kinds.GROUP, "scope": "Namespaced", "names": names, "versions": [version]},
    }


def files() -> dict[str, str]:
    def text(document: Any) -> str:
        # Through JSON, so that shared parts do not become YAML anchors.
        return HEADER + yaml.safe_dump(json.loads(json.dumps(document)), sort_keys=False, width=110)

    return {f"{kind.plural}.yaml": text(definition(kind)) for kind in kinds.CUSTOM}
