"""Which children a store should have. Makes them so, and writes nothing while they are."""

import copy
import json
from dataclasses import replace

from gdpruler.keyring import Keyring
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError, trimmed
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.events import EventRecorder
from gdpruler_operator.kube.kinds import Body, ResourceKind, Stalled, StoreId
from gdpruler_operator.workload import engines, identity, network, pods
from gdpruler_operator.workload.containers import PodInputs

RESTARTED_AT = "kubectl.kubernetes.io/restartedAt"
# The keys of the annotations that the spec has put on a child, to tell them from those that others add.
DECLARED_ANNOTATIONS = f"{kinds.GROUP}/declared-annotations"


def desired_children(inputs: PodInputs, ca_certificate: str, count: int) -> list[Body]:
    store, spec = inputs.store, inputs.spec
    children = [
        identity.service_account(store, spec.pod),
        store.child(kinds.CONFIG_MAP, store.ca_map, data={"ca.crt": ca_certificate}),
        network.service(store, spec, clustered=inputs.clustered),
        network.headless_service(store, spec),
    ]
    if spec.network_policy.enabled:
        children.append(network.network_policy(store, spec, clustered=inputs.clustered))
    if inputs.clustered:
        children.append(pods.disruption_budget(store))
    return [*children, pods.stateful_set(inputs, count)]


class Children:
    def __init__(self, store: StoreId, api: ApiClient, cache: ObjectCache, events: EventRecorder) -> None:
        self._store = store
        self._api = api
        self._cache = cache
        self._events = events
        # What was asked for, and what the server made of it. Comparing with the second, and not the first,
        # means that defaults and admission webhooks never look like drift.
        self._last_applied: dict[tuple[ResourceKind, str], tuple[str, str]] = {}

    async def apply(self, parent: Body, inputs: PodInputs, keyring: Keyring, ca: str, count: int) -> None:
        if not inputs.spec.network_policy.enabled:
            await self._remove(kinds.NETWORK_POLICY, self._store.name)
        if inputs.config.platform_assigns_users:
            live = self._cache.get(self._store, kinds.STATEFUL_SET, self._store.name)
            # The cache may lag, and a wrong answer would give a store's files another user.
            live = live or await self._api.get(kinds.STATEFUL_SET, self._store.namespace, self._store.name)
            inputs = replace(inputs, has_fixed_user=identity.has_fixed_user(live))
        if inputs.clustered:
            await self._ensure_secret(engines.engine_secret(self._store, keyring), parent)
        for child in desired_children(inputs, ca, count):
            if await self._ensure(child, parent):
                what = f"the {child['kind']} {child['metadata']['name']}"
                self._events.emit(parent, "Repaired", f"{what} was changed or deleted, and is restored")

    async def set_claim_owners(self, claims: list[Body], stores: list[Body]) -> None:
        """Make the claims go when one of `stores` is deleted. With no store, they stay."""
        # A claim can have only one controller, and a StatefulSet of 0.2.0 may still be that.
        owners = [{**store, "controller": False} for store in stores]
        for claim in claims:
            if kinds.store_owners(claim) != owners:
                metadata = kinds.owned_by(claim, owners)["metadata"]
                # The patch replaces the whole list, so it must fail if someone else has changed the claim.
                change = {field: metadata[field] for field in ("ownerReferences", "resourceVersion")}
                await self._patch_claim(metadata["name"], {"metadata": change})

    async def expand_claim(self, name: str, size: str) -> None:
        patch = {"spec": {"resources": {"requests": {"storage": size}}}}
        try:
            await self._patch_claim(name, patch)
        except ApiError as error:
            if error.permanent:
                raise Stalled("VolumeNotResized", f"the claim {name} cannot grow: {error}") from None
            raise

    async def _patch_claim(self, name: str, patch: Body) -> None:
        patched = await self._api.patch(kinds.CLAIM, self._store.namespace, name, patch)
        self._cache.put(kinds.CLAIM, trimmed(kinds.CLAIM, patched))

    async def _ensure(self, desired: Body, parent: Body) -> bool:
        """Returns whether a child that had been right was repaired."""
        kind, name = kinds.BY_NAME[desired["kind"]], desired["metadata"]["name"]
        desired["metadata"]["ownerReferences"] = [kinds.owner_reference(parent)]
        if declared := desired["metadata"].get("annotations"):
            desired["metadata"]["annotations"] = {
                **declared,
                DECLARED_ANNOTATIONS: ",".join(sorted(declared)),
            }
        wanted = json.dumps(desired, sort_keys=True)
        live = self._cache.get(self._store, kind, name)
        applied = self._last_applied.get((kind, name))
        if live is not None and applied == (wanted, owned_fields(live, desired)):
            return False

        live = await self._api.get(kind, self._store.namespace, name)
        if live is not None and not self._is_ours(live, parent):
            raise Stalled("NameTaken", f"the {kind.name} {name} exists, and does not belong to this store")
        try:
            if live is None:
                result = await self._api.create(kind, desired)
            else:
                result = await self._api.replace(kind, replacement(desired, live))
        except ApiError as error:
            if error.permanent:
                raise Stalled(
                    "ChildRefused", f"the API server refuses the {kind.name} {name}: {error}"
                ) from None
            raise
        result = trimmed(kind, result)
        self._last_applied[kind, name] = (wanted, owned_fields(result, desired))
        self._cache.put(kind, result)
        return applied is not None and applied[0] == wanted

    async def _ensure_secret(self, desired: Body, parent: Body) -> None:
        """Secrets are not watched, so this one is read each time."""
        name, owners = desired["metadata"]["name"], [kinds.owner_reference(parent)]
        live = await self._api.get(kinds.SECRET, self._store.namespace, name)
        if live is None:
            await self._api.create(kinds.SECRET, kinds.owned_by(desired, owners))
        elif not self._is_ours(live, parent):
            raise Stalled("NameTaken", f"the Secret {name} exists, and does not belong to this store")
        elif live.get("data") != desired["data"] or kinds.store_owners(live) != owners:
            await self._api.replace(kinds.SECRET, kinds.owned_by(replacement(desired, live), owners))

    async def _remove(self, kind: ResourceKind, name: str) -> None:
        self._last_applied.pop((kind, name), None)
        if live := self._cache.get(self._store, kind, name):
            await self._api.delete(kind, live)

    def _is_ours(self, live: Body, parent: Body) -> bool:
        metadata = live["metadata"]
        owners = [owner["uid"] for owner in metadata.get("ownerReferences", [])]
        labelled = self._store.labels.items() <= metadata.get("labels", {}).items()
        return labelled or parent["metadata"]["uid"] in owners


def owned_fields(live: Body, desired: Body) -> str:
    """The parts of a child that are the operator's. Others may add labels and annotations."""
    metadata, ours = live["metadata"], desired["metadata"]
    labelling = [
        {key: metadata.get(field, {}).get(key) for key in ours.get(field, {})}
        for field in ("labels", "annotations")
    ]
    content = {key: live.get(key) for key in desired if key != "metadata"}
    return json.dumps([metadata["uid"], metadata.get("ownerReferences"), labelling, content], sort_keys=True)


def replacement(desired: Body, live: Body) -> Body:
    body = {**live, **copy.deepcopy(desired)}
    metadata = body["metadata"] = {**live["metadata"], **desired["metadata"]}
    metadata["labels"] = {**live["metadata"].get("labels", {}), **desired["metadata"].get("labels", {})}
    metadata["annotations"] = {**_annotations_of_others(live), **desired["metadata"].get("annotations", {})}
    if desired["kind"] == kinds.STATEFUL_SET.name:
        # The templates cannot change; the claims themselves are resized instead.
        body["spec"]["volumeClaimTemplates"] = live["spec"]["volumeClaimTemplates"]
        if restarted := live["spec"]["template"]["metadata"].get("annotations", {}).get(RESTARTED_AT):
            body["spec"]["template"]["metadata"].setdefault("annotations", {})[RESTARTED_AT] = restarted
    return body


def _annotations_of_others(live: Body) -> dict[str, str]:
    """Leave out those of the spec, or a cloud role that is taken out of the spec would stay in force."""
    annotations = live["metadata"].get("annotations", {})
    ours = {DECLARED_ANNOTATIONS, *annotations.get(DECLARED_ANNOTATIONS, "").split(",")}
    return {key: value for key, value in annotations.items() if key not in ours}
