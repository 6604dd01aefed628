"""The status of a CompliantStore."""

from gdpruler.runtime.pod import layout
from gdpruler_operator.keys.witness import ACCEPT_LOG
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.policy.admission import AdmissionEntry
from gdpruler_operator.state import StoreState
from gdpruler_operator.status.conditions import Readiness, condition_of, seconds_since
from gdpruler_operator.status.members import problem_readiness
from gdpruler_operator.workload.endings import OOM_KILLED, container_statuses, ending_of
from gdpruler_operator.workload.observed import pod_is_ready

BROKEN_CONTAINER = {
    "ImagePullBackOff",
    "ErrImageNeverPull",
    "InvalidImageName",
    "CrashLoopBackOff",
    "CreateContainerConfigError",
    "CreateContainerError",
}
# Long enough for an autoscaler to bring a node.
SCHEDULING_SECONDS = 300
CREATION_SECONDS = 90
TROUBLE_SECONDS = 120
WEAKEST_FIRST = ("simulated", "confidential-node", "confidential-pod")


def store_readiness(state: StoreState, entry: AdmissionEntry, waited: float) -> Readiness:
    if problem := problem_readiness(entry, waited):
        return problem
    if state.published is None or state.reconciled != entry.since:
        return Readiness("Reconciling", "Progressing", "the store's objects are being updated")
    if state.stalled:
        return Readiness("Stalled", state.stalled.reason, str(state.stalled))
    if unready := [each for name in state.pod_names if (each := _pod_readiness(state, entry, name, waited))]:
        return next((readiness for readiness in unready if readiness.phase == "Stalled"), unready[0])
    sharding = state.sharding
    if state.clustered and not (sharding and sharding.since == entry.since and sharding.done):
        cause = (
            sharding.message if sharding and sharding.since == entry.since else "the shards are being checked"
        )
        return Readiness("Reconciling", "Sharding", cause)
    assert state.keys is not None
    keyring, retire_below = state.keys.keyring, state.published.spec.keys.retire_below
    if any(enforcer.report["keyGeneration"] != keyring.current for enforcer in state.all_enforcers()):
        return Readiness(
            "Reconciling", "RotatingKeys", f"not every enforcer has key generation {keyring.current}"
        )
    if min(keyring.generations) < retire_below:
        message = f"key generation {min(keyring.generations)} is retired once no record is sealed under it"
        return Readiness("Reconciling", "RetiringKeys", message)
    return Readiness("Ready", "Serving", "every enforcer has attested, and serves this generation")


def _pod_readiness(state: StoreState, entry: AdmissionEntry, name: str, waited: float) -> Readiness | None:
    pod, enforcer = state.workload.pods.get(name), state.enforcers.get(name)
    if pod is None:
        if waited < CREATION_SECONDS:
            return Readiness("Reconciling", "PodStarting", f"{name} does not exist yet")
        return Readiness("Stalled", "PodNotCreated", f"{name} is not created: see the StatefulSet's events")
    if "deletionTimestamp" in pod["metadata"] or not state.workload.is_current(pod):
        return Readiness("Reconciling", "PodUpdating", f"{name} is being replaced")
    if failure := state.failures.get(pod["metadata"]["uid"]):
        message = str(failure)
        if state.witness and "witnessed" in message:
            message += f"; to accept the loss, annotate the store {ACCEPT_LOG}={state.witness.incident(name)}"
        return Readiness("Stalled", failure.reason, message)
    if broken := _broken_container(name, pod):
        return broken
    scheduled = condition_of(pod, "PodScheduled")
    if scheduled.get("reason") == "Unschedulable":
        is_late = seconds_since(pod["metadata"]["creationTimestamp"]) > SCHEDULING_SECONDS
        message = f"{name}: {scheduled.get('message', '')}"
        if claims := state.workload.claims_without_class(name):
            message += f"; {claims[0]} has no StorageClass: mark one as the cluster's default"
        return Readiness("Stalled" if is_late else "Reconciling", "Unschedulable", message)
    if enforcer is None or enforcer.uid != pod["metadata"]["uid"]:
        return Readiness("Reconciling", "AwaitingAttestation", f"{name} has not attested yet")
    if not (enforcer.ready and enforcer.serial >= entry.since and pod_is_ready(pod)):
        if (cause := enforcer.report.get("trouble")) and waited > TROUBLE_SECONDS:
            return Readiness("Stalled", "EnforcerUnavailable", f"{name} does not serve: {cause}")
        cause = cause or "it is loading"
        if state.sharding and not state.sharding.done:
            cause += f"; {state.sharding.message}"
        return Readiness(
            "Reconciling", "EnforcerStarting", f"{name} does not serve this generation yet: {cause}"
        )
    return None


def _broken_container(name: str, pod: Body) -> Readiness | None:
    for container in container_statuses(pod):
        reason = container["state"].get("waiting", {}).get("reason")
        if reason not in BROKEN_CONTAINER:
            continue
        message = f"the container {container['name']} of {name} cannot run"
        ending = ending_of(container) if reason == "CrashLoopBackOff" else None
        if ending and ending.reason == OOM_KILLED:
            return Readiness("Stalled", OOM_KILLED, ending.as_oom_kill(name))
        if ending and ending.last_words:
            message += f": {ending.last_words}"
        return Readiness("Stalled", reason, message)
    return None


def store_fields(state: StoreState, entry: AdmissionEntry) -> Body:
    old = entry.body.get("status", {})
    refusals = old.get("refusals", []) if state.refusals is None else state.refusals
    enforcers = [state.enforcers[name] for name in sorted(state.enforcers)]
    fields: Body = {name: old.get(name) for name in ("auditKey", "keys", "policyDigest", "protection")}
    scheduled = (e.report.get("backups", {}).get("lastScheduled") for e in enforcers)
    fields["lastBackup"] = next(filter(None, scheduled), old.get("lastBackup"))
    backups = (e.report.get("restoredFrom") for e in enforcers)
    fields["restoredFrom"] = next(filter(None, backups), old.get("restoredFrom"))
    fields["refusals"] = refusals
    fields["serving"] = f"{sum(enforcer.ready for enforcer in enforcers)}/{state.wanted_pods}"
    fields["enforcers"] = [
        {"name": e.pod, "ready": e.ready, "tee": e.verdict.tee, "measurement": e.verdict.measurement}
        for e in enforcers
    ]
    if state.clustered:
        fields["primaries"] = list(state.sharding.primaries) if state.sharding else old.get("primaries")
    if enforcers:
        fields["protection"] = min((e.verdict.protection for e in enforcers), key=WEAKEST_FIRST.index)
    if len(digests := {e.report.get("digest") for e in state.all_enforcers()}) == 1:
        fields["policyDigest"] = digests.pop() or old.get("policyDigest")
    if state.published:
        spec = state.published.spec
        scheme = "rediss" if spec.tls.enabled else "redis"
        fields["endpoint"] = f"{scheme}://{state.id.host}:{layout.RESP_PORT}"
        if state.keys and state.witness:
            keyring, fields["auditKey"] = state.keys.keyring, state.witness.key
            generations = sorted(keyring.generations)
            fields["keys"] = {
                "custody": spec.keys.custody,
                "generation": keyring.current,
                "held": generations,
            }
        if spec.keys.custody == "Owner":
            fields["keys"] = {**(fields["keys"] or {}), "custody": "Owner", "sealed": state.keys is None}
    return {name: value for name, value in fields.items() if value}
