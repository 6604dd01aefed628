"""The specs of every kind that belongs to a store."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, StrictStr, model_validator

from gdpruler.resources.credentials import Credential
from gdpruler.resources.fields import Duration, Model, Name, Purpose, Text, matching
from gdpruler.resources.patterns import KeyPattern

Pattern = Annotated[Text, AfterValidator(lambda text: KeyPattern(text).text)]
Pointer = Annotated[Text, matching(r"(/([^/~]|~[01])*)+", "must be a JSON pointer, such as /passport/user")]
Rule = Annotated[StrictStr, Field(min_length=1, max_length=8192)]


class MemberSpec(Model):
    store: Name = Field(description="The CompliantStore that this belongs to.")


class OwnerSource(Model):
    from_: Literal["key", "json", "hashField", "writer"] = Field(
        alias="from", description="Where the owner's id is found."
    )
    path: Pointer | None = Field(
        default=None, description="With `from: json`, a JSON pointer into the value."
    )
    field: Text | None = Field(default=None, description="With `from: hashField`, the field of the hash.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for source, name, value in (("json", "path", self.path), ("hashField", "field", self.field)):
            if self.from_ == source and value is None:
                raise ValueError(f"from: {source} needs a {name}")
            if self.from_ != source and value is not None:
                raise ValueError(f"{name} goes only with from: {source}")
        return self


class PolicySpec(MemberSpec):
    keys: tuple[Pattern, ...] = Field(
        min_length=1, max_length=256, description="Redis globs, each with at most one {owner}."
    )
    owner: OwnerSource = Field(description="How a record's owner is found.")
    purposes: tuple[Purpose, ...] = Field(description="The most that these records may be used for.")
    consent_required: tuple[Purpose, ...] = Field(
        default=(), description="Purposes that count only while the owner lists or grants them."
    )
    share: tuple[Name, ...] = Field(default=(), description="DataProcessors that may read.")
    writers: tuple[Name, ...] = Field(
        default=(), description="DataProcessors that may also write and delete."
    )
    retention: Duration | None = Field(
        default=None, description="How long a record is kept after its last write."
    )
    origin: Text | None = Field(default=None, description="Where the data comes from.")
    legal_basis: Text | None = Field(
        default=None, description="The legal basis, shown in exports and reports."
    )
    monitor: StrictBool | None = Field(
        default=None, description="True logs every access, whatever an owner says."
    )
    encryption: StrictBool | None = Field(
        default=None, description="True encrypts values, whatever an owner says."
    )
    mode: Literal["Enforce", "Audit"] = Field(
        default="Enforce",
        description="Audit lets purpose and sharing violations through and logs them as would-deny.",
    )
    rules: tuple[Rule, ...] = Field(default=(), description="Further conditions, in the rule language.")
    secret_keys: StrictBool = Field(
        default=False, description="The key names are secrets: no log, report or console page shows them."
    )


class EntitySpec(MemberSpec):
    credential: Credential | None = Field(default=None, description="How it signs in. Without one it cannot.")


class OwnerSpec(EntitySpec):
    id: Text | None = Field(
        default=None, description="The owner's id in keys and values. Defaults to the name."
    )
    purposes: tuple[Purpose, ...] | None = Field(
        default=None, description="The purposes that the owner allows. Omitted, the DataPolicy's apply."
    )
    objections: tuple[Purpose, ...] = Field(
        default=(), description="Purposes that the owner objects to (Art. 21)."
    )
    share: tuple[Name, ...] | None = Field(
        default=None, description="DataProcessors that may read. Omitted, the DataPolicy's apply."
    )
    retention: Duration | None = Field(
        default=None, description="How long a record is kept after its last write."
    )
    restricted: StrictBool = Field(
        default=False, description="Art. 18: kept, but readable by the owner alone."
    )
    origin: Text | None = Field(default=None, description="Where the owner's data comes from.")
    monitor: StrictBool | None = Field(
        default=None, description="Whether access is logged, if the policy leaves it open."
    )
    encryption: StrictBool | None = Field(
        default=None, description="Whether values are encrypted, if the policy leaves it open."
    )


class ProcessorSpec(EntitySpec):
    purposes: tuple[Purpose, ...] = Field(default=(), description="The purposes that it may declare.")
    on_deny: Literal["Error", "Miss"] = Field(
        default="Error", description="Miss makes a denied read look like a missing key, which suits a cache."
    )


class ControllerSpec(ProcessorSpec):
    act_for_owners: StrictBool = Field(
        default=False, description="Lets it act for an owner, with that owner's rights."
    )


class RegulatorSpec(EntitySpec):
    pass


class ErasureSpec(MemberSpec):
    owner: Text = Field(description="The id of the owner whose records are erased.")
