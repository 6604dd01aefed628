"""Keeps a store's pods, Services and the rest as its spec says."""

from __future__ import annotations

from gdpruler.resources.fields import parse_quantity
from gdpruler.resources.store import StoreSpec
from gdpruler_operator import kinds
from gdpruler_operator.api import ApiError
from gdpruler_operator.children import Children
from gdpruler_operator.context import Context
from gdpruler_operator.kinds import Body, Stalled, StoreId
from gdpruler_operator.specs import network, pods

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
        self._children = Children(store, context.api, context.inventory)
        self._sized_for: object = None

    @property
    def pods(self) -> dict[str, Body]:
        return self._context.inventory.all(self._store, kinds.POD)

    @property
    def stateful_set(self) -> Body | None:
        return self._context.inventory.get(self._store, kinds.STATEFUL_SET, self._store.name)

    def is_current(self, pod: Body) -> bool:
        """Whether it was made from the StatefulSet's newest template."""
        revision = self._revision()
        return revision is not None and pod["metadata"]["labels"].get(REVISION) == revision

    async def reconcile(self, parent: Body, spec: StoreSpec, ca: str) -> None:
        store, context = self._store, self._context
        wanted = [
            store.child(kinds.SERVICE_ACCOUNT, store.service_account, automountServiceAccountToken=False),
            store.child(kinds.CONFIG_MAP, store.ca_map, data={"ca.crt": ca}),
            network.service(store, spec),
            network.headless_service(store, spec),
        ]
        if spec.network_policy.enabled:
            wanted.append(network.network_policy(store, spec))
        else:
            await self._children.remove(kinds.NETWORK_POLICY, store.name)
        wanted.append(pods.stateful_set(store, spec, context.config, context.operator_key))
        for child in wanted:
            if await self._children.ensure(child, parent):
                note = (
                    f"the {child['kind']} {child['metadata']['name']} was changed or deleted, and is restored"
                )
                context.events.emit(parent, "Repaired", note)
        await self._grow_volumes(spec)

    async def replace_stuck_pods(self, token_refused: set[str]) -> None:
        """A StatefulSet waits for ever on a pod that never became ready, even once its spec is mended."""
        account = self._context.inventory.get(self._store, kinds.SERVICE_ACCOUNT, self._store.service_account)
        for name, pod in list(self.pods.items()):
            if self._revision() is None or "deletionTimestamp" in pod["metadata"]:
                continue
            # Its token names a service account that has since been deleted and restored.
            orphan = (
                account and account["metadata"]["creationTimestamp"] > pod["metadata"]["creationTimestamp"]
            )
            if (orphan and name in token_refused) or not (self.is_current(pod) or pod_is_ready(pod)):
                await self._context.api.delete(kinds.POD, pod)

    def _revision(self) -> str | None:
        live = self.stateful_set
        if live is None or live.get("status", {}).get("observedGeneration") != live["metadata"]["generation"]:
            return None
        return str(live["status"].get("updateRevision"))

    async def _grow_volumes(self, spec: StoreSpec) -> None:
        store, api = self._store, self._context.api
        sizes = {name: volume.size for name, volume in pods.volumes_of(spec).items()}
        bound = {name for name, pod in self.pods.items() if pod.get("status", {}).get("phase") == "Running"}
        if self._sized_for == (sizes, bound):
            return
        claims, _ = await api.list(kinds.CLAIM, store.namespace, f"{kinds.STORE_LABEL}={store.name}")
        for claim in claims:
            name = claim["metadata"]["name"]
            volume, _, pod = name.partition("-")
            if pod not in bound or volume not in sizes:
                continue
            if _bytes(claim["spec"]["resources"]["requests"]["storage"]) < parse_quantity(sizes[volume]):
                patch = {"spec": {"resources": {"requests": {"storage": sizes[volume]}}}}
                try:
                    await api.patch(kinds.CLAIM, store.namespace, name, patch)
                except ApiError as error:
                    if error.lasting:
                        raise Stalled("VolumeNotResized", f"the claim {name} cannot grow: {error}") from None
                    raise
        self._sized_for = sizes, bound


def _bytes(quantity: str) -> float:
    # Kubernetes writes a size that is no whole number of bytes, such as 1.1Gi, in thousandths.
    return int(quantity[:-1]) / 1000 if quantity.endswith("m") else parse_quantity(quantity)
