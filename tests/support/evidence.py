"""A store for tests of the log, the ledger and the keys, and ways to ask it what happened."""

import json
import subprocess

from tests.support.servers import GDPRULER


def manifests(**store):
    def resource(kind, name, **spec):
        return json.dumps(
            {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}
        )

    def entity(kind, name, **spec):
        return resource(
            kind, name, store="shop", credential={"secretRef": {"name": name, "key": "token"}}, **spec
        )

    purposes, common = ["orders", "recommendations"], {"store": "shop", "owner": {"from": "key"}}
    return "\n---\n".join(
        [
            resource("CompliantStore", "shop", **store),
            resource(
                "DataPolicy",
                "profiles",
                keys=["{owner}:*"],
                purposes=purposes,
                share=["recommender"],
                **common,
            ),
            entity("DataController", "shop-api", purposes=["orders"], actForOwners=True),
            entity("DataProcessor", "recommender", purposes=["recommendations"]),
            entity("DataProcessor", "analytics", purposes=["analytics"]),
            entity("DataOwner", "alice"),
            entity("Regulator", "dpa"),
        ]
    )


def ask(client, *command):
    return json.loads(client.execute_command(*command))


def status(up):
    return ask(up.client("dpa"), "GDPR.STATUS")


def log_of(up, *options):
    client, entries, after = up.client("dpa"), [], []
    while True:
        page = ask(client, "GDPR.AUDIT", *options, *after)
        entries += page["entries"]
        if page["next"] is None:
            return entries
        after = ["AFTER", page["next"]]


def operations(up):
    return [entry["operation"] for entry in log_of(up)]


def gdpruler(*arguments, code=0):
    result = subprocess.run([*GDPRULER, *map(str, arguments)], capture_output=True, text=True, timeout=120)
    assert result.returncode == code and "Traceback" not in result.stderr, result.stdout + result.stderr
    return result
