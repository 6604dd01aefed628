"""Who a store's pods are: their user on the node, and their workload identity in the cloud."""

import hashlib
import json

from gdpruler.resources.workload import Pod
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, StoreId

USER = 65532
# For a platform that gives each pod its user and its volumes' group, and refuses a pod that names others.
ANY_USER = {
    "runAsNonRoot": True,
    "fsGroupChangePolicy": "OnRootMismatch",
    "seccompProfile": {"type": "RuntimeDefault"},
}
FIXED_USER = {**ANY_USER, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER}

IDENTITY_DIGEST = f"{kinds.GROUP}/service-account-annotations"
_AZURE_CLIENT = "azure.workload.identity/client-id"
# Redis has no business with a bucket.
_NOT_FOR_REDIS = {
    "eks.amazonaws.com/skip-containers": "redis",
    "azure.workload.identity/skip-containers": "redis",
}


def has_fixed_user(stateful_set: Body | None) -> bool:
    """Return whether a store has the fixed user. It then keeps that user, who owns its files."""
    context = stateful_set["spec"]["template"]["spec"].get("securityContext", {}) if stateful_set else {}
    return bool(context.get("runAsUser") == USER)


def service_account(store: StoreId, pod: Pod) -> Body:
    account = store.child(kinds.SERVICE_ACCOUNT, store.service_account, automountServiceAccountToken=False)
    if pod.service_account_annotations:
        account["metadata"]["annotations"] = dict(pod.service_account_annotations)
    return account


def pod_labels(pod: Pod) -> dict[str, str]:
    """Azure passes over a pod without this label, which would then use its node's identity."""
    return (
        {"azure.workload.identity/use": "true"}
        if _AZURE_CLIENT in (pod.service_account_annotations or {})
        else {}
    )


def pod_annotations(pod: Pod) -> dict[str, str]:
    """A pod is given its identity when it is created, so the digest replaces the pods when that changes."""
    if not pod.service_account_annotations:
        return {}
    declared = json.dumps(pod.service_account_annotations, sort_keys=True)
    return {IDENTITY_DIGEST: hashlib.sha256(declared.encode()).hexdigest()[:16], **_NOT_FOR_REDIS}
