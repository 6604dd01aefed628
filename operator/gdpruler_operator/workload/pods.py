"""A store's StatefulSet."""

from gdpruler.resources.store import Audit, Storage, StoreSpec
from gdpruler.runtime.pod import layout
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, StoreId
from gdpruler_operator.workload import containers, identity
from gdpruler_operator.workload.containers import PodInputs
from gdpruler_operator.workload.platforms import INIT_DATA, Placement, placement

SPREAD_OVER = ("kubernetes.io/hostname", "topology.kubernetes.io/zone")


def pod_count(spec: StoreSpec) -> int:
    return spec.shards * (1 + spec.replicas)


def volumes_of(spec: StoreSpec) -> dict[str, Storage | Audit]:
    return {"audit": spec.audit} if spec.external else {"data": spec.storage, "audit": spec.audit}


def disruption_budget(store: StoreId) -> Body:
    content = {
        "maxUnavailable": 1,
        "selector": {"matchLabels": store.selector},
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    }
    return store.child(kinds.DISRUPTION_BUDGET, store.name, spec=content)


def stateful_set(inputs: PodInputs, count: int) -> Body:
    store, spec = inputs.store, inputs.spec
    return store.child(
        kinds.STATEFUL_SET,
        store.name,
        spec={
            "replicas": count,
            "serviceName": store.headless_service,
            "podManagementPolicy": "Parallel",
            # In a sharded store the operator replaces pods itself, each after it has handed its shard over.
            "updateStrategy": {"type": "OnDelete" if inputs.clustered else "RollingUpdate"},
            "selector": {"matchLabels": store.selector},
            # Claims may go with their store, but never with its StatefulSet, which is merely made again.
            "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
            "template": _template(inputs),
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


def _spread(inputs: PodInputs) -> list[Body]:
    if inputs.spec.pod.topology_spread_constraints is not None:
        return list(inputs.spec.pod.topology_spread_constraints)
    evenly = {
        "maxSkew": 1,
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": inputs.store.selector},
    }
    return [{"topologyKey": key, **evenly} for key in SPREAD_OVER] if inputs.clustered else []


def _template(inputs: PodInputs) -> Body:
    store, spec, config = inputs.store, inputs.spec, inputs.config
    pod, place = spec.pod, placement(spec.confidential)
    labels = {**identity.pod_labels(pod), **(pod.labels or {}), **store.labels}
    annotations = {"kubectl.kubernetes.io/default-container": "enforcer"}
    annotations |= identity.pod_annotations(pod) | (pod.annotations or {})
    user = identity.FIXED_USER if inputs.has_fixed_user else identity.ANY_USER
    if spec.confidential.init_data:
        annotations[INIT_DATA] = spec.confidential.init_data
    optional = {
        "initContainers": [containers.redis(inputs)] if containers.has_own_redis(spec) else [],
        "imagePullSecrets": [{"name": name} for name in pod.image_pull_secrets or config.pull_secrets],
        "nodeSelector": {**(pod.node_selector or {}), **place.node_selector},
        "tolerations": [*pod.tolerations, *spec.confidential.tolerations],
        "runtimeClassName": place.runtime_class,
        "priorityClassName": pod.priority_class_name,
        "affinity": pod.affinity,
        "topologySpreadConstraints": _spread(inputs),
    }
    return {
        "metadata": {"labels": labels, "annotations": annotations},
        "spec": {
            "serviceAccountName": store.service_account,
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": 60,
            "securityContext": user if pod.security_context is None else pod.security_context,
            "containers": [containers.enforcer(inputs, place)],
            "volumes": _volumes(inputs, place),
            **{field: value for field, value in optional.items() if value},
        },
    }


def _volumes(inputs: PodInputs, place: Placement) -> list[Body]:
    spec = inputs.spec
    token = {"audience": layout.AUDIENCE, "expirationSeconds": 3600, "path": "token"}
    volumes: list[Body] = [
        {"name": "identity", "projected": {"sources": [{"serviceAccountToken": token}]}},
        # In memory, which is all that confidential hardware protects.
        {"name": "scratch", "emptyDir": {"medium": "Memory"}},
    ]
    if containers.has_own_redis(spec):
        volumes.append({"name": "sockets", "emptyDir": {"medium": "Memory", "sizeLimit": "1Mi"}})
    if inputs.clustered:
        volumes.append({"name": "engine-tls", "secret": {"secretName": inputs.store.engine_secret}})
    if spec.external and (files := spec.external.secret_files):
        sources = [
            {"secret": {"name": reference.name, "items": [{"key": reference.key, "path": name}]}}
            for name, reference in files.items()
        ]
        volumes.append({"name": "external", "projected": {"sources": sources}})
    if spec.audit.archive and (claim := spec.audit.archive.claim_name):
        volumes.append({"name": "archive", "persistentVolumeClaim": {"claimName": claim}})
    return volumes + device_volumes(place)


def device_volumes(place: Placement) -> list[Body]:
    if not place.host_device:
        return []
    kind = "CharDevice" if place.host_device.startswith("/dev/") else "Directory"
    return [{"name": "device", "hostPath": {"path": place.host_device, "type": kind}}]
