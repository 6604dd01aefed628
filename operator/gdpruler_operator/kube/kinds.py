"""The Kubernetes kinds that the operator touches, and the names that it gives to a store's children."""

from dataclasses import dataclass
from typing import Any, TypeAlias

Body: TypeAlias = dict[str, Any]

GROUP = "gdpruler.io"
VERSION = "v1alpha1"
STORE_LABEL = f"{GROUP}/store"
MANAGED_BY = "app.kubernetes.io/managed-by"
MANAGER = "gdpruler"
LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"


@dataclass(frozen=True)
class ResourceKind:
    name: str
    plural: str
    group: str = ""
    version: str = "v1"

    @property
    def api_version(self) -> str:
        return f"{self.group}/{self.version}" if self.group else self.version

    def path(self, namespace: str | None, name: str = "") -> str:
        root = f"/apis/{self.api_version}" if self.group else "/api/v1"
        scope = f"/namespaces/{namespace}" if namespace else ""
        return f"{root}{scope}/{self.plural}/{name}".rstrip("/")


STORE = ResourceKind("CompliantStore", "compliantstores", GROUP, VERSION)
POLICY = ResourceKind("DataPolicy", "datapolicies", GROUP, VERSION)
OWNER = ResourceKind("DataOwner", "dataowners", GROUP, VERSION)
PROCESSOR = ResourceKind("DataProcessor", "dataprocessors", GROUP, VERSION)
CONTROLLER = ResourceKind("DataController", "datacontrollers", GROUP, VERSION)
REGULATOR = ResourceKind("Regulator", "regulators", GROUP, VERSION)
OFFICER = ResourceKind("PrivacyOfficer", "privacyofficers", GROUP, VERSION)
ERASURE = ResourceKind("ErasureRequest", "erasurerequests", GROUP, VERSION)
BACKUP = ResourceKind("Backup", "backups", GROUP, VERSION)
MEMBERS = (POLICY, OWNER, PROCESSOR, CONTROLLER, REGULATOR, OFFICER, ERASURE, BACKUP)
CUSTOM = (STORE, *MEMBERS)

STATEFUL_SET = ResourceKind("StatefulSet", "statefulsets", "apps")
POD = ResourceKind("Pod", "pods")
SERVICE = ResourceKind("Service", "services")
SERVICE_ACCOUNT = ResourceKind("ServiceAccount", "serviceaccounts")
CONFIG_MAP = ResourceKind("ConfigMap", "configmaps")
NETWORK_POLICY = ResourceKind("NetworkPolicy", "networkpolicies", "networking.k8s.io")
DISRUPTION_BUDGET = ResourceKind("PodDisruptionBudget", "poddisruptionbudgets", "policy")
CLAIM = ResourceKind("PersistentVolumeClaim", "persistentvolumeclaims")
# Watched by label, so that the operator holds only its own in memory.
CHILDREN = (STATEFUL_SET, POD, SERVICE, SERVICE_ACCOUNT, CONFIG_MAP, NETWORK_POLICY, DISRUPTION_BUDGET, CLAIM)
CHILD_SELECTOR = f"{STORE_LABEL},{MANAGED_BY}={MANAGER}"

SECRET = ResourceKind("Secret", "secrets")
EVENT = ResourceKind("Event", "events", "events.k8s.io")
LEASE = ResourceKind("Lease", "leases", "coordination.k8s.io")
TOKEN_REVIEW = ResourceKind("TokenReview", "tokenreviews", "authentication.k8s.io")

BY_NAME = {kind.name: kind for kind in (*CUSTOM, *CHILDREN)}


@dataclass(frozen=True)
class StoreId:
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def host(self) -> str:
        return f"{self.name}.{self.namespace}.svc"

    @property
    def selector(self) -> dict[str, str]:
        return {STORE_LABEL: self.name}

    @property
    def labels(self) -> dict[str, str]:
        # Nothing is copied from the parent, or Argo CD would take the children for its own and prune them.
        return {**self.selector, MANAGED_BY: MANAGER, "app.kubernetes.io/name": "gdpruler-store"}

    @property
    def service_account(self) -> str:
        return f"{self.name}-enforcer"

    @property
    def headless_service(self) -> str:
        return f"{self.name}-pods"

    @property
    def ca_map(self) -> str:
        return f"{self.name}-ca"

    @property
    def witness_map(self) -> str:
        return f"{self.name}-witness"

    @property
    def key_secret(self) -> str:
        return f"{self.name}-keys"

    @property
    def engine_secret(self) -> str:
        return f"{self.name}-engine"

    def pod(self, ordinal: int) -> str:
        return f"{self.name}-{ordinal}"

    def pod_host(self, pod: str) -> str:
        return f"{pod}.{self.headless_service}.{self.namespace}.svc"

    def child(self, kind: ResourceKind, name: str, **content: Any) -> Body:
        metadata = {"name": name, "namespace": self.namespace, "labels": self.labels}
        return {"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata, **content}


def owner_reference(owner: Body) -> Body:
    """Without blockOwnerDeletion, which would need a permission on finalizers."""
    metadata = owner["metadata"]
    return {
        "apiVersion": STORE.api_version,
        "kind": owner["kind"],
        "name": metadata["name"],
        "uid": metadata["uid"],
        "controller": True,
    }


def owners_of_data(store: Body, deletion_policy: str) -> list[Body]:
    """Return the owners of a store's keys, witness and claims, which must all go with it or all stay."""
    return [owner_reference(store)] if deletion_policy == "Delete" else []


def store_owners(body: Body) -> list[Body]:
    return [owner for owner in body["metadata"].get("ownerReferences", []) if owner["kind"] == STORE.name]


def owned_by(body: Body, stores: list[Body]) -> Body:
    """Keeps owners of other kinds, such as the SealedSecret that restored a Secret."""
    others = [owner for owner in body["metadata"].get("ownerReferences", []) if owner["kind"] != STORE.name]
    return {**body, "metadata": {**body["metadata"], "ownerReferences": others + stores}}


class Stalled(Exception):
    """Nothing will improve until someone acts. `reason` goes into the condition."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason
