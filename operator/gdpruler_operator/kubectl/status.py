"""`kubectl gdpruler status`: sums up each store."""

import json
from collections import Counter
from collections.abc import Callable
from typing import Annotated

import typer

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.cache import store_of
from gdpruler_operator.kube.kinds import Body, StoreId
from gdpruler_operator.kubectl.calls import ContextOption, failure, kubectl
from gdpruler_operator.kubectl.running import Checked, ClusterCheck
from gdpruler_operator.status.conditions import Readiness, condition_of, readiness_of

MOST_LISTED = 20
UNSEEN = Readiness("Reconciling", "NotObserved", "the operator has not seen this generation: is it running?")
PROTECTION = {
    "simulated": "SIMULATED: the evidence proves nothing, and the host can read keys and data",
    "confidential-node": "confidential node: shielded from the host, not from the cluster's administrators",
    "confidential-pod": "confidential pod: shielded from the host, and from whatever its init-data forbids",
}

# From a store and its spec, to what is found in the cluster.
Check = Callable[[StoreId, Body], Checked]


def status(
    store: Annotated[
        str | None, typer.Argument(metavar="STORE", help="Show only the store of this name.")
    ] = None,
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace",
            "-n",
            metavar="NAME",
            help="The namespace to look in. Default: that of the context.",
        ),
    ] = None,
    everywhere: Annotated[
        bool, typer.Option("--all-namespaces", "-A", help="Look in every namespace.")
    ] = False,
    context: ContextOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Show the state of each store, and which resources are not in force.

    The command also checks the store's status against its pods and the operator. The exit status is 0 only if
    each store is Ready and not degraded, its log is not in doubt, and all its resources are in force. It is 1
    otherwise, and also if there is no store.

    Examples:
        kubectl gdpruler status shop -n default
        kubectl gdpruler status --all-namespaces --json
    """
    cluster = [f"--context={context}"] if context else []
    options = [f"--namespace={namespace}"] if namespace else []
    options += ["--all-namespaces"] if everywhere else []
    bodies = [body for body in _fetch([*options, *cluster]) if store in (None, _store_of(body).name)]
    summaries = summarise(bodies, ClusterCheck(cluster).check)
    if not summaries:
        raise failure(f"there is no store {store} here" if store else "there is no store here")
    typer.echo(json.dumps(summaries, indent=2) if as_json else "\n\n".join(map(render, summaries)))
    raise typer.Exit(0 if all(summary["healthy"] for summary in summaries) else 1)


def _fetch(options: list[str]) -> list[Body]:
    names = ",".join(f"{kind.plural}.{kind.group}" for kind in kinds.CUSTOM)
    result = kubectl("get", names, "-o=json", *options)
    items: list[Body] = json.loads(result.stdout or "{}").get("items", [])
    if result.returncode and not items:
        raise failure(result.stderr.strip())
    # Such as the kinds that the caller may not list.
    typer.echo(result.stderr, err=True, nl=False)
    return items


def _store_of(body: Body) -> StoreId:
    return store_of(kinds.BY_NAME[body["kind"]], body)


def summarise(bodies: list[Body], check: Check) -> list[Body]:
    groups: dict[StoreId, list[Body]] = {}
    for body in bodies:
        groups.setdefault(_store_of(body), []).append(body)
    return [_summary(store, groups[store], check) for store in sorted(groups, key=str)]


def _summary(store: StoreId, bodies: list[Body], check: Check) -> Body:
    parent = next((body for body in bodies if body["kind"] == kinds.STORE.name), None)
    members = [body for body in bodies if body is not parent]
    missing = Readiness("Stalled", "StoreNotFound", "resources name this store, and it does not exist")
    readiness = (readiness_of(parent) or UNSEEN) if parent else missing
    checked = check(store, parent["spec"]) if parent else Checked()
    # What the operator says of a store that is not Ready has the cause, so only a Ready is overruled.
    faults = list(checked.faults)
    if faults and readiness.phase == "Ready":
        readiness = faults.pop(0)
    pending = [
        {"kind": body["kind"], "name": body["metadata"]["name"], **found._asdict()}
        for body in members
        if (found := readiness_of(body) or UNSEEN).phase != "Ready"
    ]
    fields = (parent or {}).get("status", {})
    log, restored, degraded = (
        condition_of(parent or {}, n) for n in ("LogConsistent", "Restored", "Degraded")
    )
    reminders = [condition_of(parent or {}, name) for name in ("KeysSaved", "MemoryLimited")]
    return {
        "namespace": store.namespace,
        "name": store.name,
        "healthy": readiness.phase == "Ready"
        and not pending
        and log.get("status") != "False"
        and degraded.get("status") != "True",
        **readiness._asdict(),
        **{name: value for name, value in fields.items() if name not in ("conditions", "accepted")},
        **({} if checked.serving is None else {"serving": checked.serving}),
        "log": log.get("message"),
        "restored": restored.get("message"),
        "warning": degraded.get("message"),
        "toDo": [each["message"] for each in reminders if each.get("status") == "False"],
        "found": [fault.message for fault in faults],
        "notChecked": list(checked.skipped),
        "resources": dict(sorted(Counter(body["kind"] for body in members).items())),
        "notInForce": sorted(pending, key=lambda member: member["phase"] != "Stalled"),
    }


def render(summary: Body) -> str:
    keys, pending = summary.get("keys"), summary["notInForce"]
    rows = [
        ("Endpoint", summary.get("endpoint")),
        ("Protection", PROTECTION.get(summary.get("protection", ""), "no enforcer has attested")),
        ("Serving", summary.get("serving")),
        ("Primaries", ", ".join(summary.get("primaries", []))),
        ("Keys", keys and ", ".join(f"{name} {value}" for name, value in keys.items())),
        ("Policy", summary.get("policyDigest")),
        ("Log", summary["log"]),
        ("From backup", summary.get("restoredFrom")),
        ("Restored", summary["restored"]),
        ("Warning", summary["warning"]),
        *(("Found", message) for message in summary["found"]),
        *(("To do", message) for message in summary["toDo"]),
        *(("Not checked", message) for message in summary["notChecked"]),
        ("Last backup", summary.get("lastBackup", {}).get("time")),
        ("Resources", ", ".join(f"{count} {kind}" for kind, count in summary["resources"].items())),
    ]
    for refusal in summary.get("refusals", []):
        rows.append(("Refused", f"{refusal['time']} {refusal.get('pod') or 'unknown'}: {refusal['message']}"))
    rows += [
        (each["phase"], f"{each['kind']} {each['name']}: {each['message']}") for each in pending[:MOST_LISTED]
    ]
    if len(pending) > MOST_LISTED:
        rows.append(("", f"and {len(pending) - MOST_LISTED} more; --json lists them all"))
    title = "{namespace}/{name}: {phase} ({reason}): {message}".format_map(summary)
    lines = [title, *(f"  {label:<12} {text}" for label, text in rows if text)]
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
