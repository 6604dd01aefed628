"""The CRDs, the pod specs, and what GitOps tools make of a status."""

import re
from pathlib import Path

import lupa
import pytest
import yaml

from gdpruler.limits import CACHE_BYTES
from gdpruler.resources.fields import parse_quantity
from gdpruler.resources.store import StoreSpec
from gdpruler.storage import capacity
from gdpruler.storage.upkeep.memory import divide
from gdpruler_operator.config import Config
from gdpruler_operator.crds.generate import files
from gdpruler_operator.kube.kinds import Stalled, StoreId
from gdpruler_operator.main import main
from gdpruler_operator.status.conditions import Readiness, conditions
from gdpruler_operator.workload import network, pods
from gdpruler_operator.workload.containers import PodInputs, redis

ROOT = Path(__file__).parents[2]
SHOP = StoreId("n", "shop")


@pytest.mark.parametrize("folder", ["crds", "charts/gdpruler/definitions"])
def test_the_crds_are_those_of_the_models(folder):
    assert {path.name: path.read_text() for path in (ROOT / folder).iterdir()} == files(), "run `make crds`"


@pytest.mark.parametrize("field", ["retention", "maxAge", "consentLifetime"])
def test_the_api_server_takes_a_bare_0_for_a_duration_and_refuses_a_word(field):
    (version,) = yaml.safe_load(files()["datapolicies.yaml"])["spec"]["versions"]
    schema = version["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"][field]
    assert schema["x-kubernetes-int-or-string"]
    assert re.match(schema["pattern"], "1y") and not re.match(schema["pattern"], "1 year")


def pod_for(**confidential):
    spec = StoreSpec.model_validate({"confidential": confidential})
    return pods.stateful_set(PodInputs(SHOP, spec, Config("ns", "operator", "image"), "key"), 1)["spec"][
        "template"
    ]["spec"]


def test_a_device_plugin_needs_no_privilege():
    pod = pod_for(tee="sev-snp", platform="gke")
    (enforcer,) = pod["containers"]
    assert list(pod["nodeSelector"].values()) == ["SEV_SNP"]
    assert enforcer["resources"]["limits"] == {"memory": "2048Mi", "amd.com/sev-snp": "1"}
    context = enforcer["securityContext"]
    assert "privileged" not in context
    assert (context["runAsUser"], context["capabilities"]) == (0, {"drop": ["ALL"]})
    (enforcer,) = pod_for(tee="sev-snp", platform="gke", runAsRoot=False)["containers"]
    assert "runAsUser" not in enforcer["securityContext"]


def test_a_host_device_is_mounted_only_for_want_of_a_plugin():
    assert "/dev/tpmrm0" in str(pod_for(tee="azure-snp", platform="aks")["volumes"])
    pod = pod_for(tee="azure-snp", platform="aks", deviceResource="example.com/tpm")
    assert "hostPath" not in str(pod)
    assert "privileged" not in str(pod)


@pytest.mark.parametrize(
    "choice",
    [
        {"platform": "coco"},
        *({"runtimeClassName": f"kata-{n}"} for n in ("qemu-snp", "remote", "cc-isolation")),
    ],
)
def test_confidential_containers_are_refused_since_they_would_lose_the_volumes(choice):
    with pytest.raises(Stalled, match="would be lost"):
        pod_for(tee="sev-snp", **choice)
    assert pod_for(tee="sev-snp", runtimeClassName="kata-qemu")["runtimeClassName"] == "kata-qemu"


def test_a_platform_without_that_hardware_is_refused():
    with pytest.raises(Stalled, match="goes with tee azure-snp"):
        pod_for(tee="tdx", platform="aks")


def test_an_empty_list_of_peers_allows_nobody():
    spec = StoreSpec.model_validate({"networkPolicy": {"allowFrom": []}})
    assert network.network_policy(SHOP, spec, clustered=False)["spec"]["ingress"] == []


def with_status(kind, phase, observed=2):
    body = {
        "kind": kind,
        "metadata": {"namespace": "n", "name": "shop", "generation": 2},
        "spec": {"store": "shop"},
    }
    return body | {
        "status": {
            "observedGeneration": observed,
            "conditions": conditions(body, Readiness(phase, "R", "why")),
        }
    }


@pytest.mark.parametrize(
    ("phase", "observed", "health"),
    [
        ("Ready", 2, "Healthy"),
        ("Ready", 1, "Progressing"),
        ("Reconciling", 2, "Progressing"),
        ("Stalled", 2, "Degraded"),
    ],
)
def test_the_argo_cd_health_check_tells_slow_from_broken(phase, observed, health):
    settings = yaml.safe_load((ROOT / "policies/gitops/argocd/health.yaml").read_text())["data"]
    script = yaml.safe_load(settings["resource.customizations"])["gdpruler.io/*"]["health.lua"]
    lua = lupa.LuaRuntime()
    lua.globals().obj = lua.table_from(with_status("DataOwner", phase, observed), recursive=True)
    assert lua.execute(script)["status"] == health


@pytest.mark.parametrize(("limit", "most"), [("96Mi", 48 << 20), (None, int(1008 * 0.6 * 2**20))])
def test_redis_keeps_within_its_memory_limit(limit, most):
    spec = StoreSpec.model_validate(
        {"pod": {"redis": {"resources": {"limits": {"memory": limit}} if limit else None}}}
    )
    command = redis(PodInputs(SHOP, spec, Config("ns", "operator", "image"), "key"))["command"]
    assert int(command[command.index("--maxmemory") + 1]) == most


def enforcers_memory(**fields):
    spec = StoreSpec.model_validate({"confidential": {"tee": "simulated"}, **fields})
    template = pods.stateful_set(PodInputs(SHOP, spec, Config("ns", "operator", "image"), "key"), 1)["spec"]
    resources = template["template"]["spec"]["containers"][0]["resources"]
    return [parse_quantity(resources[side]["memory"]) for side in ("requests", "limits")]


@pytest.mark.parametrize("cache_bytes", [None, 0, 1 << 30, 16 << 30])
def test_the_default_limit_has_room_for_the_working_set_and_a_million_people(cache_bytes):
    request, limit = enforcers_memory(limits={"cacheBytes": cache_bytes})
    shares = divide(limit, cache_bytes)
    assert request <= limit
    index_bytes = 1_000_000 * (capacity.KEY_BYTES + capacity.OWNER_BYTES)
    assert shares.cache_beside(index_bytes) == (CACHE_BYTES if cache_bytes is None else cache_bytes)
    assert shares.index_bytes * capacity.WARN_AT > index_bytes


def test_the_default_limit_is_not_below_the_stores_own_budget():
    assert enforcers_memory(limits={"memoryBytes": 5_000_000_000})[1] >= 5_000_000_000


def test_the_production_overlay_limits_the_memory_of_both_containers():
    pod = yaml.safe_load((ROOT / "policies/gitops/production/store.yaml").read_text())["spec"]["pod"]
    for container in ("enforcer", "redis"):
        resources = pod[container]["resources"]
        assert parse_quantity(resources["limits"]["memory"]) > parse_quantity(resources["requests"]["memory"])


def test_an_operator_does_not_start_under_a_newer_chart(monkeypatch):
    monkeypatch.setattr("sys.argv", ["gdpruler-operator", "--chart-version=10.0.0", "--kubeconfig=absent"])
    monkeypatch.setattr("os._exit", pytest.fail)
    with pytest.raises(SystemExit, match=r"the chart 10\.0\.0: set image\.tag"):
        main()
