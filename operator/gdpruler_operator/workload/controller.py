"""Keeps a store's pods, Services and the rest as its spec says."""

from __future__ import annotations

from collections.abc import Collection

from gdpruler.resources.store import StoreSpec
from gdpruler_operator.context import Context
from gdpruler_operator.keys.custody import StoreKeys
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, StoreId
from gdpruler_operator.workload import engines, network, pods
from gdpruler_operator.workload.children import Children
from gdpruler_operator.workload.containers import PodInputs
from gdpruler_operator.workload.volumes import Volumes

REVISION = "controller-revision-hash"


def pod_is_ready(pod: Body | None) -> bool:
    if pod is None:
        return False
    conditions = pod.get("status", {}).get("conditions", [])
    ready = any(condition["type"] == "Ready" and condition["status"] == "True" for condition in conditions)
    return ready and "deletionTimestamp" not in pod["metadata"]


class Workload:
    def __init__(self, store: StoreId, context: Context) -> None:
        self._store = store
        self._context = context
        self._children = Children(store, context.api, context.cache)
        self.volumes = Volumes(store, context)

    @property
    def pods(self) -> dict[str, Body]:
        return self._context.cache.all(self._store, kinds.POD)

    @property
    def stateful_set(self) -> Body | None:
        return self._context.cache.get(self._store, kinds.STATEFUL_SET, self._store.name)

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
        return is_beyond and pod not in self.pods and ordinal not in self.volumes.ordinals()

    async def reconcile(self, parent: Body, spec: StoreSpec, keys: StoreKeys, count: int) -> None:
        store, context = self._store, self._context
        wanted = [
            store.child(kinds.SERVICE_ACCOUNT, store.service_account, automountServiceAccountToken=False),
            store.child(kinds.CONFIG_MAP, store.ca_map, data={"ca.crt": keys.authority.certificate}),
            network.service(store, spec, clustered=keys.clustered),
            network.headless_service(store, spec),
        ]
        if spec.network_policy.enabled:
            wanted.append(network.network_policy(store, spec, clustered=keys.clustered))
        else:
            await self._children.remove(kinds.NETWORK_POLICY, store.name)
        if keys.clustered:
            await self._children.ensure_secret(engines.engine_secret(store, keys.keyring), parent)
            wanted.append(pods.disruption_budget(store))
        inputs = PodInputs(store, spec, context.config, context.operator_key, keys.clustered)
        wanted.append(pods.stateful_set(inputs, count))
        for child in wanted:
            if await self._children.ensure(child, parent):
                what = f"the {child['kind']} {child['metadata']['name']}"
                context.events.emit(parent, "Repaired", f"{what} was changed or deleted, and is restored")
        await self.volumes.grow(spec)

    async def replace_stuck_pods(self, token_refused: Collection[str], spared: Collection[str]) -> None:
        """A StatefulSet waits for ever on a pod that never became ready, even once its spec is mended."""
        account = self._context.cache.get(self._store, kinds.SERVICE_ACCOUNT, self._store.service_account)
        account_since = account["metadata"]["creationTimestamp"] if account else ""
        for name, pod in list(self.pods.items()):
            # Its token names a service account that has since been deleted and restored.
            is_orphan = name in token_refused and account_since > pod["metadata"]["creationTimestamp"]
            is_stuck = self.is_outdated(pod) and not pod_is_ready(pod) and name not in spared
            if (is_orphan or is_stuck) and "deletionTimestamp" not in pod["metadata"]:
                await self._context.api.delete(kinds.POD, pod)

    def _revision(self) -> str | None:
        live = self.stateful_set
        if live is None or live.get("status", {}).get("observedGeneration") != live["metadata"]["generation"]:
            return None
        return str(live["status"].get("updateRevision"))
