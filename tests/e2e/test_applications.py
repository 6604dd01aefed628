"""How an application, a GitOps tool and someone with new nodes meet the product."""

import base64
import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support import kube
from tests.support.kube import ROOT, eventually, resource


def test_an_application_connects_with_its_service_account_or_a_secret_made_for_it(new_shop):
    shop = new_shop("connect", engine="rocksdb").open()
    shop.kubectl("create", "serviceaccount", "web")
    account = {"serviceAccount": {"namespace": shop.name, "name": "web"}}
    shop.apply(
        resource("DataController", "web", store="shop", purposes=["orders"], credential=account),
        resource("DataController", "job", store="shop", purposes=["orders"], connectionSecret="job-redis"),
    )
    shop.ready()
    shop.tokens["web"] = shop.kubectl("create", "token", "web", f"--audience={shop.host}").strip()
    assert shop.ask("web", "SET", "alice:a", "1") is True
    shop.tokens["web"] = shop.kubectl("create", "token", "web").strip()
    assert "audience" in shop.ask("web", "PING")

    def connects():
        secret = {
            key: base64.b64decode(text).decode() for key, text in shop.get("secret/job-redis")["data"].items()
        }
        shop.agent.write(f"{shop.ca}.made", secret["ca.crt"])
        target = {key: secret[key] for key in ("host", "username", "password")}
        target |= {"port": int(secret["port"]), "ssl_ca_certs": f"{shop.ca}.made"}
        return shop.agent.command(target, ["GET", "alice:a"]) == "1" and secret["password"]

    shop.tokens["job"] = connects()
    assert shop.tokens["job"]
    shop.patch("datacontroller/job", tokenGeneration=2)
    shop.reaches("datacontroller/job", "Ready", "InForce")
    rotated = connects()
    assert rotated and rotated != shop.tokens["job"]
    assert shop.ask("job", "PING") is True

    shop.kubectl("delete", "secret/job-redis")
    assert eventually(connects) != rotated
    assert "AuthenticationError" in shop.ask("job", "PING")
    shop.tokens["job"] = rotated
    assert "AuthenticationError" in shop.ask("job", "PING")
    shop.kubectl("delete", "datacontroller/job")
    eventually(lambda: "job-redis" not in shop.kubectl("get", "secrets"))


def test_flux_syncs_the_shop_is_ready_only_once_it_is_in_force_and_prunes(new_shop):
    folder = Path(kube.provided("E2E_FLUX_FOLDER", "the Git repository that Flux's controllers are served"))
    shop = new_shop("flux")
    shutil.copytree(ROOT / "policies/shop", folder / "policies/shop", dirs_exist_ok=True)
    source, _, sync = yaml.safe_load_all((ROOT / "policies/gitops/flux/sync.yaml").read_text())
    source["spec"] |= {"url": os.environ["E2E_FLUX_URL"], "interval": "2s"}
    sync["spec"] |= {"targetNamespace": shop.name}
    manifests, flux = yaml.safe_dump_all([source, sync]), ("kubectl", "--namespace=flux-system")

    def push():
        git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.com")
        kube.run(*git, "add", ".")
        kube.run(*git, "commit", "--allow-empty", "--message=Change the shop")
        return kube.run(*git, "rev-parse", "HEAD").strip()

    def synced(commit):
        revision = ("get", "kustomization/shop", "-o=jsonpath={.status.lastAppliedRevision}")
        eventually(lambda: commit in kube.run(*flux, *revision), 240)

    first = push()
    kube.run(*flux, "apply", "-f", "-", stdin=manifests)
    try:
        synced(first)
        assert kube.condition(shop.get("compliantstore/shop"), "Ready")["status"] == "True"
        assert shop.serving().ask("shop-api", "SET", "bob:a", "1") is True
        assert shop.ask("recommender", "GET", "bob:a") == "1"
        owners = folder / "policies/shop/owners.yaml"
        bob = next(
            each for each in yaml.safe_load_all(owners.read_text()) if each["metadata"]["name"] == "bob"
        )
        bob["spec"]["objections"] = ["recommendations"]
        owners.write_text(yaml.safe_dump(bob))
        synced(push())
        assert "objection" in shop.ask("recommender", "GET", "bob:a")
        eventually(lambda: "AuthenticationError" in shop.ask("alice", "PING"))
    finally:
        kube.run(*flux, "delete", "-f", "-", "--wait=false", stdin=manifests)


def test_the_doctor_prints_a_block_with_which_a_store_serves_as_root_without_capabilities(new_shop):
    shop = new_shop("doctor")
    shop.kubectl(
        "label", "namespace", shop.name, "--overwrite", "pod-security.kubernetes.io/enforce=baseline"
    )
    doctor = [
        Path(sys.executable).with_name("kubectl-gdpruler"),
        "doctor",
        "-n",
        shop.name,
        "--image",
        kube.IMAGE,
    ]
    absent = subprocess.run([*doctor, "--platform=gke", "--timeout=3"], capture_output=True, text=True)
    assert absent.returncode == 1 and "nodes are available" in absent.stderr

    block = yaml.safe_load(kube.run(*doctor, "--tee=simulated"))
    shop.manifests["compliantstore/shop"]["spec"]["confidential"] = block["confidential"] | {
        "runAsRoot": True
    }
    assert shop.open().ask("shop-api", "SET", "alice:a", "1") is True
    process = shop.kubectl("exec", "shop-0", "--", "cat", "/proc/1/status")
    assert "Uid:\t0\t" in process and "CapEff:\t0000000000000000" in process
