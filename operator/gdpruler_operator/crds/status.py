"""The status of each kind, and what `kubectl get` shows of it."""

from typing import Any

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, ResourceKind


def _field(kind: str, description: str, **rest: Any) -> Body:
    return {"description": description, "type": kind, **rest}


def _open(description: str) -> Body:
    return _field("object", description, **{"x-kubernetes-preserve-unknown-fields": True})


def _list(description: str, required: list[str], **properties: Body) -> Body:
    return _field(
        "array", description, items={"type": "object", "required": required, "properties": properties}
    )


COMMON = {
    # Flux takes an object without this field for finished.
    "observedGeneration": _field(
        "integer",
        "The generation of the resource that this status describes. "
        "It is -1 until the operator has seen the resource.",
        default=-1,
    ),
    "conditions": _list(
        "The resource's state. `Ready` means that it is in force, `Reconciling` that a change is on its way, "
        "and `Stalled` that someone has to act.",
        ["type", "status"],
        type=_field("string", "The condition's name."),
        status=_field("string", "Whether the condition holds.", enum=["True", "False", "Unknown"]),
        reason=_field("string", "The cause, as one word for programs to compare."),
        message=_field("string", "The cause, as a sentence for people to read."),
        observedGeneration=_field("integer", "The generation that the condition describes."),
        lastTransitionTime=_field("string", "When the condition's status last changed.", format="date-time"),
    )
    | {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    "accepted": _open(
        "The last valid version of the resource, as `generation` and `spec`. "
        "That version stays in force while a later one is invalid."
    ),
}
ENTITY = {
    "certificate": _field(
        "string",
        "A TLS client certificate in PEM, which the store's CA has issued. "
        "It is there only if the entity has a `credential.publicKey`.",
    )
}
OWN: dict[ResourceKind, Body] = {
    kinds.STORE: {
        "endpoint": _field("string", "The URL for Redis clients, without a user or a token."),
        "protection": _field(
            "string",
            "The weakest protection that any enforcer has proved: "
            "`simulated`, `confidential-node` or `confidential-pod`.",
        ),
        "serving": _field("string", "How many enforcers serve, out of how many should, such as `5/6`."),
        "policyDigest": _field("string", "A hash of the manifests that every enforcer has confirmed."),
        "auditKey": _field("string", "The public key that verifies the audit log and erasure receipts."),
        "keys": _open(
            "The state of the keys: their `custody`, the current `generation`, and in `held` all generations "
            "that still exist. Under Owner custody, `sealed` is true while the operator lacks the keys."
        ),
        "lastBackup": _open(
            "The newest scheduled backup. It has a `name`, and the same fields as the status of a Backup."
        ),
        "restoredFrom": _field("string", "The name of the backup that the store was restored from."),
        "primaries": _field(
            "array", "In a sharded store, the pods that are their shard's primary.", items={"type": "string"}
        ),
        "enforcers": _list(
            "The enforcers whose evidence the operator has accepted.",
            ["name"],
            name=_field("string", "The name of the enforcer's pod."),
            ready=_field("boolean", "Whether the enforcer serves requests."),
            tee=_field("string", "The kind of hardware that the enforcer's evidence comes from."),
            measurement=_field("string", "The launch measurement in the enforcer's evidence."),
        ),
        "refusals": _list(
            "The last five requests for the store's keys that the operator has refused.",
            ["reason"],
            pod=_field("string", "The pod that asked, if its token was valid."),
            reason=_field("string", "The name of the check that failed."),
            message=_field("string", "What the check expected, and what it found."),
            time=_field("string", "When this refusal first happened.", format="date-time"),
        ),
    },
    kinds.POLICY: {},
    kinds.BACKUP: {
        "time": _field("string", "When the backup was finished."),
        "records": _field("integer", "How many records the backup has."),
        "bytes": _field(
            "integer", "The backup's size, without the copy of the ledger that all backups share."
        ),
        "shards": _field("integer", "How many shards the store had."),
        "generations": _field(
            "array", "The key generations that are needed to restore the backup.", items={"type": "integer"}
        ),
        "location": _field("string", "The URL of the bucket and the folder that hold the backup."),
    },
    kinds.ERASURE: {
        "erased": _field("integer", "How many records were erased."),
        "erasedItems": _field(
            "integer", "How many of the person's items were erased from collections that are not theirs."
        ),
        "held": _list(
            "The data that the erasure spared because of a legal hold, for each DataPolicy.",
            ["policy"],
            policy=_field("string", "The name of the DataPolicy that has the hold."),
            reason=_field("string", "The reason that the hold gives."),
            records=_field("integer", "How many of the person's records the hold keeps."),
            items=_field("integer", "How many of the person's items the hold keeps."),
            until=_field("string", "When the last of the held data will be deleted.", nullable=True),
        ),
        "keptForOthers": _field(
            "integer", "How many records name the person as a co-owner, and are kept for other people."
        ),
        "search": _field(
            "object",
            "What the search found, if the spec has `search: true`.",
            nullable=True,
            properties={
                "searched": _field("integer", "How many keys were searched."),
                "unreadable": _field(
                    "integer", "How many keys could not be decoded, and were searched only as bytes."
                ),
                "found": _field("integer", "How many keys still mention the person."),
            },
        ),
        "caveats": _field(
            "array",
            "The reasons why some of the person's data may remain, such as `unattributed`.",
            items={"type": "string"},
        ),
        "receipt": _open("The signed receipt, from which the fields above are copied."),
    },
}


def status_schema(kind: ResourceKind) -> Body:
    properties = {**COMMON, **OWN.get(kind, ENTITY)}
    return _field(
        "object", "Written by the operator.", default={"observedGeneration": -1}, properties=properties
    )


def _column(name: str, path: str, kind: str = "string", *, wide: bool = False) -> Body:
    return {"name": name, "type": kind, "jsonPath": path, **({"priority": 1} if wide else {})}


def _condition(name: str) -> str:
    return f'.status.conditions[?(@.type=="{name}")]'


def _columns(*own: Body, after_ready: tuple[Body, ...] = ()) -> list[Body]:
    ready = _condition("Ready")
    return [
        *own,
        _column("Ready", f"{ready}.status"),
        _column("Reason", f"{ready}.reason"),
        *after_ready,
        _column("Message", f"{ready}.message", wide=True),
        _column("Age", ".metadata.creationTimestamp", "date"),
    ]


_STORE, _PURPOSES = _column("Store", ".spec.store"), _column("Purposes", ".spec.purposes")
COLUMNS = {
    kinds.STORE: _columns(
        _column("Engine", ".spec.engine"),
        _column("Serving", ".status.serving"),
        _column("Protection", ".status.protection"),
        _column("Endpoint", ".status.endpoint", wide=True),
        after_ready=(
            _column("Degraded", f"{_condition('Degraded')}.status"),
            _column("Warning", f"{_condition('Degraded')}.reason", wide=True),
            _column("Keys-Saved", f"{_condition('KeysSaved')}.status", wide=True),
        ),
    ),
    kinds.POLICY: _columns(_STORE, _column("Keys", ".spec.keys"), _column("Mode", ".spec.mode")),
    kinds.OWNER: _columns(_STORE, _column("Objections", ".spec.objections", wide=True)),
    kinds.PROCESSOR: _columns(_STORE, _PURPOSES),
    kinds.CONTROLLER: _columns(_STORE, _PURPOSES),
    kinds.REGULATOR: _columns(_STORE),
    kinds.OFFICER: _columns(_STORE),
    kinds.BACKUP: _columns(
        _STORE,
        _column("Records", ".status.records", "integer"),
        _column("Location", ".status.location", wide=True),
    ),
    kinds.ERASURE: _columns(
        _STORE,
        _column("Erased", ".status.erased", "integer"),
        _column("Items", ".status.erasedItems", "integer"),
        _column("Caveats", ".status.caveats"),
    ),
}
