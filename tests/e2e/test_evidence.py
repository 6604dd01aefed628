"""Older copies of a store's volumes are put back."""

import re

from tests.support import kube
from tests.support.kube import IMAGE, eventually


def on_stopped_volumes(shop, script):
    """Runs a script on the volumes while the store is away, as a restore from a snapshot would."""
    shop.kubectl("delete", "compliantstore/shop", "--cascade=foreground")
    names = ("data", "audit")
    mounts = [{"name": name, "mountPath": f"/{name}"} for name in names]
    pod = kube.restricted_pod("restore", IMAGE, ["sh", "-ec", script], volumeMounts=mounts)
    pod["spec"]["securityContext"] |= {"runAsUser": 65532, "fsGroup": 65532}
    pod["spec"]["restartPolicy"] = "Never"
    pod["spec"]["volumes"] = [
        {"name": n, "persistentVolumeClaim": {"claimName": f"{n}-shop-0"}} for n in names
    ]
    shop.apply(pod)
    shop.kubectl("wait", "pod/restore", "--for=jsonpath={.status.phase}=Succeeded", "--timeout=2m")
    shop.kubectl("delete", "pod/restore")
    shop.edit("compliantstore/shop")


def test_a_restore_and_a_rolled_back_log_show_in_the_status(new_shop):
    shop = new_shop("evidence").open()
    shop.ask("shop-api", "MSET", "alice:a", "1", "bob:a", "2")
    copy = "cp -r /data/appendonlydir /data/old"
    shop.kubectl("exec", "shop-0", "-c=redis", "--", "sh", "-c", copy)
    assert '"erased": 1' in shop.ask("shop-api", "GDPR.ERASE", "bob").replace('":1', '": 1')
    shop.ask("dpa", "GDPR.QUERY", 'query(getLogs("alice:a"))')
    shop.kubectl("exec", "shop-0", "--", "cp", "-r", "/audit/log", "/audit/old")
    copied = int(shop.kubectl("exec", "shop-0", "--", "cat", "/audit/old/checkpoint").split("\n")[1])

    def witness_is_ahead():
        shop.ask("shop-api", "GET", "alice:a")
        return (
            int(shop.get("configmap/shop-witness")["data"]["shop-0.checkpoint"].split("\n")[1]) > copied + 10
        )

    eventually(witness_is_ahead)
    on_stopped_volumes(
        shop, "cd /data; rm -r appendonlydir; mv old appendonlydir; cd /audit; rm -r log; mv old log"
    )
    shop.serving().reaches("compliantstore/shop", "Restored", "OlderData")
    assert shop.ask("shop-api", "MGET", "alice:a", "bob:a") == ["1", None]

    def contradiction():
        log = kube.condition(shop.get("compliantstore/shop"), "LogConsistent")
        return log["reason"] == "WitnessContradicted" and log["message"]

    (annotation,) = re.findall(r"gdpruler.io/accept-log=\S+", eventually(contradiction))
    shop.kubectl("annotate", "compliantstore/shop", annotation)
    eventually(lambda: not contradiction())
    eventually(lambda: shop.get("configmap/shop-witness")["data"]["shop-0.abandoned"])
