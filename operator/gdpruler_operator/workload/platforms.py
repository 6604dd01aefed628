"""What puts a pod on confidential hardware, and lets it ask that hardware for evidence.

None of these presets has run on its platform. Labels only steer the scheduler: the evidence is what counts.
"""

from dataclasses import dataclass, field, replace

from gdpruler.resources.confidential import Confidential
from gdpruler_operator.kube.kinds import Stalled

INIT_DATA = "io.katacontainers.config.hypervisor.cc_init_data"
# A TDX quote comes only through configfs, which no device plugin passes on.
CONFIGFS = "/sys/kernel/config"
GKE_LABEL = "cloud.google.com/gke-confidential-nodes-instance-type"


@dataclass(frozen=True)
class Placement:
    node_selector: dict[str, str] = field(default_factory=dict)
    runtime_class: str | None = None
    device_resource: str | None = None
    # Opening it takes a privileged container, which the `restricted` Pod Security level forbids.
    host_device: str | None = None


PRESETS: dict[tuple[str | None, str | None], Placement] = {
    ("gke", "sev-snp"): Placement({GKE_LABEL: "SEV_SNP"}, device_resource="amd.com/sev-snp"),
    ("gke", "tdx"): Placement({GKE_LABEL: "TDX"}, host_device=CONFIGFS),
    ("aks", "azure-snp"): Placement(
        {"kubernetes.azure.com/security-type": "ConfidentialVM"}, host_device="/dev/tpmrm0"
    ),
    # EKS has no label of its own for such nodes: put this one on the node group.
    ("eks", "sev-snp"): Placement({"gdpruler.io/tee": "sev-snp"}, host_device="/dev/sev-guest"),
    ("coco", "sev-snp"): Placement({"amd.feature.node.kubernetes.io/snp": "true"}, "kata-qemu-snp"),
    ("coco", "tdx"): Placement({"intel.feature.node.kubernetes.io/tdx": "true"}, "kata-qemu-tdx"),
}


def placement(confidential: Confidential) -> Placement:
    platform, tee = confidential.platform, confidential.tee
    result = Placement() if platform is None else PRESETS.get((platform, tee))
    if result is None:
        offered = " or ".join(str(kind) for name, kind in PRESETS if name == platform)
        raise Stalled("Invalid", f"spec.confidential: platform {platform} goes with tee {offered}, not {tee}")
    if confidential.node_selector is not None:
        result = replace(result, node_selector=confidential.node_selector)
    if confidential.runtime_class_name:
        result = replace(result, runtime_class=confidential.runtime_class_name)
    if confidential.device_resource:
        result = replace(result, device_resource=confidential.device_resource, host_device=None)
    return result
