"""A store's pods under a user that the images do not know, and with an annotated ServiceAccount."""

from gdpruler_operator.workload.identity import ANY_USER
from tests.support.kube import eventually

USER = 1000680000
# What OpenShift's restricted-v2 makes of a pod that names no user.
ASSIGNED = ANY_USER | {"runAsUser": USER, "runAsGroup": 0, "fsGroup": USER}
ROLE = "eks.amazonaws.com/role-arn"


def test_a_store_serves_under_an_assigned_user_and_gives_up_a_role(new_shop):
    pod = {"securityContext": ASSIGNED}
    shop = new_shop("any-user", pod=pod | {"serviceAccountAnnotations": {ROLE: "backups"}}).open()
    for container in ("enforcer", "redis"):
        assert shop.kubectl("exec", "shop-0", "-c", container, "--", "id", "-u").strip() == str(USER)
    assert shop.get("serviceaccount/shop-enforcer")["metadata"]["annotations"][ROLE] == "backups"
    assert shop.ask("shop-api", "SET", "alice:preferences", "dark") is True

    first = shop.get("pod/shop-0")["metadata"]["uid"]
    shop.edit("compliantstore/shop", pod=pod)
    eventually(lambda: shop.get("pod/shop-0")["metadata"]["uid"] != first)
    assert ROLE not in shop.get("serviceaccount/shop-enforcer")["metadata"].get("annotations", {})
    assert shop.serving().ask("shop-api", "GET", "alice:preferences") == "dark"
