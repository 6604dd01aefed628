"""The JSON that the enforcer returns. Times are RFC 3339 in UTC."""

from typing import Any, Literal, NotRequired, TypedDict


class Metadata(TypedDict):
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


class Consent(TypedDict):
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


class Decision(TypedDict):
    allowed: bool
    decision: Literal["allow", "deny"]
    wouldDeny: bool
    reason: str | None
    message: str
    rule: str | None


class Explanation(Decision):
    """The decision on a read, with that on a write under `write`."""

    entity: str
    purposes: list[str]
    exists: bool
    write: Decision
    metadata: Metadata
    sources: dict[str, str]


class LogEntry(TypedDict):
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


class Record(TypedDict):
    key: str
    keyEncoding: NotRequired[Literal["base64"]]
    db: int
    type: str
    value: Any
    valueEncoding: NotRequired[Literal["base64"]]
    error: NotRequired[str]
    metadata: Metadata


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
    records: list[Record]
    consent: Consent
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
