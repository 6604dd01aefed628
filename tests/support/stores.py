"""The entities and DataPolicies of the small stores in tests/values."""

from tests.support.dropin import manifest

ENTITIES = {
    ("DataController", "app"): {"purposes": ["service"], "actForOwners": True},
    ("DataProcessor", "worker"): {"purposes": ["service"]},
    ("DataProcessor", "mailer"): {"purposes": ["marketing"]},
    ("PrivacyOfficer", "officer"): {},
    ("Regulator", "dpa"): {},
    **{("DataOwner", name): {} for name in ("ann", "ben", "cy")},
}
_OPEN = {"purposes": ["service", "marketing"], "share": ["worker", "mailer"], "writers": ["worker"]}


def resources(**policies):
    """Each policy covers the keys that begin with its name and a colon, unless it has `keys`."""
    specs = {
        name: {"keys": [f"{name}:*"], "owner": {"from": "none"}, **_OPEN, **spec}
        for name, spec in policies.items()
    }
    return ENTITIES | {("DataPolicy", name): spec for name, spec in specs.items()}


def manifests(**policies):
    """The same as `resources`, for `gdpruler up`."""
    declared = [manifest(kind, name, **spec) for (kind, name), spec in resources(**policies).items()]
    return [manifest("CompliantStore", "store"), *declared]


async def connections(enforcer, names):
    return [await enforcer.connect(name) for name in names.split()]
