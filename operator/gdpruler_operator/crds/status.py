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
    "observedGeneration": _field("integer", "The generation that this status is about.", default=-1),
    "conditions": _list(
        "Ready: in force. Reconciling: on its way. Stalled: someone has to act.",
        ["type", "status"],
        type=_field("string", "The condition's name."),
        status=_field("string", "Whether it holds.", enum=["True", "False", "Unknown"]),
        reason=_field("string", "The cause, for programs."),
        message=_field("string", "The cause, for people."),
        observedGeneration=_field("integer", "The generation that it is about."),
        lastTransitionTime=_field("string", "When its status last changed.", format="date-time"),
    )
    | {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    "accepted": _open(
        "The last valid generation and its spec, which stay in force while a later one is invalid."
    ),
}
ENTITY = {"certificate": _field("string", "A TLS client certificate for the registered public key.")}
OWN: dict[ResourceKind, Body] = {
    kinds.STORE: {
        "endpoint": _field("string", "The URL for Redis clients."),
        "protection": _field(
            "string", "What the evidence shows: simulated, confidential-node or confidential-pod."
        ),
        "serving": _field("string", "Enforcers that serve, of those wanted."),
        "policyDigest": _field("string", "The digest of the policy that every enforcer has confirmed."),
        "auditKey": _field("string", "The public key that verifies checkpoints and receipts."),
        "keys": _open("The custody of the keys, the current generation, and those that still exist."),
        "lastBackup": _open("The newest backup that the schedule has made."),
        "restoredFrom": _field("string", "The backup that the store was restored from."),
        "primaries": _field("array", "On Redis Cluster, the pods that hold slots.", items={"type": "string"}),
        "enforcers": _list(
            "The enforcers that have attested.",
            ["name"],
            name=_field("string", "The pod."),
            ready=_field("boolean", "Whether it serves."),
            tee=_field("string", "The kind of its evidence."),
            measurement=_field("string", "The launch measurement in its evidence."),
        ),
        "refusals": _list(
            "The latest requests for keys that were refused.",
            ["reason"],
            pod=_field("string", "Who asked, if its token showed that."),
            reason=_field("string", "The check that failed."),
            message=_field("string", "What was expected, and what was found."),
            time=_field("string", "When it first happened.", format="date-time"),
        ),
    },
    kinds.POLICY: {},
    kinds.BACKUP: {
        "time": _field("string", "When it was finished."),
        "records": _field("integer", "How many records it has."),
        "bytes": _field("integer", "Its size, without the ledger that all backups share."),
        "shards": _field("integer", "How many shards the store had."),
        "generations": _field("array", "The key generations that it needs.", items={"type": "integer"}),
        "location": _field("string", "Where it is."),
    },
    kinds.ERASURE: {
        "erased": _field("integer", "How many records were erased."),
        "erasedItems": _field("integer", "How many items were erased from keys that are not that person's."),
        "held": _list(
            "What the erasure had to spare.",
            ["policy"],
            policy=_field("string", "The DataPolicy with the hold."),
            reason=_field("string", "The hold's reason."),
            records=_field("integer", "How many records it keeps."),
            items=_field("integer", "How many items it keeps."),
            until=_field("string", "When the last of them goes.", nullable=True),
        ),
        "keptForOthers": _field("integer", "How many records name that person, and stay for other people."),
        "search": _field(
            "object",
            "What the search found, if one was asked for.",
            nullable=True,
            properties={
                "searched": _field("integer", "How many keys were searched."),
                "unreadable": _field("integer", "How many of them could be searched only as bytes."),
                "found": _field("integer", "How many of them still mention that person."),
            },
        ),
        "caveats": _field(
            "array", "Why some of the person's data may have been missed.", items={"type": "string"}
        ),
        "receipt": _open("The signed receipt."),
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
