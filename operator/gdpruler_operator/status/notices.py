"""The conditions of a CompliantStore that do not touch Ready: it may serve, and someone should look.

`Degraded` is for what will stop the store or break a promise. `KeysSaved` and `MemoryLimited` are reminders,
which a healthy store may have too.
"""

import hashlib
from collections.abc import Iterator

from gdpruler.resources.store import StoreSpec
from gdpruler_operator.keys.witness import ACCEPT_DATA_LOSS, ACCEPT_LOG, Witness
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.policy.admission import AdmissionEntry
from gdpruler_operator.state import StoreState
from gdpruler_operator.status.conditions import Condition, seconds_since
from gdpruler_operator.workload.endings import OOM_KILLED, container_statuses, ending_of
from gdpruler_operator.workload.pods import pod_count

KEYS_SAVED = f"{kinds.GROUP}/keys-saved"
# Kubernetes remembers a container's last end for as long as the pod lives, which may be years.
OOM_KILL_SHOWN_SECONDS = 86_400

# A reason, and its message.
Finding = tuple[str, str]


def notices(state: StoreState, entry: AdmissionEntry) -> list[Condition]:
    if state.witness is None:
        return []
    found = (
        _log_consistent(state, state.witness),
        _degraded(state, state.witness),
        _restored(state),
        _keys_saved(state, entry.body),
        _memory_limited(state),
    )
    return [condition for condition in found if condition]


def _reports(state: StoreState) -> list[tuple[str, Body]]:
    return [(pod, enforcer.report) for pod, enforcer in sorted(state.enforcers.items())]


def _log_consistent(state: StoreState, witness: Witness) -> Condition:
    faults = [
        f"{pod}: {fault}; to accept the loss, annotate the store {ACCEPT_LOG}={witness.incident(pod)}"
        for pod, fault in witness.faults().items()
    ]
    if faults:
        return Condition("LogConsistent", False, "WitnessContradicted", "; ".join(faults))
    found = [f"{pod}: {fault}" for pod, report in _reports(state) for fault in report.get("logFaults", [])]
    if found:
        return Condition("LogConsistent", False, "TamperingRecorded", "; ".join(found))
    return Condition("LogConsistent", True, "Witnessed", "each checkpoint has extended the one before")


def _restored(state: StoreState) -> Condition:
    restored = [f"{pod}: {report['restored']}" for pod, report in _reports(state) if report.get("restored")]
    if restored:
        return Condition("Restored", True, "OlderData", "; ".join(restored))
    return Condition("Restored", False, "NotNoticed", "")


def _degraded(state: StoreState, witness: Witness) -> Condition:
    """Its reason is that of the worst finding, and its message has them all."""
    findings = [*_lost_claims(state, witness), *_oom_kills(state)]
    for pod, report in _reports(state):
        findings += [(reason, f"{pod}: {text}") for reason, text in report.get("warnings", {}).items()]
    if state.published:
        findings[:0] = _deleted_claims(state, state.published.spec)
        findings += _larger_claims(state, state.published.spec)
    reason = findings[0][0] if findings else "NoWarning"
    return Condition("Degraded", bool(findings), reason, "; ".join(text for _, text in findings))


def _lost_claims(state: StoreState, witness: Witness) -> Iterator[Finding]:
    losses = witness.data_losses(state.workload.data_claims())
    if losses:
        # One value accepts them all, since the annotation can have only one.
        message = (
            f"the data claim of {', '.join(losses)} was replaced, so its records are lost unless a replica "
            "or a snapshot had them: restore a backup, or to accept the loss, annotate the store "
            f"{ACCEPT_DATA_LOSS}={','.join(losses.values())}"
        )
        yield "DataLost", message


def _deleted_claims(state: StoreState, spec: StoreSpec) -> Iterator[Finding]:
    # The operator itself deletes the claims of the pods that a smaller store has drained.
    staying = [state.id.pod(ordinal) for ordinal in range(min(pod_count(spec), state.wanted_pods))]
    for claim in state.workload.claims_of(staying):
        if "deletionTimestamp" in claim["metadata"]:
            name = claim["metadata"]["name"]
            yield "ClaimDeleted", f"the claim {name} is deleted, and goes when its pod stops: back up now"


def _larger_claims(state: StoreState, spec: StoreSpec) -> Iterator[Finding]:
    for name, size in state.workload.claims_too_large(spec):
        message = f"the claim {name} cannot shrink to {spec.storage.size}: set storage.size back to {size}"
        yield "VolumeCannotShrink", message


def _oom_kills(state: StoreState) -> Iterator[Finding]:
    for name, pod in sorted(state.workload.pods.items()):
        for ending in filter(None, map(ending_of, container_statuses(pod))):
            is_recent = not ending.time or seconds_since(ending.time) < OOM_KILL_SHOWN_SECONDS
            if ending.reason == OOM_KILLED and is_recent:
                yield OOM_KILLED, ending.as_oom_kill(name)


def _keys_saved(state: StoreState, parent: Body) -> Condition | None:
    """The operator cannot see a saved copy, so it takes an annotation's word that names these very keys."""
    if state.keys is None:
        return None
    keyring = state.keys.keyring
    digest = hashlib.sha256(f"{keyring.id} {sorted(keyring.generations)}".encode()).hexdigest()
    version = f"{keyring.current}/{digest[:8]}"
    secret = state.id.key_secret
    if parent["metadata"].get("annotations", {}).get(KEYS_SAVED) == version:
        return Condition("KeysSaved", True, "Acknowledged", f"the Secret {secret} is said to be saved")
    message = (
        f"save the Secret {secret} apart from the data, in place of any older copy, since nothing else "
        f"opens the volumes and backups; then annotate the store {KEYS_SAVED}={version}"
    )
    return Condition("KeysSaved", False, "KeysNotSaved", message)


def _memory_limited(state: StoreState) -> Condition | None:
    if state.published is None or state.workload.stateful_set is None:
        return None
    unlimited = state.workload.containers_without_memory_limit()
    if state.published.spec.limits.memory_bytes:
        unlimited = [name for name in unlimited if name != "enforcer"]
    if not unlimited:
        return Condition("MemoryLimited", True, "Limited", "each container has a memory budget")
    fields = " and ".join(f"pod.{name}.resources.limits.memory" for name in unlimited)
    message = f"nothing warns before the node runs out of memory: set {fields} well above what is in use"
    return Condition("MemoryLimited", False, "NoMemoryLimit", message)
