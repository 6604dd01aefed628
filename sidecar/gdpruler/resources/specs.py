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
    store: Name = Field(
        description="The name of the CompliantStore that this resource belongs to. It cannot change."
    )


class ItemsSpec(Model):
    owner: ItemOwnerSource | None = Field(
        default=None,
        description="Where the id of an item's owner is found. An item that names nobody belongs to the "
        "key's owner.",
    )
    retention: Duration | None = Field(
        default=None,
        description="How long an item is kept after that item was last written. Give this, `owner`, or both.",
    )
    joint: StrictBool = Field(
        default=False,
        description="Makes each item belong to the key's owner too, who may then read, export and remove "
        "it. This suits an inbox or a list of followers.",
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
        min_length=1,
        description="The purposes for which the data may still be used after its owner is erased. Each must "
        "be among the DataPolicy's purposes, and must not need consent.",
    )
    reason: Text = Field(
        description="Why the data must be kept, such as `tax law`. Erasure receipts quote this text."
    )


class PolicySpec(MemberSpec):
    keys: tuple[Pattern, ...] = Field(
        min_length=1,
        max_length=256,
        description="The keys that this DataPolicy covers, as Redis globs. With `owner.from: key`, each "
        "glob has one `{owner}`, which marks the owner's id.",
    )
    owner: OwnerSource = Field(
        description="Where the id of a record's owner is found. The owner is the person whom the record is "
        "about."
    )
    co_owners: tuple[CoOwnerSource, ...] = Field(
        default=(),
        max_length=MOST_SOURCES,
        description="Where the ids of further people are found whom a record is about, such as a message's "
        "recipient. Every id that is found names a co-owner.",
    )
    purposes: tuple[Purpose, ...] = Field(
        description="The purposes for which these records may be used. An owner can narrow this list, and "
        "cannot add to it."
    )
    consent_required: tuple[Purpose, ...] = Field(
        default=(),
        description="The purposes that need the owner's consent. Such a purpose is allowed only while the "
        "owner's DataOwner lists it, or the owner has granted it.",
    )
    consent_lifetime: Duration | None = Field(
        default=None,
        description="How long a consent to a purpose in `consentRequired` lasts. After that the owner must "
        "grant it again. If omitted, consent does not expire.",
    )
    share: tuple[Name, ...] = Field(
        default=(),
        description="The DataProcessors that may read these records. An owner can narrow this list.",
    )
    writers: tuple[Name, ...] = Field(
        default=(), description="The DataProcessors that may write and delete these records."
    )
    retention: Duration | None = Field(
        default=None,
        description="How long a record is kept after its last write. If omitted or 0, the DataPolicy sets "
        "no limit.",
    )
    max_age: Duration | None = Field(
        default=None,
        description="How long a record is kept after it was first stored for its owner, however often it is "
        "rewritten. It also applies to each item that has an owner. It cannot be combined with `hold`.",
    )
    origin: Text | None = Field(
        default=None,
        description="Where the data comes from, such as a sign-up form. Exports and reports show it.",
    )
    legal_basis: Text | None = Field(
        default=None,
        description="The legal basis of the processing (Art. 6), such as `contract`. Exports and reports "
        "show it.",
    )
    data_subjects: tuple[Text, ...] = Field(
        default=(),
        description="The categories of people, such as customers. The record of processing (Art. 30) shows "
        "them.",
    )
    data_categories: tuple[Text, ...] = Field(
        default=(),
        description="The categories of personal data, such as contact details. The record of processing "
        "shows them.",
    )
    transfers: tuple[Transfer, ...] = Field(
        default=(),
        description="The transfers of this data to third countries. Reports and exports show them, and "
        "nothing enforces them.",
    )
    monitor: StrictBool | None = Field(
        default=None,
        description="If true, every access to these records is logged. Otherwise logging is on unless the "
        "owner, or a controller that acts for the owner, turns it off.",
    )
    encryption: StrictBool | None = Field(
        default=None,
        description="If true, the values of these records are encrypted. Otherwise encryption is on unless "
        "the owner, or a controller that acts for the owner, turns it off.",
    )
    mode: Literal["Enforce", "Audit"] = Field(
        default="Enforce",
        description="`Audit` is for trying out a policy. It allows a request that only this DataPolicy's "
        "`purposes` or `share` would deny, and logs it as would-deny. Owners' choices are still enforced.",
    )
    rules: tuple[Rule, ...] = Field(
        default=(), description="Further conditions that a request must meet, written in the rule language."
    )
    secret_keys: StrictBool = Field(
        default=False,
        description="Set this if the keys' names are secrets, as session ids are. Exports, the log, reports "
        "and the console then show a pseudonym in place of each name.",
    )
    secret_fields: tuple[Text, ...] | None = Field(
        default=None,
        max_length=256,
        description="Globs for the names of fields whose values are left out of a person's export. They add "
        'to a built-in list for passwords, tokens and second factors. `[]` turns that list off, and `["*"]` '
        "leaves out whole values.",
    )
    identifiers: tuple[Text, ...] = Field(
        default=(),
        max_length=256,
        description="Globs for the names of fields that identify a person, such as `email`. A search for a "
        "person also looks for the values that these fields have in that person's data.",
    )
    scores: Literal["Number", "Position"] = Field(
        default="Number",
        description="What the scores of sorted sets mean. Choose `Position` for geo sets, so that exports "
        "show coordinates.",
    )
    items: ItemsSpec | None = Field(
        default=None,
        description="Gives each item of a collection its own owner or its own retention. An item is a "
        "member, a hash field, a list element or a stream entry.",
    )
    hold: HoldSpec | None = Field(
        default=None,
        description="A legal duty to keep these records (Art. 17(3)). An erasure spares them until their "
        "`retention` ends, so a hold needs a retention.",
    )
    evictable: StrictBool = Field(
        default=False,
        description="Marks these records as a cache. When memory runs short, the store deletes the least "
        "recently used of them before it refuses a write. It cannot be combined with `hold`.",
    )


class EntitySpec(MemberSpec):
    credential: Credential | None = Field(
        default=None,
        description="How this entity proves who it is. Without a credential it cannot sign in, unless it "
        "has a `connectionSecret`, or is an owner who signs in through the store's `oidc`.",
    )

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
        default=None,
        description="The person's id, as it appears in keys and values. If omitted, it is the resource's "
        "name.",
    )
    aliases: tuple[Text, ...] = Field(
        default=(),
        max_length=limits.ALIASES - 1,
        description="Further ids of the same person, such as an email address. All the ids share the "
        "person's objections, and an export or an erasure by staff covers them all.",
    )
    purposes: tuple[Purpose, ...] | None = Field(
        default=None,
        description="The purposes that the owner allows, within those of each DataPolicy. Listing a purpose "
        "also consents to it. If omitted, the owner allows each DataPolicy's purposes that need no consent.",
    )
    objections: tuple[Purpose, ...] = Field(
        default=(), description="The purposes that the owner objects to (Art. 21)."
    )
    share: tuple[Name, ...] | None = Field(
        default=None,
        description="The DataProcessors that may read the owner's data, within each DataPolicy's `share`. "
        "If omitted, the DataPolicy's list applies.",
    )
    retention: Duration | None = Field(
        default=None,
        description="How long each of the owner's records is kept after its last write. If the DataPolicy's "
        "retention is shorter, that one applies.",
    )
    restricted: StrictBool = Field(
        default=False,
        description="Restricts processing (Art. 18). The data is kept, and applications' reads of it are "
        "denied. The owner can still read it, and exports still include it, also those that staff make.",
    )
    origin: Text | None = Field(
        default=None,
        description="Where the owner's data comes from. It takes the place of the DataPolicy's `origin`.",
    )
    monitor: StrictBool | None = Field(
        default=None,
        description="If false, allowed requests for the owner's data are not logged. A DataPolicy with "
        "`monitor: true` overrules this.",
    )
    encryption: StrictBool | None = Field(
        default=None,
        description="If false, the owner's values are stored unencrypted. A DataPolicy with `encryption: "
        "true` overrules this.",
    )


class ApplicationSpec(EntitySpec):
    """What a DataController and a DataProcessor have in common."""

    purposes: tuple[Purpose, ...] = Field(
        default=(),
        description="The purposes for which this application uses data. Each request declares all of them "
        "or some, and can declare no other.",
    )
    contact: Text | None = Field(
        default=None,
        description="The name and address of whoever runs this application. The record of processing shows "
        "them.",
    )
    on_deny: Literal["Error", "Miss"] = Field(
        default="Error",
        description="How a denied read is answered. `Error` gives a NOPERM error. `Miss` answers as if the "
        "key did not exist, which suits a cache.",
    )
    declares: Literal["All", "Matching"] = Field(
        default="All",
        description="Which purposes a request declares if it names none. `All` declares all of this "
        "application's purposes. `Matching` declares those of them that the record's DataPolicy lists.",
    )
    connection_secret: Name | None = Field(
        default=None,
        description="The name of a Secret for the operator to create, with a new token, the store's URL and "
        "its CA. Give this or `credential`, not both.",
    )
    token_generation: StrictInt = Field(
        default=1,
        ge=1,
        description="Raise this number to have the operator put a new token into the `connectionSecret`.",
    )
    token_overlap: Duration = Field(
        default="1d", description="How long the old token keeps working after `tokenGeneration` is raised."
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
        description="If true, the processor gets notices about people whose data it has read (Art. 19). It "
        "is told when such a person is erased or restricted, or refuses the processor or one of its "
        "purposes.",
    )
    collects_consent: tuple[Purpose, ...] = Field(
        default=(),
        description="Lets the processor record people's choices, as a consent banner does. For any owner, "
        "it may grant, withdraw and object to the purposes in this list.",
    )


class ControllerSpec(ApplicationSpec):
    act_for_owners: StrictBool = Field(
        default=False,
        description="Lets the controller act for any owner with `GDPR.AS`. It then has that owner's rights, "
        "such as granting consent.",
    )


class RegulatorSpec(EntitySpec):
    pass


class OfficerSpec(RegulatorSpec):
    pass


class BackupSpec(MemberSpec):
    to: Location | None = Field(
        default=None, description="Where the backup is stored. If omitted, the store's `backup.to` applies."
    )


class ErasureSpec(MemberSpec):
    owner: Text = Field(description="The id of the person to erase. It cannot change.")
    block_for: Duration | None = Field(
        default=None,
        description="How long the store refuses new data about the person after the erasure. If omitted, "
        "the store's `erasure.blockFor` applies.",
    )
    search: StrictBool = Field(
        default=False,
        description="If true, the whole store is searched for the person first. The receipt then says "
        "whether mentions remain that the erasure could not reach.",
    )
    reference: Reference | None = Field(
        default=None,
        description="A text such as a ticket's number. The receipt and the log repeat it, and no erasure "
        "removes it, so put no personal data into it.",
    )
