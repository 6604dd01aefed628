"""The two containers of a store's pod."""

from __future__ import annotations

import math
from dataclasses import dataclass

from gdpruler.limits import CACHE_BYTES
from gdpruler.resources.fields import parse_quantity
from gdpruler.resources.store import StoreSpec
from gdpruler.runtime.pod import layout
from gdpruler_operator.config import Config
from gdpruler_operator.kube.kinds import Body, StoreId
from gdpruler_operator.workload import engines
from gdpruler_operator.workload.platforms import Placement

RESTRICTED = {
    "allowPrivilegeEscalation": False,
    "readOnlyRootFilesystem": True,
    "capabilities": {"drop": ["ALL"]},
}
PRIVILEGED = {"privileged": True, "runAsNonRoot": False, "runAsUser": 0, "readOnlyRootFilesystem": True}
# It keeps the pod's group, and so its volumes and Redis's socket.
ROOT_WITHOUT_CAPABILITIES = {**RESTRICTED, "runAsNonRoot": False, "runAsUser": 0}
# A pod may wait for the operator, or load a large store, for as long as that takes.
STARTUP_PROBE = {"periodSeconds": 1, "timeoutSeconds": 5, "failureThreshold": 30 * 86_400}
# A pod that was deleted by force may still be running. Two servers on one append-only file would ruin it.
LOCKED = f'exec 9>{layout.DATA}/redis.lock && flock 9 && exec redis-server "$@"'
CLUSTER_HOST = "GDPRULER_CLUSTER_HOST"
# Redis forks to rewrite its file, which an erasure needs, and each page that is written meanwhile is doubled.
REDIS_BASE_BYTES, REDIS_DATA_SHARE = 16 << 20, 0.6
# The default limits. Beside a full working set, the enforcer's leaves the index room for a million people.
# Redis's lets its file be rewritten on a volume of the default size.
ENFORCER_LIMIT_MIB = 2048
REDIS_LIMIT_MIB = 1024


@dataclass(frozen=True)
class PodInputs:
    """All that a store's pods are made from."""

    store: StoreId
    spec: StoreSpec
    config: Config
    operator_key: str
    clustered: bool = False
    has_default_limits: bool = True
    has_fixed_user: bool = True


def runs_in_cluster(pod: Body) -> bool:
    containers = pod["spec"]["containers"]
    return any(variable["name"] == CLUSTER_HOST for each in containers for variable in each.get("env", []))


def _from_pod(name: str, path: str) -> Body:
    return {"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}}


def mount(name: str, path: str, *, read_only: bool = False) -> Body:
    return {"name": name, "mountPath": path, **({"readOnly": True} if read_only else {})}


def security_context(place: Placement) -> Body:
    return PRIVILEGED if place.host_device else ROOT_WITHOUT_CAPABILITIES if place.run_as_root else RESTRICTED


def has_own_redis(spec: StoreSpec) -> bool:
    return spec.engine == "redis" and spec.external is None


def http_port_name(spec: StoreSpec) -> str:
    return "https" if spec.tls.enabled else "http"


def redis(inputs: PodInputs) -> Body:
    spec, config = inputs.spec, inputs.config
    options = {
        "port": "0",
        "unixsocket": layout.ENGINE_SOCKET,
        "unixsocketperm": "660",
        "dir": layout.DATA,
        "appendonly": "yes",
        "appendfsync": "always" if spec.storage.fsync == "Always" else "everysec",
        # A snapshot would be one more file from which erased records have to be purged.
        "save": "",
        "maxmemory-policy": "noeviction",
    }
    resources = _redis_resources(inputs)
    if limit := _memory_limit(resources):
        options["maxmemory"] = str(max(int((limit - REDIS_BASE_BYTES) * REDIS_DATA_SHARE), 4 << 20))
    mounts = [mount("data", layout.DATA), mount("sockets", layout.SOCKETS)]
    if inputs.clustered:
        options |= engines.CLUSTER_OPTIONS
        mounts.append(mount("engine-tls", engines.CERTIFICATES, read_only=True))
    arguments = [word for name, value in options.items() for word in (f"--{name}", value)]
    return {
        "name": "redis",
        "image": spec.pod.redis.image or config.redis_image,
        "imagePullPolicy": config.pull_policy,
        # A sidecar starts before the enforcer and stops after it.
        "restartPolicy": "Always",
        "command": ["sh", "-c", LOCKED, "redis-server", *arguments],
        "env": [_from_pod("POD_IP", "status.podIP")],
        "resources": resources,
        "securityContext": RESTRICTED,
        "volumeMounts": mounts,
    }


def enforcer(inputs: PodInputs, place: Placement) -> Body:
    store, spec, config = inputs.store, inputs.spec, inputs.config
    environment = {
        **dict(config.enforcer_environment),
        "GDPRULER_STORE": str(store),
        "GDPRULER_OPERATOR": config.link_url,
        "GDPRULER_OPERATOR_KEY": inputs.operator_key,
        "GDPRULER_TEE": spec.confidential.tee,
        "GDPRULER_VMPL": str(spec.confidential.vmpl),
        # Settings that are read once, at start. Naming them here restarts the pod when they change.
        "GDPRULER_STARTED_WITH": f"tls={spec.tls.enabled} external={_external_address(spec)}",
    }
    variables: list[Body] = [{"name": name, "value": value} for name, value in environment.items()]
    variables += [_from_pod("GDPRULER_POD", "metadata.name"), _from_pod("GDPRULER_POD_IP", "status.podIP")]
    if inputs.clustered:
        variables.append({"name": CLUSTER_HOST, "value": store.pod_host("$(GDPRULER_POD)")})
    mounts = [mount("audit", layout.AUDIT), mount("identity", layout.IDENTITY, read_only=True)]
    mounts.append(mount("scratch", "/tmp"))
    if spec.external is None:
        mounts.append(mount("sockets", layout.SOCKETS) if has_own_redis(spec) else mount("data", layout.DATA))
    else:
        if spec.external.password_secret_ref:  # for an image of 0.2.0, which reads no password file
            source = {"secretKeyRef": spec.external.password_secret_ref.model_dump()}
            variables.append({"name": "GDPRULER_EXTERNAL_PASSWORD", "valueFrom": source})
        if spec.external.secret_files:
            mounts.append(mount("external", layout.EXTERNAL, read_only=True))
    if (archive := spec.audit.archive) and archive.claim_name:
        mounts.append(mount("archive", archive.url))
    if place.host_device:
        mounts.append(mount("device", place.host_device))

    resources = _enforcer_resources(inputs)
    if place.device_resource:
        resources["limits"] = {**resources.get("limits", {}), place.device_resource: "1"}

    def probe(path: str) -> Body:
        return {"httpGet": {"path": path, "port": layout.HTTP_PORT, "scheme": http_port_name(spec).upper()}}

    return {
        "name": "enforcer",
        "image": spec.pod.enforcer.image or config.image,
        "imagePullPolicy": config.pull_policy,
        "command": ["gdpruler", "pod"],
        "env": variables,
        "ports": [
            {"name": "redis", "containerPort": layout.RESP_PORT},
            {"name": http_port_name(spec), "containerPort": layout.HTTP_PORT},
        ],
        "startupProbe": {**probe("/healthz"), **STARTUP_PROBE},
        "livenessProbe": {**probe("/healthz"), "timeoutSeconds": 10, "failureThreshold": 6},
        "readinessProbe": {**probe("/readyz"), "periodSeconds": 2, "timeoutSeconds": 5},
        "resources": resources,
        "securityContext": security_context(place),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": mounts,
    }


def _redis_resources(inputs: PodInputs) -> Body:
    if inputs.spec.pod.redis.resources:
        return inputs.spec.pod.redis.resources
    resources = {"requests": {"cpu": "50m", "memory": "64Mi"}}
    if inputs.has_default_limits:
        resources["limits"] = {"memory": f"{REDIS_LIMIT_MIB}Mi"}
    return resources


def _enforcer_resources(inputs: PodInputs) -> Body:
    spec = inputs.spec
    if spec.pod.enforcer.resources:
        return dict(spec.pod.enforcer.resources)
    cache_bytes = CACHE_BYTES if spec.limits.cache_bytes is None else spec.limits.cache_bytes
    # An empty enforcer and a full working set. The indexes come on top, and grow with the data.
    resources = {"requests": {"cpu": "100m", "memory": f"{96 + (cache_bytes * 3 >> 21)}Mi"}}
    if inputs.has_default_limits:
        # The limit must not take away what `limits` asks for. A working set gets at most half of the spare.
        larger_cache_mib = max(cache_bytes - CACHE_BYTES, 0) >> 20
        budget_mib = math.ceil((spec.limits.memory_bytes or 0) / (1 << 20))
        resources["limits"] = {"memory": f"{max(ENFORCER_LIMIT_MIB + 3 * larger_cache_mib, budget_mib)}Mi"}
    return resources


def _memory_limit(resources: Body | None) -> int:
    """0 for none. One that cannot be read is left for the API server to refuse."""
    try:
        return parse_quantity(str((resources or {})["limits"]["memory"]))
    except (KeyError, TypeError, ValueError):
        return 0


def _external_address(spec: StoreSpec) -> str:
    external = spec.external
    if external and (sentinel := external.sentinel):
        sentinels = f"{sentinel.username or ''}@{','.join(sentinel.addresses)}/{sentinel.master_name}"
        return f"{external.username or ''}@({sentinels}),{external.tls}"
    return f"{external.username or ''}@{external.host}:{external.port},{external.tls}" if external else "no"
