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
    path: Pointer = Field(description="A JSON pointer into the same document. Its steps may be globs.")
    in_: tuple[Scalar, ...] = Field(
        alias="in", min_length=1, max_length=1024, description="The values that it may have there."
    )


class SourceSpec(Model):
    """The fields of every source. Each subclass says which kinds it may be of."""

    from_: str = Field(alias="from")
    path: Pointer | None = Field(
        default=None,
        description="A JSON pointer into the value or the field. With `from: value` its steps may be globs, "
        "and `**` stands for any number of steps.",
    )
    field: Text | None = Field(default=None, description="The field of the hash, or of the stream's entry.")
    pattern: Pattern | None = Field(
        default=None,
        description="A glob with one {owner}, for what is found. Omitted, all of that is the id.",
    )
    format: Format | None = Field(
        default=None, description="The shape of the id. It is then compared in its canonical form."
    )
    when: WhenClause | None = Field(
        default=None, description="With `from: value`, the source applies only to documents that meet this."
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
    description="With `from: value`, further sources. They are tried in order if this one names nobody.",
)


class OwnerFallback(SourceSpec):
    from_: Literal["json", "hashField", "value"] = Field(alias="from", description="Where the id is found.")


class OwnerSource(SourceSpec):
    from_: Literal["key", "json", "hashField", "value", "writer", "none"] = Field(
        alias="from",
        description="Where the owner's id is found. `value` reads any serialisation. With `none`, the keys "
        "are no person's.",
    )
    otherwise: tuple[OwnerFallback, ...] | None = _OTHERWISE


class ItemOwnerFallback(SourceSpec):
    from_: Literal["name", "json", "field", "value", "score"] = Field(
        alias="from",
        description="`name` is the member, field name or element. `json` looks into the element, member or "
        "hash value, and `value` does so in any serialisation. `field` is for the entries of streams, and "
        "`score` for sorted sets.",
    )

    def _fields_of(self, kind: str) -> dict[str, bool]:
        takes = _FIELDS_OF_KIND[kind]
        return takes if kind == "score" else takes | {"pattern": False}


class ItemOwnerSource(ItemOwnerFallback):
    otherwise: tuple[ItemOwnerFallback, ...] | None = _OTHERWISE


class CoOwnerFallback(SourceSpec):
    from_: Literal["value"] = Field(alias="from", description="Co-owners are named in the value.")


class CoOwnerSource(CoOwnerFallback):
    otherwise: tuple[CoOwnerFallback, ...] | None = _OTHERWISE
    on_erasure: Literal["Delete", "Keep"] = Field(
        default="Delete", description="Whether such a co-owner's erasure deletes the record."
    )
