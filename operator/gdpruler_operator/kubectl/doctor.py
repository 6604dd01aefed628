"""`kubectl gdpruler doctor`: tries attestation on a node pool."""

import json
import time
from typing import Annotated

import typer

from gdpruler.polling import Deadline
from gdpruler.resources.confidential import Confidential
from gdpruler_operator.kube.kinds import Body, Stalled
from gdpruler_operator.kubectl.calls import ContextOption, failure, kubectl
from gdpruler_operator.workload.doctor import doctor_pod

DEFAULT_CLASS = "storageclass.kubernetes.io/is-default-class"


def doctor(
    image: Annotated[
        str, typer.Option(metavar="IMAGE", help="The gdpruler image, as you gave it to the chart.")
    ],
    platform: Annotated[
        str | None,
        typer.Option(
            metavar="PLATFORM", help="The platform whose confidential nodes to use: `gke`, `aks` or `eks`."
        ),
    ] = None,
    tee: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="The kind of hardware: `sev-snp`, `azure-snp`, `tdx` or `simulated`. Default: `azure-snp` "
            "on AKS, or else `sev-snp`.",
        ),
    ] = None,
    device_resource: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The resource by which a device plugin offers the attestation device, as in a "
            "CompliantStore's `confidential.deviceResource`.",
        ),
    ] = None,
    node: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The node to check. Default: any of the platform's nodes."),
    ] = None,
    variables: Annotated[
        list[str] | None,
        typer.Option(
            "--env",
            metavar="NAME=VALUE",
            help="Set an environment variable in the pod, such as HTTPS_PROXY. Repeatable.",
        ),
    ] = None,
    pin_image: Annotated[
        bool,
        typer.Option(
            "--pin-image",
            help="Also list the registers that change with each new node image, so that only this image is "
            "accepted.",
        ),
    ] = False,
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace",
            "-n",
            metavar="NAME",
            help="The namespace for the pod. Default: that of the context.",
        ),
    ] = None,
    context: ContextOption = None,
    timeout: Annotated[
        int, typer.Option(min=1, metavar="SECONDS", help="How long to wait for the pod to finish.")
    ] = 180,
) -> None:
    """Check whether an enforcer could attest on the cluster's nodes.

    The command runs `gdpruler doctor` in a pod that is set up like an enforcer's. It prints what the pod
    finds, and deletes the pod. The exit status is 1 if a check fails, or if the pod does not finish in time.

    Examples:
        kubectl gdpruler doctor --platform gke --image YOUR_IMAGE
    """
    options = [
        f"--{name}={value}" for name, value in (("namespace", namespace), ("context", context)) if value
    ]
    tee = tee or ("azure-snp" if platform == "aks" else "sev-snp")
    environment = dict(variable.partition("=")[::2] for variable in variables or ())
    try:
        given = {"platform": platform, "tee": tee, "deviceResource": device_resource}
        pod = doctor_pod(Confidential.model_validate(given), image, ["--pin-image"] * pin_image, environment)
    except (ValueError, Stalled) as error:
        raise failure(str(error)) from None
    if node:
        pod["spec"]["nodeName"] = node
    classes = json.loads(kubectl("get", "storageclasses", "-o=json", *options).stdout or "{}").get("items")
    marks = [each["metadata"].get("annotations", {}).get(DEFAULT_CLASS) for each in classes or ()]
    if classes is not None and "true" not in marks:
        typer.echo("# There is no default StorageClass: set storageClassName under `storage` and `audit`.")
    created = kubectl("create", "-f", "-", "-o=name", *options, stdin=json.dumps(pod))
    if created.returncode:
        raise failure(created.stderr.strip())
    name = created.stdout.strip()
    try:
        found = _await_end(name, options, timeout)
        typer.echo(kubectl("logs", name, *options).stdout, nl=False)
    finally:
        kubectl("delete", name, "--wait=false", *options)
    if found.get("phase") not in ("Succeeded", "Failed"):
        causes = [each["state"].get("waiting", {}) for each in found.get("containerStatuses", [])]
        cause = next(
            (each["message"] for each in causes + found.get("conditions", []) if "message" in each), ""
        )
        raise failure(f"the pod has not finished in {timeout} s. {cause}")
    raise typer.Exit(found["phase"] != "Succeeded")


def _await_end(pod: str, options: list[str], seconds: int) -> Body:
    deadline = Deadline(seconds)
    while True:
        found: Body = json.loads(kubectl("get", pod, "-o=json", *options).stdout or "{}").get("status", {})
        if found.get("phase") in ("Succeeded", "Failed") or deadline.has_passed:
            return found
        time.sleep(1)
