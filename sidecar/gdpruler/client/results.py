"""The JSON that the enforcer returns. Times are RFC 3339 in UTC."""

from typing import Any, Literal, NotRequired, TypedDict


class MetadataResult(TypedDict):
    owner: str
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


class DecisionResult(TypedDict):
    allowed: bool
    decision: Literal["allow", "deny"]
    wouldDeny: bool
    reason: str | None
    message: str
    rule: str | None


class Explanation(DecisionResult):
    """The decision on a read, with that on a write under `write`."""

    entity: str
    purposes: list[str]
    exists: bool
    write: DecisionResult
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


class RecordResult(TypedDict):
    key: str
    keyEncoding: NotRequired[Literal["base64"]]
    db: int
    type: str
    value: Any
    valueEncoding: NotRequired[Literal["base64"]]
    error: NotRequired[str]
    metadata: MetadataResult


class Recipient(TypedDict):
    entity: str
    role: str
    purposes: list[str]
    reads: int
    first: str
    last: str
    keys: list[str]


class Export(TypedDict):
    format: int
    store: str
    owner: str
    time: str
    records: list[RecordResult]
    consent: ConsentResult
    recipients: list[Recipient]
    logFaults: list[str]


class Receipt(TypedDict):
    format: int
    id: str
    store: str
    time: str
    erased: int
    ownerPseudonym: str
    ownerSha256: str
    signature: str


# The public names.
Consent = ConsentResult
Decision = DecisionResult
LogEntry = LogEntryResult
Metadata = MetadataResult
Record = RecordResult
