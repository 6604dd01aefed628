"""The JSON that the enforcer returns. Times are RFC 3339 in UTC."""

from typing import Any, Literal, NotRequired, TypedDict


class HoldResult(TypedDict):
    """`erased` says that the data has outlasted an erasure, and serves these purposes alone."""

    reason: str
    purposes: list[str]
    erased: bool


class MetadataResult(TypedDict):
    owner: str | None
    attributed: bool
    purposes: list[str]
    withdrawn: list[str]
    objections: list[str]
    share: list[str]
    origin: str | None
    expires: str | None
    restricted: bool
    monitor: bool
    encryption: bool
    policy: str | None
    legalBasis: str | None
    held: HoldResult | None
    reattributed: NotRequired[bool]
    coOwners: NotRequired[list[str]]
    shared: NotRequired[bool]
    type: NotRequired[str]


class ConsentResult(TypedDict):
    """`purposes` and `share` are None while the DataPolicy's apply."""

    owner: str
    purposes: list[str] | None
    granted: list[str]
    withdrawn: list[str]
    objections: list[str]
    share: list[str] | None
    shared: list[str]
    unshared: list[str]
    retention: str | None
    restricted: bool
    blockedUntil: str | None
    expires: NotRequired[dict[str, str]]
    reference: NotRequired[str]
    warnings: NotRequired[list[str]]


class AliasesResult(TypedDict):
    """An id that no data spells any longer is `#` and its pseudonym."""

    owner: str
    aliases: list[str]


class DecisionResult(TypedDict):
    allowed: bool
    decision: Literal["allow", "deny"]
    wouldDeny: bool
    reason: str | None
    message: str
    rule: str | None


class Explanation(DecisionResult):
    """The decision on a read, with the others under `write` and `delete`."""

    entity: str
    purposes: list[str]
    exists: bool
    write: DecisionResult
    delete: DecisionResult
    metadata: MetadataResult
    sources: dict[str, str]


class LogEntryResult(TypedDict):
    position: int
    time: str
    entity: str | None
    role: str
    actingFor: str | None
    operation: str
    key: str | None
    db: int
    owner: str | None
    purposes: list[str]
    allowed: bool
    wouldDeny: bool
    reason: str | None
    read: bool
    policy: str | None
    digest: str | None
    details: dict[str, Any] | None
    person: str | None


class _ExportedRow(TypedDict):
    key: str
    keyEncoding: NotRequired[Literal["base64"]]
    db: int
    type: str
    value: Any
    valueEncoding: NotRequired[Literal["base64"]]
    error: NotRequired[str]
    decoded: NotRequired[Any]
    withheld: NotRequired[Literal["reattributed", "secret", "too_complex"]]
    metadata: MetadataResult


class RecordResult(_ExportedRow):
    leftOut: NotRequired[int]


class ItemResult(_ExportedRow):
    """`name` is a hash's field, and `id` is that of a stream's entry.

    `value` is the field's value, a member, an element, or the names and values of the entry's fields.
    """

    id: NotRequired[str]
    name: NotRequired[str | None]
    nameEncoding: NotRequired[Literal["base64"]]
    score: NotRequired[float | str | None]


class Recipient(TypedDict):
    entity: str
    role: str
    purposes: list[str]
    reads: int
    first: str
    last: str
    keys: list[str]


# A period in which reads may be missing from the log. None is an open end.
Unlogged = TypedDict("Unlogged", {"from": str | None, "until": str | None, "reason": str})


Caveat = Literal[
    "nothing_found",
    "similar_id",
    "linked_ids",
    "unattributed",
    "damaged",
    "interrupted",
    "mentions_remain",
    "not_all_readable",
    "weak_terms",
    "backups_behind",
    "notices_pending",
    "notices_unnamed",
]


class SearchCounts(TypedDict):
    """Each is a number of keys."""

    searched: int
    unreadable: int
    found: int


class SearchFinding(TypedDict):
    """`otherPerson` says that the term stands in another person's record or item."""

    policy: str | None
    key: str
    keyEncoding: NotRequired[Literal["base64"]]
    db: int
    term: str
    otherPerson: bool


class FoundUnderPolicy(TypedDict):
    policy: str | None
    found: int


class SearchResult(SearchCounts):
    """`findings` has some keys of each DataPolicy, and `byPolicy` counts them all."""

    owner: str
    caveats: list[Caveat]
    byPolicy: list[FoundUnderPolicy]
    findings: list[SearchFinding]


class Export(TypedDict):
    format: int
    store: str
    owner: str
    time: str
    caveats: list[Caveat]
    reference: NotRequired[str]
    search: SearchCounts | None
    records: list[RecordResult]
    items: list[ItemResult]
    aliases: list[str]
    consent: ConsentResult
    recipients: list[Recipient]
    logFaults: list[str]
    loggingOff: list[Unlogged]
    contacts: dict[str, str | None]
    dataCategories: list[str]
    transfers: list[dict[str, str | None]]


class Spared(TypedDict):
    """What one DataPolicy's hold kept from an erasure."""

    policy: str
    reason: str
    records: int
    items: int
    until: str | None


class Receipt(TypedDict):
    """One from an earlier release lacks some of the fields that are not required."""

    format: int
    id: str
    store: str
    time: str
    erased: int
    erasedItems: NotRequired[int]
    held: NotRequired[list[Spared]]
    keptForOthers: NotRequired[int]
    caveats: NotRequired[list[Caveat]]
    search: NotRequired[SearchCounts | None]
    aliases: NotRequired[int]
    blockedUntil: NotRequired[str | None]
    reference: NotRequired[str]
    request: NotRequired[str]
    recipients: NotRequired[list[str]]
    ownerPseudonym: str
    ownerSha256: str
    signature: str


class NoticeResult(TypedDict):
    """`owner` is the id that this processor read. `held` are its purposes that a legal hold still allows."""

    id: str
    kind: Literal["erasure", "restriction", "restriction_lifted", "objection", "withdrawal", "unshared"]
    owner: str
    ownerEncoding: NotRequired[Literal["base64"]]
    purposes: list[str]
    held: list[str]
    time: str
    reference: str | None


class OpenNotices(TypedDict):
    """`more` says that further notices come once these are confirmed."""

    notices: list[NoticeResult]
    more: bool


# The public names.
Notice = NoticeResult
Aliases = AliasesResult
Consent = ConsentResult
Decision = DecisionResult
Item = ItemResult
LogEntry = LogEntryResult
Metadata = MetadataResult
Record = RecordResult
