"""A store with a consent banner, for the tests of collectors, lifetimes and consent files."""

import json

import yaml

from tests.support.inprocess import ask

POLICY = {
    "keys": ["{owner}:*"],
    "owner": {"from": "key"},
    "purposes": ["service", "marketing", "analytics"],
    "consentRequired": ["marketing"],
    "share": ["mailer", "worker"],
}
RESOURCES = {
    ("DataPolicy", "people"): POLICY,
    ("DataController", "app"): {"purposes": ["service"], "actForOwners": True},
    ("DataProcessor", "mailer"): {"purposes": ["marketing"]},
    ("DataProcessor", "worker"): {"purposes": ["service"]},
    ("DataProcessor", "banner"): {"collectsConsent": ["marketing"]},
    ("PrivacyOfficer", "officer"): {},
    ("DataOwner", "ann"): {},
}


def manifests(resources=RESOURCES):
    """The resources as YAML, for `gdpruler up`."""

    def document(kind, name, spec):
        return {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}

    documents = [document("CompliantStore", "test", {})]
    for (kind, name), spec in resources.items():
        secret = {} if kind == "DataPolicy" else {"credential": {"secretRef": {"name": name, "key": "token"}}}
        documents.append(document(kind, name, {"store": "test", **secret, **spec}))
    return yaml.safe_dump_all(documents)


async def send(link, *rows, step="IMPORT"):
    """Send rows of owner, verb, item and instant, and return the reply."""
    whole = [[owner, "", verb, item, at, at, ""] for owner, verb, item, at in rows]
    return await ask(link, "GDPR.CHOICES", step, json.dumps(whole))
