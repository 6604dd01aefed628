"""What the operator knows of the cluster, grouped by store.

Watches keep it current, and fresh lists keep it honest: a deletion that a watch misses while it reconnects
would otherwise be a revoked grant that still works.
"""

import time
from collections import defaultdict
from collections.abc import Callable

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, ResourceKind, StoreId

# Longer than any list or write can be in flight.
TOMBSTONE_SECONDS = 300


def store_of(kind: ResourceKind, body: Body) -> StoreId:
    metadata = body["metadata"]
    if kind is kinds.STORE:
        name = metadata["name"]
    elif kind.group == kinds.GROUP:
        name = body.get("spec", {}).get("store", "")
    else:
        name = metadata.get("labels", {}).get(kinds.STORE_LABEL, "")
    return StoreId(metadata["namespace"], name)


def version(body: Body) -> int:
    return int(body["metadata"]["resourceVersion"])


class ObjectCache:
    def __init__(self, changed: Callable[[StoreId, ResourceKind, bool], None]) -> None:
        """`changed(store, kind, spec_changed)` is called for every change."""
        self._changed = changed
        self._stores: dict[StoreId, dict[ResourceKind, dict[str, Body]]] = {}
        self._store_by_name: dict[ResourceKind, dict[tuple[str, str], StoreId]] = defaultdict(dict)
        self._tombstones: dict[str, tuple[int, float]] = {}
        self._watched: dict[ResourceKind, int] = defaultdict(int)
        self._awaited: dict[ResourceKind, tuple[int, int]] = {}

    def stores(self) -> list[StoreId]:
        return list(self._stores)

    def all(self, store: StoreId, kind: ResourceKind) -> dict[str, Body]:
        return self._stores.get(store, {}).get(kind, {})

    def get(self, store: StoreId, kind: ResourceKind, name: str) -> Body | None:
        return self.all(store, kind).get(name)

    def put(self, kind: ResourceKind, body: Body) -> None:
        """Takes a body from any source, unless a newer one is known."""
        metadata = body["metadata"]
        if version(body) <= self._tombstones.get(metadata["uid"], (0, 0))[0]:
            return
        store, old = store_of(kind, body), self._known(kind, body)
        if old is not None and version(old) >= version(body):
            return
        if old is not None and store_of(kind, old) != store:
            self._drop(kind, old)
            old = None
        self._store_by_name[kind][metadata["namespace"], metadata["name"]] = store
        self._stores.setdefault(store, {}).setdefault(kind, {})[metadata["name"]] = body
        same = old is not None and all(
            old["metadata"].get(field) == metadata.get(field)
            for field in ("uid", "generation", "annotations", "deletionTimestamp")
        )
        self._changed(store, kind, not same)

    def watched(self, kind: ResourceKind, body: Body, *, deleted: bool) -> None:
        self._watched[kind] = max(self._watched[kind], version(body))
        if not deleted:
            self.put(kind, body)
            return
        self._tombstones[body["metadata"]["uid"]] = (version(body), time.monotonic())
        old = self._known(kind, body)
        if old is not None and version(old) <= version(body):
            self._drop(kind, old)

    def listed(self, kind: ResourceKind, bodies: list[Body], as_of: int) -> None:
        for body in bodies:
            self.put(kind, body)
        present = {body["metadata"]["uid"] for body in bodies}
        for (_, name), store in list(self._store_by_name[kind].items()):
            body = self._stores[store][kind][name]
            if body["metadata"]["uid"] not in present and version(body) <= as_of:
                self._tombstones[body["metadata"]["uid"]] = (as_of, time.monotonic())
                self._drop(kind, body)

        awaited, rounds = self._awaited.get(kind, (0, 0))
        if self._watched[kind] >= awaited:
            self._awaited[kind] = (max(map(version, bodies), default=0), 0)
        else:
            self._awaited[kind] = (min(awaited, max(map(version, bodies), default=0)), rounds + 1)
        oldest = time.monotonic() - TOMBSTONE_SECONDS
        self._tombstones = {uid: stone for uid, stone in self._tombstones.items() if stone[1] > oldest}

    def stale_watches(self) -> list[str]:
        """Kinds whose watch has not delivered, two lists later, what a list showed."""
        return [
            kind.plural
            for kind, (awaited, rounds) in self._awaited.items()
            if rounds >= 2 and self._watched[kind] < awaited
        ]

    def _known(self, kind: ResourceKind, body: Body) -> Body | None:
        name = body["metadata"]["name"]
        store = self._store_by_name[kind].get((body["metadata"]["namespace"], name))
        return None if store is None else self._stores[store][kind][name]

    def _drop(self, kind: ResourceKind, body: Body) -> None:
        name = body["metadata"]["name"]
        store = self._store_by_name[kind].pop((body["metadata"]["namespace"], name))
        del self._stores[store][kind][name]
        if not any(self._stores[store].values()):
            del self._stores[store]
        self._changed(store, kind, True)
