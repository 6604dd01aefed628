"""A store's pods and volume claims as last seen, and what follows from them. No I/O."""

from collections.abc import Collection, Iterator

from gdpruler.resources.fields import parse_quantity
from gdpruler.resources.store import StoreSpec
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import Body, StoreId
from gdpruler_operator.workload.pods import pod_count, volumes_of

REVISION = "controller-revision-hash"


def pod_is_ready(pod: Body | None) -> bool:
    if pod is None:
        return False
    conditions = pod.get("status", {}).get("conditions", [])
    ready = any(condition["type"] == "Ready" and condition["status"] == "True" for condition in conditions)
    return ready and "deletionTimestamp" not in pod["metadata"]


class ObservedWorkload:
    def __init__(self, store: StoreId, cache: ObjectCache) -> None:
        self._store = store
        self._cache = cache

    @property
    def pods(self) -> dict[str, Body]:
        return self._cache.all(self._store, kinds.POD)

    @property
    def stateful_set(self) -> Body | None:
        return self._cache.get(self._store, kinds.STATEFUL_SET, self._store.name)

    @property
    def is_new(self) -> bool:
        """Whether it has neither volumes nor a StatefulSet, but for those that are being deleted."""
        left = [claim for _, _, claim in self._claims()] + ([self.stateful_set] if self.stateful_set else [])
        return all("deletionTimestamp" in each["metadata"] for each in left)

    def is_current(self, pod: Body) -> bool:
        """Whether it was made from the StatefulSet's newest template."""
        revision = self._revision()
        return revision is not None and pod["metadata"]["labels"].get(REVISION) == revision

    def is_outdated(self, pod: Body) -> bool:
        is_terminating = "deletionTimestamp" in pod["metadata"]
        return self._revision() is not None and not self.is_current(pod) and not is_terminating

    def is_removed(self, pod: str) -> bool:
        """Whether the store has shrunk past it, and nothing of it is left."""
        ordinal, live = int(pod.rpartition("-")[2]), self.stateful_set
        is_beyond = live is not None and ordinal >= max(1, live["spec"]["replicas"])
        return is_beyond and pod not in self.pods and all(each != ordinal for _, each, _ in self._claims())

    def stuck_pods(self, token_refused: Collection[str], spared: Collection[str]) -> Iterator[Body]:
        """A StatefulSet waits for ever on a pod that never became ready, even once its spec is mended."""
        account = self._cache.get(self._store, kinds.SERVICE_ACCOUNT, self._store.service_account)
        account_since = account["metadata"]["creationTimestamp"] if account else ""
        for name, pod in list(self.pods.items()):
            # Its token names a service account that has since been deleted and restored.
            is_orphan = name in token_refused and account_since > pod["metadata"]["creationTimestamp"]
            is_stuck = self.is_outdated(pod) and not pod_is_ready(pod) and name not in spared
            if (is_orphan or is_stuck) and "deletionTimestamp" not in pod["metadata"]:
                yield pod

    def pods_to_run(self, spec: StoreSpec) -> int:
        """More than the spec says until the pods that must leave are drained, also in a store made again."""
        held, terminating = 1, 0
        for _, ordinal, claim in self._claims():
            if "deletionTimestamp" in claim["metadata"]:
                terminating = max(terminating, ordinal + 1)
            elif _is_bound(claim):
                held = max(held, ordinal + 1)
        # A claim cannot go while its pod runs, so a store that shrinks and grows again must first shrink.
        return held if terminating > held else max(held, pod_count(spec))

    def live_claims(self) -> list[Body]:
        """Return the claims that are not being deleted."""
        return [claim for _, _, claim in self._claims() if "deletionTimestamp" not in claim["metadata"]]

    def claims_of(self, pods: Collection[str]) -> list[Body]:
        return [claim for _, ordinal, claim in self._claims() if self._store.pod(ordinal) in pods]

    def data_claims(self) -> dict[str, str]:
        """Return the uid of each pod's data claim, unless that is being deleted."""
        return {
            self._store.pod(ordinal): claim["metadata"]["uid"]
            for volume, ordinal, claim in self._claims()
            if volume == "data" and "deletionTimestamp" not in claim["metadata"]
        }

    def claims_without_class(self, pod: str) -> list[str]:
        """Those that wait in a cluster with no default StorageClass."""
        return [
            claim["metadata"]["name"]
            for claim in self.claims_of([pod])
            if not _is_bound(claim) and "storageClassName" not in claim["spec"]
        ]

    def claims_to_expand(self, spec: StoreSpec) -> Iterator[tuple[str, str]]:
        """Each one's name, and the size that it should have."""
        wanted = volumes_of(spec)
        for volume, _, claim in list(self._claims()):
            size = claim["spec"]["resources"]["requests"]["storage"]
            if volume in wanted and _is_bound(claim) and _bytes(size) < parse_quantity(wanted[volume].size):
                yield claim["metadata"]["name"], wanted[volume].size

    def claims_too_large(self, spec: StoreSpec) -> Iterator[tuple[str, str]]:
        """Yield the name and size of each data claim that is larger than `storage.size`."""
        for volume, _, claim in self._claims():
            size = claim["spec"]["resources"]["requests"]["storage"]
            # Kubernetes rounds a size up, where the spec's is rounded down.
            if volume == "data" and _bytes(size) > parse_quantity(spec.storage.size) + 1:
                yield claim["metadata"]["name"], size

    def containers_without_memory_limit(self) -> list[str]:
        template = self.stateful_set["spec"]["template"]["spec"] if self.stateful_set else {}
        containers = [*template.get("containers", []), *template.get("initContainers", [])]
        return [
            each["name"]
            for each in containers
            if each["name"] in ("enforcer", "redis")
            and "memory" not in each.get("resources", {}).get("limits", {})
        ]

    def _claims(self) -> Iterator[tuple[str, int, Body]]:
        """They are also the record of which pods may hold data."""
        for name, claim in self._cache.all(self._store, kinds.CLAIM).items():
            volume, _, ordinal = name.rpartition(f"-{self._store.name}-")
            if ordinal.isdecimal():
                yield volume, int(ordinal), claim

    def _revision(self) -> str | None:
        live = self.stateful_set
        if live is None or live.get("status", {}).get("observedGeneration") != live["metadata"]["generation"]:
            return None
        return str(live["status"].get("updateRevision"))


def _is_bound(claim: Body) -> bool:
    return bool(claim.get("status", {}).get("phase") == "Bound")


def _bytes(quantity: str) -> float:
    # Kubernetes writes a size that is no whole number of bytes, such as 1.1Gi, in thousandths.
    return int(quantity[:-1]) / 1000 if quantity.endswith("m") else parse_quantity(quantity)
