"""Where a DataPolicy finds people's ids: its `owner`, `items.owner` and `coOwners`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictStr, model_validator

from gdpruler.resources.fields import Model, Text, matching
from gdpruler.resources.formats import Format
from gdpruler.resources.patterns import KeyPattern

MOST_SOURCES = 64


def _scalar_as_text(value: object) -> object:
    return str(value).lower() if isinstance(value, int) else value


Pattern = Annotated[Text, AfterValidator(lambda text: KeyPattern(text).text)]
Pointer = Annotated[Text, matching(r"(/([^/~]|~[01])*)+", "must be a JSON pointer, such as /passport/user")]
Scalar = Annotated[StrictStr, Field(max_length=1024), BeforeValidator(_scalar_as_text)]

# For each kind of source, the fields that it takes, and whether it needs them.
_FIELDS_OF_KIND: dict[str, dict[str, bool]] = {
    "key": {"format": False},
    "writer": {"format": False},
    "none": {},
    "json": {"path": True, "format": False},
    "hashField": {"path": False, "field": True, "format": False},
    "name": {"format": False},
    "field": {"path": False, "field": True, "format": False},
    "score": {"format": False},
    "value": dict.fromkeys(("path", "field", "pattern", "format", "when", "otherwise"), False),
}


class WhenClause(Model):
    path: Pointer = Field(
        description="A JSON pointer to a place in the same value, such as `/type`. Its steps may be globs."
    )
    in_: tuple[Scalar, ...] = Field(
        alias="in",
        min_length=1,
        max_length=1024,
        description="The source applies only if one of these values stands at `path`.",
    )


class SourceSpec(Model):
    """The fields of every source. Each subclass says which kinds it may be of."""

    from_: str = Field(alias="from")
    path: Pointer | None = Field(
        default=None,
        description="A JSON pointer to the id within the value or the `field`, such as `/user/id`. With "
        "`from: value`, a step may be a glob, and `**` stands for any number of steps.",
    )
    field: Text | None = Field(
        default=None, description="The field of the hash, or of the stream's entry, that holds the id."
    )
    pattern: Pattern | None = Field(
        default=None,
        description="A glob with one `{owner}` that picks the id out of the text that was found, such as "
        "`user:{owner}`. If omitted, the whole text is the id.",
    )
    format: Format | None = Field(
        default=None,
        description="The shape that an id must have. Two spellings of one id then name the same person, "
        "such as `007` and `7` for `int`.",
    )
    when: WhenClause | None = Field(
        default=None,
        description="With `from: value`, a condition that a value must meet for this source to apply.",
    )

    @property
    def fallbacks(self) -> tuple["SourceSpec", ...]:
        """The sources under `otherwise`."""
        return getattr(self, "otherwise", None) or ()

    def _fields_of(self, kind: str) -> dict[str, bool]:
        return _FIELDS_OF_KIND[kind]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        takes = self._fields_of(self.from_)
        for name in _FIELDS_OF_KIND["value"]:
            is_given = getattr(self, name, None) is not None
            if takes.get(name) and not is_given:
                raise ValueError(f"from: {self.from_} needs a {name}")
            if is_given and name not in takes:
                raise ValueError(f"{name} goes only with from: {' or '.join(self._kinds_with(name))}")
        if self.pattern is not None and not KeyPattern(self.pattern).has_owner:
            raise ValueError("the pattern needs an {owner}")
        return self

    def _kinds_with(self, name: str) -> list[str]:
        kinds = getattr(type(self).model_fields["from_"].annotation, "__args__", ())
        return [kind for kind in kinds if name in self._fields_of(kind)]


_OTHERWISE = Field(
    default=None,
    max_length=MOST_SOURCES,
    description="With `from: value`, further sources to try, in order, if this source finds no id.",
)


class OwnerFallback(SourceSpec):
    from_: Literal["json", "hashField", "value"] = Field(
        alias="from",
        description="Where the id is found. The choices mean the same as for the DataPolicy's `owner`.",
    )


class OwnerSource(SourceSpec):
    from_: Literal["key", "json", "hashField", "value", "writer", "none"] = Field(
        alias="from",
        description="Where the id is found. `key` takes it from the key's name. `value` finds it in a value "
        "of any known format, and `json` and `hashField` do so for JSON and plain text only. `writer` takes "
        "the owner who writes the record. `none` is for keys that belong to no person.",
    )
    otherwise: tuple[OwnerFallback, ...] | None = _OTHERWISE


class ItemOwnerFallback(SourceSpec):
    from_: Literal["name", "json", "field", "value", "score"] = Field(
        alias="from",
        description="Where the id is found. `name` takes the member, the field's name or the element. "
        "`value` looks inside the member, the element or the field's value, in any known format, and `json` "
        "does so for JSON only. `field` reads a field of a stream's entry. `score` takes a sorted set's "
        "score.",
    )

    def _fields_of(self, kind: str) -> dict[str, bool]:
        takes = _FIELDS_OF_KIND[kind]
        return takes if kind == "score" else takes | {"pattern": False}


class ItemOwnerSource(ItemOwnerFallback):
    otherwise: tuple[ItemOwnerFallback, ...] | None = _OTHERWISE


class CoOwnerFallback(SourceSpec):
    from_: Literal["value"] = Field(
        alias="from", description="Where the ids are found. Co-owners are always found in the value."
    )


class CoOwnerSource(CoOwnerFallback):
    otherwise: tuple[CoOwnerFallback, ...] | None = _OTHERWISE
    on_erasure: Literal["Delete", "Keep"] = Field(
        default="Delete",
        description="What happens to the record when a co-owner from this source is erased. `Delete` "
        "deletes the record. `Keep` keeps it for the other people that it is about.",
    )
