"""The guides for Kubernetes, as printed. `test_quick_start.py` follows the installation."""

import os
import re
import sys
from pathlib import Path

import pytest
import yaml

from tests.support import kube
from tests.support.guides import follow, section
from tests.support.kube import ROOT, eventually
from tools.reference import resources

READ = ("shop-api", "GET", "alice:preferences")
OWNERS = (
    "kubectl get pvc/data-shop-0 secret/shop-keys configmap/shop-witness -o jsonpath='{..ownerReferences}'"
)
# With the headers that a browser sends to the public name.
SIGN_IN = """
kubectl port-forward service/shop-console 8081:443 &
browse() {
  curl --silent --show-error --fail --retry 10 --retry-all-errors --cacert shop-ca.crt --cookie jar \
    --cookie-jar jar --connect-to privacy.example.com:443:127.0.0.1:8081 "$@"
}
token=$(kubectl get secret dpa -o jsonpath='{.data.token}' | base64 -d)
browse --header 'Origin: https://privacy.example.com' --data "token=$token" \
  https://privacy.example.com/console/sign-in
browse https://privacy.example.com/console/overview
"""


@pytest.fixture(scope="module")
def shop(module_shop):
    shop = module_shop("guides", deletionPolicy="Delete").open()
    assert shop.ask("shop-api", "SET", "alice:preferences", "dark") is True
    return shop


@pytest.fixture
def in_shop(shop, tmp_path):
    """The environment of a reader whose current namespace is the shop's."""
    environment = shop.environment(tmp_path)
    return environment | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"}


def test_the_api_server_takes_the_example_of_each_kind(shop):
    accepted = shop.kubectl("create", "--dry-run=server", "-f", "-", stdin=_renamed_examples())
    assert len(accepted.splitlines()) == len(resources.examples())


def _renamed_examples():
    """Return the examples under names that the shop does not use."""
    return "---\n".join(resources.examples().values()).replace("metadata: {name: ", "metadata: {name: new-")


def test_the_console_is_reached_under_its_public_name(in_shop, tmp_path):
    printed = follow("how-to/expose-the-console.md", tmp_path / "reader", after=SIGN_IN, env=in_shop)
    assert "/console/sign-out" in printed


def test_the_monitoring_objects_have_their_labels_and_an_enforcer_gives_metrics(in_shop, tmp_path):
    # The cluster has no Prometheus operator, so the chart is only rendered.
    upgrade = "helm upgrade gdpruler charts/gdpruler --namespace gdpruler --reset-then-reuse-values"
    render = f"helm template gdpruler {ROOT}/charts/gdpruler --show-only templates/monitoring.yaml >made.yaml"
    steps = ("Turn on metrics, alerts and the dashboard", "Check that it works")
    follow("how-to/monitor.md", tmp_path / "reader", sections=steps, replacing={upgrade: render}, env=in_shop)
    made = yaml.safe_load_all((tmp_path / "reader" / "made.yaml").read_text())
    assert sorted((each["kind"], each["metadata"]["labels"].get("release")) for each in made) == [
        ("ConfigMap", None),
        *[("PodMonitor", "prometheus")] * 3,
        ("PrometheusRule", "prometheus"),
    ]


def test_an_application_in_another_namespace_signs_in_with_its_service_account(shop, in_shop, tmp_path):
    web = kube.Namespace("web")
    try:
        follow(
            "how-to/connect.md",
            tmp_path / "reader",
            sections=["Trust the store's CA"],
            replacing={"--namespace web": f"--namespace {web.name}"},
            env=in_shop,
        )
        text = section((ROOT / "docs/how-to/connect.md").read_text(), "With a ServiceAccount")
        text = text.replace("namespace: web", f"namespace: {web.name}").replace("shop.default.svc", shop.host)
        controller, in_pod = map(yaml.safe_load, re.findall(r"(?s)```yaml\n(.*?)```", text))
        (container,) = in_pod.pop("containers")
        pod = kube.restricted_pod(image="redis:7", command=["sleep", "infinity"], **container)
        pod["spec"] |= in_pod
        shop.apply(controller)
        web.kubectl("create", "serviceaccount", "api")
        web.apply(pod)
        shop.ready("datacontroller/api")
        web.ready("pod/api")
        ask = (
            f"redis-cli -h {shop.host} -p 6380 --tls --cacert /etc/shop/ca.crt "
            "--user api --pass $(cat /etc/shop/token) GET alice:preferences"
        )
        assert web.kubectl("exec", "api", "--", "sh", "-c", ask).strip() == "dark"
    finally:
        web.delete()


def test_deleting_the_stateful_set_keeps_the_data_of_a_store_that_would_take_it_along(shop):
    def claims():
        return {each["metadata"]["uid"]: each["metadata"] for each in shop.get("pvc")["items"]}

    before = claims()
    for metadata in before.values():
        assert [owner["kind"] for owner in metadata["ownerReferences"]] == ["CompliantStore"]
    shop.kubectl("delete", "statefulset/shop", "--cascade=foreground")
    eventually(lambda: shop.serving().ask(*READ) == "dark")
    assert claims().keys() == before.keys()


def test_a_deleted_store_keeps_its_data_until_that_is_destroyed(shop, in_shop, tmp_path):
    def left():
        objects = shop.get("pods,pvc,secrets,configmaps", "--selector=gdpruler.io/store=shop")["items"]
        return sorted(each["metadata"]["name"] for each in objects)

    delete = "kubectl delete compliantstore shop"
    # The page has its reader wait until nothing goes with the store.
    patiently = {delete: f'while [ -n "$({OWNERS})" ]; do sleep 1; done; {delete}'}
    keeping = ("1. Save what you still need", "2. Delete the store, and keep its data")
    follow("how-to/uninstall.md", tmp_path / "keep", sections=keeping, replacing=patiently, env=in_shop)
    assert "kind: DataPolicy" in (tmp_path / "keep" / "resources.yaml").read_text()
    eventually(lambda: left() == ["audit-shop-0", "data-shop-0", "shop-keys", "shop-witness"])

    assert shop.open().ask(*READ) == "dark"

    destroying = (keeping[1], "3. Destroy the data")
    follow("how-to/uninstall.md", tmp_path / "destroy", sections=destroying, replacing=patiently, env=in_shop)
    eventually(lambda: left() == [])


@pytest.mark.alone
def test_the_last_steps_of_uninstalling_leave_nothing_in_the_cluster(no_operator, tmp_path):
    def left():
        kinds = "crds,clusterroles,clusterrolebindings,namespaces"
        kinds += ",validatingadmissionpolicies,validatingadmissionpolicybindings"
        return [name for name in kube.run("kubectl", "get", kinds, "-o=name").split() if "gdpruler" in name]

    kube.installation.install("replicas=1")
    assert left()
    follow("how-to/uninstall.md", tmp_path, sections=("4. Remove the operator", "5. Remove the CRDs"))
    assert left() == []
