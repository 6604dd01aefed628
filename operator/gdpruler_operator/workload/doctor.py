"""A pod that runs `gdpruler doctor` where, and with the rights that, an enforcer would have."""

from collections.abc import Mapping

from gdpruler.resources.confidential import Confidential
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.workload import containers, identity, pods
from gdpruler_operator.workload.platforms import placement


def doctor_pod(
    confidential: Confidential, image: str, options: list[str], environment: Mapping[str, str]
) -> Body:
    place = placement(confidential)
    platform = [f"--platform={confidential.platform}"] if confidential.platform else []
    container = {
        "name": "doctor",
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        "command": ["gdpruler", "doctor", f"--tee={confidential.tee}", *platform, *options],
        "env": [{"name": name, "value": value} for name, value in environment.items()],
        "resources": {"limits": {place.device_resource: "1"}} if place.device_resource else {},
        "securityContext": containers.security_context(place),
        "volumeMounts": [containers.mount("device", place.host_device)] if place.host_device else [],
    }
    spec = {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        # It has no volumes, so the image's user does as well as one that the platform assigns.
        "securityContext": identity.ANY_USER,
        "nodeSelector": place.node_selector,
        # Confidential pools are often tainted, and the selector keeps the pod on them.
        "tolerations": [{"operator": "Exists", "effect": "NoSchedule"}] if place.node_selector else [],
        "containers": [container],
        "volumes": pods.device_volumes(place),
    }
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "gdpruler-doctor-"}, "spec": spec}
