"""Turning a document into a model, with every fault in words that name the cause."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gdpruler.errors import GdprulerError
from gdpruler.resources.models import KINDS, Resource

FieldPath = tuple[str | int, ...]

_PLAIN = {
    "missing": "is required",
    "tuple_type": "must be a list, such as [a, b]",
    "model_type": "must be a mapping",
    "dict_type": "must be a mapping",
    "bool_type": "must be true or false, without quotes",
    "int_type": "must be a whole number, without quotes",
    "string_too_short": "cannot be empty",
    "too_short": "cannot be empty",
    "invalid_key": "a field's name must be text",
}


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with one resource."""

    kind: str
    name: str
    path: FieldPath
    message: str

    def __str__(self) -> str:
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.path)
        return f"{field.removeprefix('.')}: {self.message}" if field else self.message


class InvalidResource(GdprulerError):
    def __init__(self, faults: Sequence[Fault]) -> None:
        super().__init__("; ".join(map(str, faults)))
        self.faults = list(faults)


def suggestion(word: str, known: Sequence[str]) -> str:
    spellings = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word[:300].lower(), spellings, n=1)
    return f"; did you mean {spellings[close[0]]}?" if close else ""


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _field_names(model: type[BaseModel], path: FieldPath) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    path = tuple(part for part in path if isinstance(part, str))
    if not path:
        return list(fields)
    inner = _model_in(fields[path[0]].annotation) if path[0] in fields else None
    return _field_names(inner, path[1:]) if inner else []


def _cause(model: type[BaseModel], error: ErrorDetails) -> str:
    kind = error["type"]
    value = error["input"]
    if kind == "extra_forbidden":
        return "unknown field" + suggestion(str(error["loc"][-1]), _field_names(model, error["loc"][:-1]))
    if value is None:
        return "has no value: give one, or leave the field out"
    if kind == "string_type":
        if isinstance(value, dict):
            return "must be text, but YAML reads it as a mapping: put it in quotes"
        if isinstance(value, list):
            return "must be text, not a list"
        read_as = "true or false" if isinstance(value, bool) else "a number"
        return f"must be text, but YAML reads it as {read_as}: put it in quotes"
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return _PLAIN.get(kind, message)


def describe(model: type[BaseModel], failure: ValidationError) -> list[tuple[FieldPath, str]]:
    errors = failure.errors(include_url=False)
    # A list whose items are all wrong is also reported as too short, which is noise.
    parents = {error["loc"][:-1] for error in errors}
    kept = (error for error in errors if not (error["type"] == "too_short" and error["loc"] in parents))
    return [(error["loc"], _cause(model, error)) for error in kept]


def parse_resource(document: Mapping[str, Any]) -> Resource:
    """`document["kind"]` is one of KINDS. Raises InvalidResource."""
    model = KINDS[document["kind"]]
    try:
        return model.model_validate(dict(document), by_alias=True, by_name=False)
    except ValidationError as failure:
        metadata = document.get("metadata")
        name = metadata.get("name") if isinstance(metadata, Mapping) else None
        raise InvalidResource(
            [
                Fault(document["kind"], name if isinstance(name, str) else "", path, cause)
                for path, cause in describe(model, failure)
            ]
        ) from None
