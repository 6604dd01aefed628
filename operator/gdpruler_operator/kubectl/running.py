"""Checks a store's status against what runs.

Only the operator writes a status, so the status stays as it was while no operator runs, and lags just after
an upgrade. The pods, the operator's Lease and its Deployment tell the truth meanwhile.
"""

import json
import time
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

from gdpruler.polling import Deadline
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import Body, StoreId
from gdpruler_operator.kube.lease import LEASE_SECONDS, RETRY_SECONDS
from gdpruler_operator.kubectl.calls import kubectl
from gdpruler_operator.status.conditions import Readiness, seconds_since
from gdpruler_operator.workload.observed import ObservedWorkload, pod_is_ready

# Long enough to see a leader renew its Lease, even if one renewal fails.
RENEWAL_SECONDS = 3 * RETRY_SECONDS


class OutOfReach(Exception):
    """A check needs something that the caller may not read, or that is not in the cluster."""


class CheckFailed(Exception):
    """Something that a check needs could not be read, for another reason."""


@dataclass(frozen=True)
class Checked:
    # What is wrong, the worst first.
    faults: tuple[Readiness, ...] = ()
    # What could not be checked, and why.
    skipped: tuple[str, ...] = ()
    # The pods that are ready, of those wanted.
    serving: str | None = None


class RunningOperator(NamedTuple):
    name: str
    leads: bool
    deployment: Body | None


class ClusterCheck:
    def __init__(self, options: list[str]) -> None:
        """`options` are given to every call of kubectl."""
        self._options = options
        self._operators: dict[tuple[str, str], RunningOperator] = {}

    def check(self, store: StoreId, spec: Body) -> Checked:
        faults: list[Readiness] = []
        skipped: list[str] = []
        serving = None
        try:
            workload = self._workload(store)
            faults = pod_faults(store, workload)
            if live := workload.stateful_set:
                serving = f"{sum(map(pod_is_ready, workload.pods.values()))}/{live['spec']['replicas']}"
                faults = operator_faults(self._operator_of(live), live, spec) + faults
        except OutOfReach as error:
            skipped.append(str(error))
        except CheckFailed as error:
            faults.append(Readiness("Reconciling", "NotChecked", str(error)))
        return Checked(tuple(faults), tuple(skipped), serving)

    def _workload(self, store: StoreId) -> ObservedWorkload:
        selector = f"--selector={kinds.STORE_LABEL}={store.name},{kinds.MANAGED_BY}={kinds.MANAGER}"
        found = self._get("the pods and the operator", store.namespace, "statefulsets,pods", selector)
        cache = ObjectCache(lambda *_: None)
        for body in found.get("items", []):
            cache.put(kinds.BY_NAME[body["kind"]], body)
        return ObservedWorkload(store, cache)

    def _operator_of(self, stateful_set: Body) -> RunningOperator:
        """Look at the operator that the store's pods call. Its Service, Lease and Deployment share a name."""
        host = urlsplit(_variable(stateful_set, "GDPRULER_OPERATOR")).hostname or ""
        if not host.endswith(".svc"):
            raise OutOfReach("the operator, which runs outside the cluster")
        name, namespace, _ = host.split(".")
        if (namespace, name) not in self._operators:
            leads = self._is_renewed(namespace, name)
            deployment = self._get("the operator", namespace, f"deployments.apps/{name}") or None
            self._operators[namespace, name] = RunningOperator(f"{namespace}/{name}", leads, deployment)
        return self._operators[namespace, name]

    def _is_renewed(self, namespace: str, name: str) -> bool:
        """Return whether a replica holds the Lease and keeps renewing it."""

        def renewed_at() -> str:
            spec = self._get("the operator", namespace, f"leases.coordination.k8s.io/{name}").get("spec", {})
            return str(spec.get("renewTime", "")) if spec.get("holderIdentity") else ""

        first = renewed_at()
        if not first:
            return False
        if abs(seconds_since(first)) < LEASE_SECONDS:
            return True
        # This machine's clock may be wrong, so only a Lease that stays as it is counts as abandoned.
        deadline = Deadline(RENEWAL_SECONDS)
        while not deadline.has_passed:
            time.sleep(RETRY_SECONDS)
            if renewed_at() not in ("", first):
                return True
        return False

    def _get(self, purpose: str, namespace: str, *what: str) -> Body:
        """Return what kubectl finds, which is empty if it does not exist."""
        options = [f"--namespace={namespace}", "--ignore-not-found", "-o=json", *self._options]
        result = kubectl("get", *what, *options)
        if result.returncode and "(Forbidden)" in result.stderr:
            raise OutOfReach(f"{purpose}, since you may not get {what[0]} in the namespace {namespace}")
        if result.returncode:
            raise CheckFailed(f"{purpose} cannot be checked: {result.stderr.strip()}")
        found: Body = json.loads(result.stdout or "{}")
        return found


def pod_faults(store: StoreId, workload: ObservedWorkload) -> list[Readiness]:
    if workload.stateful_set is None:
        return [Readiness("Reconciling", "PodNotReady", f"the StatefulSet {store.name} does not exist")]
    faults = []
    for name in map(store.pod, range(max(1, workload.stateful_set["spec"]["replicas"]))):
        pod = workload.pods.get(name)
        if pod is None or not pod_is_ready(pod):
            faults.append(Readiness("Reconciling", "PodNotReady", f"{name} does not take connections"))
        elif not workload.is_current(pod):
            faults.append(Readiness("Reconciling", "PodUpdating", f"{name} is yet to be replaced"))
    return faults


def operator_faults(operator: RunningOperator, stateful_set: Body, spec: Body) -> list[Readiness]:
    if not operator.leads:
        message = (
            f"nobody renews the Lease {operator.name}, so this status is old, no change of policy arrives, "
            "and a pod that starts gets no keys"
        )
        return [Readiness("Stalled", "OperatorDown", message)]
    deployment = operator.deployment
    if deployment is None:
        return []
    status = deployment.get("status", {})
    is_observed = status.get("observedGeneration") == deployment["metadata"]["generation"]
    if not is_observed or status.get("updatedReplicas") != status.get("replicas"):
        return [Readiness("Reconciling", "OperatorUpdating", f"{operator.name} is being replaced")]
    wanted = spec.get("pod", {}).get("enforcer", {}).get("image") or _variable(deployment, "GDPRULER_IMAGE")
    # The template's image, since admission webhooks often rewrite those of pods.
    image = _main_container(stateful_set)["image"]
    if image != wanted:
        return [Readiness("Reconciling", "PodUpdating", f"the pods still run {image}, and not {wanted}")]
    return []


def _main_container(controller: Body) -> Body:
    containers = controller["spec"]["template"]["spec"]["containers"]
    container: Body = next(each for each in containers if each["name"] in ("enforcer", "operator"))
    return container


def _variable(controller: Body, name: str) -> str:
    variables = _main_container(controller).get("env", [])
    return next((each.get("value", "") for each in variables if each["name"] == name), "")
