"""A store's StatefulSet."""

from __future__ import annotations

from gdpruler.pod import layout
from gdpruler.resources.store import Audit, Storage, StoreSpec
from gdpruler_operator import kinds
from gdpruler_operator.config import Config
from gdpruler_operator.kinds import Body, StoreId
from gdpruler_operator.specs import containers
from gdpruler_operator.specs.platforms import INIT_DATA, Placement, placement

USER = 65532
SECURITY_CONTEXT = {
    "runAsNonRoot": True,
    "runAsUser": USER,
    "runAsGroup": USER,
    "fsGroup": USER,
    "fsGroupChangePolicy": "OnRootMismatch",
    "seccompProfile": {"type": "RuntimeDefault"},
}


def pod_count(spec: StoreSpec) -> int:
    return spec.shards * (1 + spec.replicas)


def volumes_of(spec: StoreSpec) -> dict[str, Storage | Audit]:
    return {"audit": spec.audit} if spec.external else {"data": spec.storage, "audit": spec.audit}


def stateful_set(store: StoreId, spec: StoreSpec, config: Config, operator_key: str) -> Body:
    return store.child(
        kinds.STATEFUL_SET,
        store.name,
        spec={
            "replicas": pod_count(spec),
            "serviceName": store.headless_service,
            "podManagementPolicy": "Parallel",
            "updateStrategy": {"type": "RollingUpdate"},
            "selector": {"matchLabels": store.selector},
            "persistentVolumeClaimRetentionPolicy": {
                "whenDeleted": spec.deletion_policy,
                "whenScaled": "Retain",
            },
            "template": _template(store, spec, config, operator_key),
            "volumeClaimTemplates": [
                _claim(store, name, volume) for name, volume in volumes_of(spec).items()
            ],
        },
    )


def _claim(store: StoreId, name: str, volume: Storage | Audit) -> Body:
    claim: Body = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": volume.size}}}
    if volume.storage_class_name:
        claim["storageClassName"] = volume.storage_class_name
    return {"metadata": {"name": name, "labels": store.labels}, "spec": claim}


def _template(store: StoreId, spec: StoreSpec, config: Config, operator_key: str) -> Body:
    pod, place = spec.pod, placement(spec.confidential)
    annotations = {"kubectl.kubernetes.io/default-container": "enforcer", **(pod.annotations or {})}
    if spec.confidential.init_data:
        annotations[INIT_DATA] = spec.confidential.init_data
    optional = {
        "initContainers": [containers.redis(spec, config)] if containers.has_own_redis(spec) else [],
        "imagePullSecrets": [{"name": name} for name in pod.image_pull_secrets or config.pull_secrets],
        "nodeSelector": {**(pod.node_selector or {}), **place.node_selector},
        "tolerations": [*pod.tolerations, *spec.confidential.tolerations],
        "runtimeClassName": place.runtime_class,
        "priorityClassName": pod.priority_class_name,
        "affinity": pod.affinity,
        "topologySpreadConstraints": list(pod.topology_spread_constraints or ()),
    }
    return {
        "metadata": {"labels": {**(pod.labels or {}), **store.labels}, "annotations": annotations},
        "spec": {
            "serviceAccountName": store.service_account,
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": 60,
            "securityContext": SECURITY_CONTEXT if pod.security_context is None else pod.security_context,
            "containers": [containers.enforcer(store, spec, config, operator_key, place)],
            "volumes": _volumes(spec, place),
            **{field: value for field, value in optional.items() if value},
        },
    }


def _volumes(spec: StoreSpec, place: Placement) -> list[Body]:
    token = {"audience": layout.AUDIENCE, "expirationSeconds": 3600, "path": "token"}
    volumes: list[Body] = [
        {"name": "identity", "projected": {"sources": [{"serviceAccountToken": token}]}},
        # In memory, which is all that confidential hardware protects.
        {"name": "scratch", "emptyDir": {"medium": "Memory"}},
    ]
    if containers.has_own_redis(spec):
        volumes.append({"name": "sockets", "emptyDir": {"medium": "Memory", "sizeLimit": "1Mi"}})
    if spec.external and (roots := spec.external.ca_secret_ref):
        items = [{"key": roots.key, "path": "ca.crt"}]
        volumes.append({"name": "external", "secret": {"secretName": roots.name, "items": items}})
    if place.host_device:
        kind = "CharDevice" if place.host_device.startswith("/dev/") else "Directory"
        volumes.append({"name": "device", "hostPath": {"path": place.host_device, "type": kind}})
    return volumes
