"""Keeps the writer of a CompliantStore from borrowing the operator's rights."""

import re

from gdpruler.resources.store import StoreSpec
from gdpruler_operator.config import Config
from gdpruler_operator.kube.kinds import Stalled
from gdpruler_operator.workload.platforms import placement

_KEY_MATERIAL = ("root", "keyring.json")


def require_no_escalation(spec: StoreSpec, config: Config) -> None:
    if spec.pod.enforcer.image not in (None, config.image) and placement(spec.confidential).host_device:
        raise Stalled(
            "Invalid", "spec.pod.enforcer.image: a pod with a host device runs only the chart's image"
        )
    claim = spec.audit.archive.claim_name if spec.audit.archive else None
    if claim and re.fullmatch(r"(data|audit)-.+-\d+", claim):
        raise Stalled("Invalid", f"spec.audit.archive: the claim {claim} is named like a store's own")
    for reference in spec.external.secret_files.values() if spec.external else ():
        if reference.name == f"{config.name}-identity" or (
            reference.name.endswith("-keys") and reference.key in _KEY_MATERIAL
        ):
            raise Stalled("Invalid", f"spec.external: the Secret {reference.name} is the operator's own")
