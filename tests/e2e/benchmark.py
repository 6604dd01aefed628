"""How soon an objection is enforced, and the operator's memory, with many DataOwners: `make bench-operator`.

It needs what `make e2e` needs. The time runs from before `kubectl apply` starts to the first denied read,
so the cluster must share this machine's clock.
"""

import argparse
import json
import re
import statistics
import threading
import time

from gdpruler.resources.credentials import hash_token
from tests.support import kube


def seconds_to_enforce(shop, rounds):
    read, target = ("GET", "bob:cart"), shop.target("recommender")
    for _ in range(rounds):
        shop.agent.until(target, read, "tea", 60)
        applying = threading.Thread(target=lambda: shop.edit("dataowner/bob", objections=["recommendations"]))
        started = time.time()
        applying.start()
        yield shop.agent.until(target, read, "objection", 60) - started
        applying.join()
        shop.edit("dataowner/bob")
        shop.ready("dataowner/bob")


def measure(shop, rounds):
    times = list(seconds_to_enforce(shop, rounds))
    status = kube.run("kubectl", "exec", *kube.OPERATOR, "--", "cat", "/proc/1/status")
    return {
        "dataOwners": len(shop.kubectl("get", "dataowners", "-o=name").split()),
        "medianSeconds": round(statistics.median(times), 2),
        "worstSeconds": round(max(times), 2),
        "operatorPeakMB": round(int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6),
    }


def owner(number):
    credential = {"tokenSha256": hash_token(f"not a real token {number}")}
    choices = {
        "purposes": ["orders", "recommendations"],
        "objections": ["marketing"],
        "share": ["recommender"],
    }
    return kube.resource("DataOwner", f"owner-{number}", store="shop", credential=credential, **choices)


def all_ready(shop):
    return set(shop.kubectl("get", "dataowners", "-o=jsonpath={..conditions[0].status}").split()) == {
        "True"
    } and ("-1" not in shop.kubectl("get", "dataowners", "-o=jsonpath={..status.observedGeneration}"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--owners", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=10)
    options = parser.parse_args()
    kube.require_disposable()
    kube.installation.ensure()
    clients = kube.Namespace("clients")
    shop = kube.Shop("benchmark", kube.Agent(clients))
    try:
        shop.open().ask("shop-api", "SET", "bob:cart", "tea")
        print(json.dumps(measure(shop, options.rounds)), flush=True)
        started = time.monotonic()
        shop.apply(*map(owner, range(options.owners)))
        kube.eventually(lambda: all_ready(shop), 600)
        loading = round(time.monotonic() - started)
        print(json.dumps(measure(shop, options.rounds) | {"secondsUntilAllReady": loading}), flush=True)
        kube.scale_operator(0)
        kube.scale_operator(1)
        # Once this is confirmed, the enforcer has linked again.
        shop.edit("dataowner/alice", retention="80d")
        shop.ready("dataowner/alice")
        print(json.dumps(measure(shop, options.rounds) | {"afterRestart": True}))
    finally:
        shop.agent.close()
        shop.delete()
        clients.delete()


if __name__ == "__main__":
    main()
