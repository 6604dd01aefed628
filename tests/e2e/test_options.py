"""Other ways to run a store, and the operator."""

import datetime
import json
import secrets

import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from gdpruler.keyring import Keyring
from gdpruler_operator.keys.authority import CertificateAuthority
from tests.support import kube
from tests.support.kube import eventually, resource

SIMULATED = {"tee": "simulated"}


def start_redis(namespace, host):
    authority, key = CertificateAuthority(Keyring.create("cache")), ec.generate_private_key(ec.SECP256R1())
    public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    password = f"p@ss/{secrets.token_hex(8)}"
    namespace.secret(
        "cache",
        password=password,
        ca=authority.certificate,
        key=key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode(),
        crt=authority.for_server(public, [host], datetime.timedelta(days=1)),
    )
    options = (
        "--port 0 --tls-port 6379 --tls-cert-file /tls/crt --tls-key-file /tls/key --tls-auth-clients no"
    )
    command = ["redis-server", *options.split(), "--dir", "/tmp", "--requirepass", password]
    pod = kube.restricted_pod(
        "cache", "redis:7", command, volumeMounts=[{"name": "tls", "mountPath": "/tls"}]
    )
    pod["spec"]["volumes"] = [{"name": "tls", "secret": {"secretName": "cache"}}]
    namespace.apply(pod)
    namespace.kubectl("expose", "pod/cache", "--port=6379")
    return password


def test_an_external_redis_holds_only_sealed_records_and_deletion_can_take_the_keys(new_shop):
    references = {
        "passwordSecretRef": {"name": "cache", "key": "password"},
        "caSecretRef": {"name": "cache", "key": "ca"},
    }
    shop = new_shop("external", external={"host": "cache", **references}, deletionPolicy="Delete")
    password = start_redis(shop, "cache")
    assert shop.open().ask("shop-api", "SET", "alice:preferences", "dark") is True
    assert shop.ask("recommender", "GET", "alice:preferences") == "dark"
    client = ("exec", "cache", "--", "redis-cli", "--tls", "--cacert", "/tls/ca", "-a", password, "--no-raw")
    stored = shop.kubectl(*client, "KEYS", "*")
    assert stored.startswith("1)")
    assert "alice" not in stored

    shop.kubectl(*client, "ACL", "SETUSER", "default", ">the-next-password")
    shop.kubectl("patch", "secret/cache", "-p", json.dumps({"stringData": {"password": "the-next-password"}}))
    shop.kubectl("annotate", "pod/shop-0", "example.com/touched=1")  # the kubelet then updates its volumes
    eventually(lambda: "with the new password" in shop.kubectl("logs", "shop-0"), 180)
    shop.kubectl(*client, "ACL", "SETUSER", "default", f"<{password}")
    with_next = ["the-next-password" if word == password else word for word in client]
    assert shop.kubectl(*with_next, "CLIENT", "KILL", "TYPE", "normal").strip() != "(integer) 0"
    eventually(lambda: shop.ask("shop-api", "SET", "alice:preferences", "light") is True)
    log = shop.kubectl("logs", "shop-0")
    assert password not in log and "the-next-password" not in log

    shop.kubectl("delete", "compliantstore/shop")
    left = ("get", "persistentvolumeclaims,secrets,configmaps", "-l=gdpruler.io/store", "-o=name")
    eventually(lambda: not shop.kubectl(*left))


def test_a_broken_store_is_stalled_and_recovers_when_mended(new_shop):
    shop = new_shop("broken", tls={"enabled": False}, engine="rocksdb")
    shop.kubectl("create", "service", "clusterip", "taken", "--tcp=80")
    shop.apply(resource("CompliantStore", "taken", confidential=SIMULATED))
    shop.edit("compliantstore/shop", pod={"enforcer": {"image": "Not An Image"}})
    shop.reaches("compliantstore/taken", "Stalled", "NameTaken")
    assert shop.get("service/taken")["spec"]["ports"][0]["port"] == 80
    shop.reaches("compliantstore/shop", "Stalled", "InvalidImageName")
    shop.edit("compliantstore/shop", pod={"enforcer": {"resources": {"limits": {"memory": "24Mi"}}}})
    assert "pod.enforcer.resources" in shop.reaches("compliantstore/shop", "Stalled", "OOMKilled")

    shop.kubectl("delete", "compliantstore/taken")
    shop.options = {"ssl": False}
    assert shop.open().ask("shop-api", "SET", "alice:a", "1") is True


def test_the_optional_parts_of_the_chart_and_the_production_overlay_are_valid(new_shop):
    options = (
        "--set=podMonitor.enabled=true,prometheusRule.enabled=true,dashboard.enabled=true,crds.install=false"
    )
    kinds = [
        each["kind"] for each in yaml.safe_load_all(kube.run("helm", "template", "charts/gdpruler", options))
    ]
    assert (kinds.count("PodMonitor"), kinds.count("PrometheusRule")) == (3, 1)
    assert "CustomResourceDefinition" not in kinds and "ConfigMap" in kinds
    gke = kube.run("helm", "template", "charts/gdpruler", "--set=confidential.deviceResource=amd.com/sev-snp")
    assert "runAsUser: 0" in gke and "privileged: true" not in gke
    with pytest.raises(kube.Failed, match="allowSimulate"):
        kube.run("helm", "template", "charts/gdpruler", "--set=allowSimulate=true")

    overlay = kube.run("kubectl", "kustomize", "policies/gitops/production").replace(
        "  namespace: shop\n", ""
    )
    shop = new_shop("production")
    level = "pod-security.kubernetes.io/enforce=baseline"
    kube.run("kubectl", "label", "--overwrite", "namespace", shop.name, level)
    shop.kubectl("apply", "-f", "-", stdin=overlay)
    assert "selector" in shop.reaches("compliantstore/shop", "Reconciling", "Unschedulable")


@pytest.mark.alone
def test_one_namespace_no_simulation_and_a_probe_that_notices_a_dead_watch(no_operator, new_shop):
    shop, elsewhere = new_shop("watched"), new_shop("unwatched")
    try:
        kube.installation.install(f"watchNamespace={shop.name}", "allowSimulated=false", "resyncSeconds=2")
        for namespace in (elsewhere, shop):
            namespace.edit("compliantstore/shop")
        shop.reaches("compliantstore/shop", "Stalled", "SimulatedNotAllowed")
        assert elsewhere.get("compliantstore/shop")["status"] == {"observedGeneration": -1}
        account = "--as=system:serviceaccount:gdpruler:gdpruler-operator"
        assert "secrets" not in elsewhere.kubectl("auth", "can-i", "--list", account)

        no_watch = [{"op": "replace", "path": "/rules/0/verbs", "value": ["list"]}]
        shop.kubectl("patch", "role/gdpruler-operator-gdpruler", "--type=json", "-p", json.dumps(no_watch))
        kube.run("kubectl", "delete", "pods", "--namespace=gdpruler", "--all")

        def probe_fails():
            ask = "import urllib.request as http; http.urlopen('http://127.0.0.1:8081/healthz')"
            try:
                kube.run("kubectl", "exec", *kube.OPERATOR, "--", "python", "-c", ask)
            except kube.Failed as failure:
                return "HTTP Error 503" in str(failure)
            return False

        eventually(probe_fails, 120)
    finally:
        shop.delete()
        elsewhere.delete()
