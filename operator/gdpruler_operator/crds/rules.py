"""What the API server checks beyond types, so that `kubectl apply` reports it at once.

The operator checks everything again with the models, and has the last word.
"""

from gdpruler_operator.kube.kinds import Body

# Those that printer columns and rules read. Other defaults stay out of the stored objects.
DEFAULTED = {
    "CompliantStore.spec.engine",
    "CompliantStore.spec.shards",
    "CompliantStore.spec.replicas",
    "CompliantStore.spec.profile",
    "DataPolicy.spec.mode",
}
DURATION = r"^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$"
QUANTITY = r"^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$"
# The models take a bare number for these, as in `retention: 0`.
NUMBER_OR_TEXT = {
    "retention": DURATION,
    "maxAge": DURATION,
    "consentLifetime": DURATION,
    "maxPolicyAge": DURATION,
    "purgeWithin": DURATION,
    "blockFor": DURATION,
    "reattributionGrace": DURATION,
    "certificateLifetime": DURATION,
    "reattestEvery": DURATION,
    "tokenOverlap": DURATION,
    "size": QUANTITY,
    "segmentSize": QUANTITY,
}


def _fixed(field: str) -> tuple[str, str]:
    return "self == oldSelf", f"{field} cannot change: create another resource"


# By the end of a field's path.
RULES: dict[str, list[tuple[str, str]]] = {
    "CompliantStore": [
        (
            "self.metadata.name.matches('^[a-z]([-a-z0-9]{0,48}[a-z0-9])?$')",
            "a store's name becomes a Service's: at most 50 lower-case letters, digits and -, a letter first",
        )
    ],
    "CompliantStore.spec.external": [
        ("has(self.host) != has(self.sentinel)", "give either host or sentinel")
    ],
    "CompliantStore.spec": [
        (
            "has(self.confidential) && has(self.confidential.tee)",
            "confidential.tee is required on Kubernetes",
        ),
        (
            "self.engine == 'redis' || (self.shards == 1 && self.replicas == 0)",
            "shards and replicas need engine: redis",
        ),
        (
            "!has(self.external) || (self.engine == 'redis' && self.shards == 1 && self.replicas == 0)",
            "external goes only with engine: redis, one shard and no replicas",
        ),
        ("!has(self.restoreFrom) || has(oldSelf.restoreFrom)", "restoreFrom acts only on a new store"),
        ("has(self.external) == has(oldSelf.external)", "external cannot be added or removed"),
        (
            "self.?keys.?generation.orValue(1) >= oldSelf.?keys.?generation.orValue(1)",
            "keys.generation cannot go down",
        ),
        (
            "(self.?keys.?custody.orValue('') == 'Owner') == (oldSelf.?keys.?custody.orValue('') == 'Owner')",
            "keys.custody cannot change",
        ),
        (
            "self.?keys.?controllerKey.hasValue() == oldSelf.?keys.?controllerKey.hasValue()",
            "keys.controllerKey cannot change",
        ),
    ],
    "CompliantStore.spec.engine": [_fixed("engine")],
    "CompliantStore.spec.keys.controllerKey": [_fixed("keys.controllerKey")],
    "CompliantStore.spec.keys": [
        (
            "self.?retireBelow.orValue(1) <= self.?generation.orValue(1)",
            "retireBelow cannot be above generation",
        )
    ],
    ".storageClassName": [_fixed("storageClassName")],
    ".spec.store": [_fixed("store")],
    ".spec.credential": [
        (
            "[has(self.tokenSha256), has(self.secretRef), has(self.publicKey), has(self.serviceAccount), "
            "has(self.oidc)].exists_one(given, given)",
            "give exactly one of tokenSha256, secretRef, publicKey, serviceAccount and oidc",
        ),
        (
            "!has(self.secondTokenSha256) || has(self.tokenSha256)",
            "secondTokenSha256 goes only with tokenSha256",
        ),
    ],
    "DataPolicy.spec": [
        (
            "self.keys.all(pattern, pattern.contains('{owner}') == (self.owner.from == 'key'))",
            "owner.from: key needs {owner} in each pattern, and {owner} needs owner.from: key",
        ),
        ("!has(self.hold) || has(self.retention)", "a hold needs a retention, which ends it"),
        (
            "!has(self.hold) || !has(self.maxAge) || string(self.maxAge) == '0'",
            "maxAge cannot stand beside a hold, which keeps the data",
        ),
    ],
    "DataPolicy.spec.owner": [
        (
            "self.from in ['hashField', 'value'] || has(self.path) == (self.from == 'json')",
            "from: json needs a path, and path needs from: json or hashField or value",
        ),
        (
            "self.from == 'value' || has(self.field) == (self.from == 'hashField')",
            "from: hashField needs a field, and field needs from: hashField or value",
        ),
        (
            "self.from == 'value' || !(has(self.pattern) || has(self.when) || has(self.otherwise))",
            "pattern, when and otherwise need from: value",
        ),
    ],
    "Backup.spec": [
        (
            "!has(self.to) || has(self.to.s3) || has(self.to.gcs) || has(self.to.azure)",
            "on Kubernetes, backups are kept in s3, gcs or azure",
        )
    ],
    "ErasureRequest.spec.owner": [_fixed("owner")],
}


def refined(path: str, node: Body) -> Body:
    rules = [rule for end, listed in RULES.items() if path.endswith(end) for rule in listed]
    if pattern := NUMBER_OR_TEXT.get(path.rpartition(".")[2]):
        del node["type"]
        node |= {"x-kubernetes-int-or-string": True, "pattern": pattern}
    if rules:
        node["x-kubernetes-validations"] = [{"rule": rule, "message": message} for rule, message in rules]
    return node
