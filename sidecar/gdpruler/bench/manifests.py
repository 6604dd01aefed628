"""The resources of a store under test."""

from typing import Any

Manifest = dict[str, Any]

CONTROLLER = "app"
PROCESSOR = "processor0"
REGULATOR = "regulator"
PURPOSES = [f"purpose{number}" for number in range(40)]
PROCESSORS = [f"processor{number}" for number in range(10)]


def resource(kind: str, name: str, **spec: Any) -> Manifest:
    spec = spec if kind == "CompliantStore" else {"store": "bench", **spec}
    return {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def entity(kind: str, name: str, **spec: Any) -> Manifest:
    return resource(kind, name, credential={"secretRef": {"name": name, "key": "token"}}, **spec)


def policy(name: str, pattern: str, owner: str = "key", retention: str = "365d") -> Manifest:
    """It leaves logging and encryption to the owners, so both are on unless a DataOwner says otherwise."""
    spec = {"owner": {"from": owner}, "purposes": PURPOSES, "share": PROCESSORS, "retention": retention}
    return resource("DataPolicy", name, keys=[pattern], **spec)


def store(retention: str = "365d", **spec: Any) -> list[Manifest]:
    return [
        resource("CompliantStore", "bench", **spec),
        policy("records", "{owner}:*", retention=retention),
        policy("collections", "my*", "writer"),
        entity("DataController", CONTROLLER, purposes=PURPOSES, actForOwners=True),
        entity("Regulator", REGULATOR),
        *(entity("DataProcessor", name, purposes=PURPOSES) for name in PROCESSORS),
    ]
