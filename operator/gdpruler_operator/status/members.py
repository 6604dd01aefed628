"""The status of the resources that belong to a store."""

from gdpruler.resources.models import Credential
from gdpruler.resources.specs import ApplicationSpec
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.policy.admission import AdmissionEntry
from gdpruler_operator.state import StoreState
from gdpruler_operator.status.conditions import Readiness, readiness_of

# How long something that is missing counts as slow, before it counts as broken.
PROGRESS_DEADLINE_SECONDS = 30
IN_FORCE = Readiness("Ready", "InForce", "every enforcer has confirmed this generation")
# A receipt of an earlier release has only the first.
_CLAIMS = ("erased", "erasedItems", "held", "keptForOthers", "caveats", "search")
_BACKUP_FIELDS = ("time", "records", "bytes", "shards", "generations", "location")


def problem_readiness(entry: AdmissionEntry, waited: float) -> Readiness | None:
    problem = entry.problem
    if problem is None:
        return None
    message = problem.message
    if entry.accepted and entry.accepted.generation != entry.generation:
        message += f" (generation {entry.accepted.generation} stays in force)"
    waited = waited if problem.transient else PROGRESS_DEADLINE_SECONDS
    return _missing(entry.body, problem.reason, message, waited)


def _missing(body: Body, reason: str, message: str, waited: float) -> Readiness:
    old = readiness_of(body)
    is_stalled = waited >= PROGRESS_DEADLINE_SECONDS or (old is not None and old[:2] == ("Stalled", reason))
    return Readiness("Stalled" if is_stalled else "Reconciling", reason, message)


def member_status(
    state: StoreState, entry: AdmissionEntry, confirmed: int, waited: float
) -> tuple[Readiness, Body]:
    """`waited` is how long it has not been Ready."""
    old, fields = entry.body.get("status", {}), _certificate(state, entry)
    if entry.body["kind"] == kinds.ERASURE.name:
        receipt = old.get("receipt") or _receipt(state, entry)
        if receipt:
            claims = {name: receipt[name] for name in _CLAIMS if name in receipt}
            return Readiness("Ready", "Erased", _summary(receipt)), claims | {"receipt": receipt}
    outcome = _backup_outcome(state, entry)
    if "time" in outcome:
        made = Readiness("Ready", "Completed", f"{outcome['records']} records are in {outcome['location']}")
        return made, {name: outcome[name] for name in _BACKUP_FIELDS}
    if problem := problem_readiness(entry, waited):
        return problem, fields
    if state.published is None:
        message = f"there is no valid CompliantStore {state.id.name} in this namespace"
        return _missing(entry.body, "StoreNotFound", message, waited), fields
    if entry.body["kind"] == kinds.ERASURE.name:
        return Readiness("Reconciling", "Erasing", "waiting for the enforcers to erase"), fields
    if entry.body["kind"] == kinds.BACKUP.name:
        if "error" in outcome:
            return _missing(
                entry.body, "BackupFailing", f"it is tried again: {outcome['error']}", waited
            ), fields
        return Readiness("Reconciling", "BackingUp", "waiting for the enforcers to copy"), fields
    if state.accounts_failure and "serviceAccount" in entry.body["spec"].get("credential", {}):
        return _missing(entry.body, "IssuerUnknown", state.accounts_failure, waited), fields
    # Whoever waits for Ready, and then restarts an application, must find the new token in the Secret.
    if (wanted := entry.connection) and not _has_its_token(state, wanted):
        message = (
            f"the Secret {wanted.connection_secret} gets its new token once every enforcer accepts it, and "
            "the overlap of any earlier rotation has passed"
        )
        return Readiness("Reconciling", "RotatingToken", message), fields
    # An enforcer that starts later gets the newest policy before it serves, so Ready stays earned.
    if confirmed >= entry.since or readiness_of(entry.body) == IN_FORCE:
        return IN_FORCE, fields
    message = "not every enforcer has confirmed this generation"
    return Readiness("Reconciling", "AwaitingEnforcers", message), fields


def _has_its_token(state: StoreState, wanted: ApplicationSpec) -> bool:
    return state.token_generations.get(wanted.connection_secret or "") == wanted.token_generation


def _backup_outcome(state: StoreState, entry: AdmissionEntry) -> Body:
    """Empty for other kinds, and until the first attempt has ended."""
    if entry.body["kind"] != kinds.BACKUP.name:
        return {}
    if "time" in (old := entry.body.get("status", {})):
        return dict(old)
    reports = (e.report.get("backups", {}) for e in state.enforcers.values() if 0 < entry.since <= e.serial)
    found = [each.get("requested", {}).get(entry.body["metadata"]["name"], {}) for each in reports]
    return dict(max(found, key=len, default={}))


def _summary(receipt: Body) -> str:
    held = receipt.get("held", ())
    further = {
        "items erased": receipt.get("erasedItems"),
        "records held": sum(hold["records"] for hold in held),
        "items held": sum(hold["items"] for hold in held),
        "records kept for others": receipt.get("keptForOthers"),
        "keys with mentions": (receipt.get("search") or {}).get("found"),
        "caveats": ", ".join(receipt.get("caveats", ())),
    }
    stated = [f"{name}: {value}" for name, value in further.items() if value]
    return "; ".join([f"records erased: {receipt['erased']}", *stated])


def _receipt(state: StoreState, entry: AdmissionEntry) -> Body | None:
    request = entry.body["metadata"]["name"], entry.body["spec"]["owner"]
    return next((e.receipts[request] for e in state.enforcers.values() if request in e.receipts), None)


def _certificate(state: StoreState, entry: AdmissionEntry) -> Body:
    credential: Credential | None = getattr(entry.in_force and entry.in_force.spec, "credential", None)
    if credential is None or credential.public_key is None:
        return {}
    issued = entry.body.get("status", {}).get("certificate")
    if state.keys:
        issued = state.keys.authority.for_client(
            credential.public_key, entry.body["metadata"]["name"], issued
        )
    return {"certificate": issued} if issued else {}
