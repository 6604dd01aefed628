"""The specs of every kind that belongs to a store."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictInt, StrictStr, model_validator

from gdpruler import limits
from gdpruler.resources.credentials import Credential, SecretRef
from gdpruler.resources.declarations import Transfer
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import Duration, Model, Name, Purpose, Text
from gdpruler.resources.locations import Location
from gdpruler.resources.sources import MOST_SOURCES, CoOwnerSource, ItemOwnerSource, OwnerSource, Pattern

Rule = Annotated[StrictStr, Field(min_length=1, max_length=8192)]
Reference = Annotated[Text, Field(max_length=limits.REFERENCE_CHARACTERS)]


class MemberSpec(Model):
    store: Name = Field(description="The CompliantStore that this belongs to.")


class ItemsSpec(Model):
    owner: ItemOwnerSource | None = Field(default=None, description="How an item's owner is found.")
    retention: Duration | None = Field(
        default=None, description="How long an item is kept after its own last write."
    )
    joint: StrictBool = Field(
        default=False,
        description="Each item also belongs to the key's owner, who may read, export and remove it.",
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.owner is None and not parse_duration(self.retention or "0"):
            raise ValueError("items needs an owner or a retention")
        if self.joint and self.owner is None:
            raise ValueError("joint needs an owner for the items")
        return self


class HoldSpec(Model):
    purposes: tuple[Purpose, ...] = Field(
        min_length=1, description="What the data is still used for after an erasure."
    )
    reason: Text = Field(description="Why it must be kept. Receipts quote it.")


class PolicySpec(MemberSpec):
    keys: tuple[Pattern, ...] = Field(
        min_length=1, max_length=256, description="Redis globs, each with at most one {owner}."
    )
    owner: OwnerSource = Field(description="How a record's owner is found.")
    co_owners: tuple[CoOwnerSource, ...] = Field(
        default=(),
        max_length=MOST_SOURCES,
        description="How the further people are found whom a record is about. Every match counts.",
    )
    purposes: tuple[Purpose, ...] = Field(description="The most that these records may be used for.")
    consent_required: tuple[Purpose, ...] = Field(
        default=(), description="Purposes that count only while the owner lists or grants them."
    )
    consent_lifetime: Duration | None = Field(
        default=None,
        description="How long a grant counts for the consentRequired purposes, unless it is made again.",
    )
    share: tuple[Name, ...] = Field(default=(), description="DataProcessors that may read.")
    writers: tuple[Name, ...] = Field(
        default=(), description="DataProcessors that may also write and delete."
    )
    retention: Duration | None = Field(
        default=None, description="How long a record is kept after its last write."
    )
    max_age: Duration | None = Field(
        default=None,
        description="How long a record, or an item that has an owner, is kept after it was first stored for "
        "that owner, however often it is rewritten.",
    )
    origin: Text | None = Field(default=None, description="Where the data comes from.")
    legal_basis: Text | None = Field(
        default=None, description="The legal basis, shown in exports and reports."
    )
    data_subjects: tuple[Text, ...] = Field(
        default=(), description="The categories of people, such as customers, for the record of processing."
    )
    data_categories: tuple[Text, ...] = Field(
        default=(), description="The categories of personal data, such as contact details."
    )
    transfers: tuple[Transfer, ...] = Field(default=(), description="Transfers to third countries.")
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
    secret_fields: tuple[Text, ...] | None = Field(
        default=None,
        max_length=256,
        description="Globs for the names of fields whose values no export shows, besides the usual names of "
        'passwords, tokens and second factors. `[]` turns those off too, and `["*"]` covers whole values.',
    )
    identifiers: tuple[Text, ...] = Field(
        default=(),
        max_length=256,
        description="Globs for the names of fields, such as an address, whose values the search for their "
        "owner looks for.",
    )
    scores: Literal["Number", "Position"] = Field(
        default="Number",
        description="With Position the sorted sets are geo sets, and exports show coordinates.",
    )
    items: ItemsSpec | None = Field(
        default=None,
        description="Gives each member, field, element or entry of a collection its own owner and age.",
    )
    hold: HoldSpec | None = Field(
        default=None, description="Art. 17(3): an erasure spares these records until their retention ends."
    )
    evictable: StrictBool = Field(
        default=False,
        description="A cache: a full store drops the least recently used of these records before it refuses "
        "a write.",
    )


class EntitySpec(MemberSpec):
    credential: Credential | None = Field(default=None, description="How it signs in. Without one it cannot.")

    @property
    def secret_ref(self) -> SecretRef | None:
        """Where its token is, if that is yet to be looked up."""
        return self.credential.secret_ref if self.credential else None

    @model_validator(mode="after")
    def _credential_suits_kind(self) -> Self:
        if self.credential and self.credential.service_account and not isinstance(self, ApplicationSpec):
            raise ValueError("only a DataController or a DataProcessor may have a serviceAccount")
        if self.credential and self.credential.oidc and not isinstance(self, RegulatorSpec):
            raise ValueError("only a PrivacyOfficer or a Regulator may have oidc; owners use the store's")
        return self


class OwnerSpec(EntitySpec):
    id: Text | None = Field(
        default=None, description="The owner's id in keys and values. Defaults to the name."
    )
    aliases: tuple[Text, ...] = Field(
        default=(), max_length=limits.ALIASES - 1, description="Further ids of the same person."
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


class ApplicationSpec(EntitySpec):
    """What a DataController and a DataProcessor have in common."""

    purposes: tuple[Purpose, ...] = Field(default=(), description="The purposes that it may declare.")
    contact: Text | None = Field(
        default=None, description="Its name and address, for the record of processing."
    )
    on_deny: Literal["Error", "Miss"] = Field(
        default="Error", description="Miss makes a denied read look like a missing key, which suits a cache."
    )
    declares: Literal["All", "Matching"] = Field(
        default="All",
        description="What it declares if it names no purpose: all of its own, or those that the record's "
        "DataPolicy lists.",
    )
    connection_secret: Name | None = Field(
        default=None,
        description="In place of a credential: a Secret that the operator makes, with a new token and all "
        "else that a client needs to connect.",
    )
    token_generation: StrictInt = Field(
        default=1, ge=1, description="Raise it to rotate the token in the connectionSecret."
    )
    token_overlap: Duration = Field(
        default="1d", description="How long the old token still counts after such a rotation."
    )

    @property
    def secret_ref(self) -> SecretRef | None:
        return SecretRef(name=self.connection_secret) if self.connection_secret else super().secret_ref

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        if self.connection_secret and self.credential:
            raise ValueError("connectionSecret makes a token, so leave credential out")
        if self.token_generation != 1 and not self.connection_secret:
            raise ValueError("tokenGeneration rotates only the token of a connectionSecret")
        if (self.connection_secret or "").endswith(("-keys", "-engine", "-identity")):
            raise ValueError(
                "connectionSecret may not end in -keys, -engine or -identity, as the operator's do"
            )
        return self


class ProcessorSpec(ApplicationSpec):
    notify: StrictBool = Field(
        default=False,
        description="Art. 19: it gets a notice when someone whose data it has read is erased or restricted, "
        "or refuses it or one of its purposes.",
    )
    collects_consent: tuple[Purpose, ...] = Field(
        default=(), description="The purposes that it may grant, withdraw and object to for any owner."
    )


class ControllerSpec(ApplicationSpec):
    act_for_owners: StrictBool = Field(
        default=False, description="Lets it act for an owner, with that owner's rights."
    )


class RegulatorSpec(EntitySpec):
    pass


class OfficerSpec(RegulatorSpec):
    pass


class BackupSpec(MemberSpec):
    to: Location | None = Field(default=None, description="Where it goes. Omitted, to the store's backup.to.")


class ErasureSpec(MemberSpec):
    owner: Text = Field(description="The id of the owner whose records are erased.")
    block_for: Duration | None = Field(
        default=None, description="How long new data of that person is refused. Omitted, the store's applies."
    )
    search: StrictBool = Field(
        default=False,
        description="Search the whole store first, so that the receipt says if mentions remain.",
    )
    reference: Reference | None = Field(
        default=None, description="A ticket's number, which the receipt and the log repeat."
    )
