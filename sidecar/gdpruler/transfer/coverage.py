"""What given DataPolicies attribute. Owners are found by the enforcer's own code."""

from collections import Counter
from dataclasses import dataclass, field

from gdpruler.errors import CommandError
from gdpruler.policy.policies import Policies
from gdpruler.policy.sources import WHOLE_VALUE, Contents, IdSource
from gdpruler.transfer.endpoints import RedisNode
from gdpruler.transfer.findings import Finding, Sign
from gdpruler.transfer.values import Value, ValueReader

_SIZES = {"hash": "HLEN", "set": "SCARD", "list": "LLEN", "zset": "ZCARD", "stream": "XLEN"}


def _names_someone(source: IdSource, contents: Contents) -> bool:
    try:
        return source.first_id(contents) is not None
    except CommandError:
        return False


def _fields_read_by(source: IdSource, kind: str) -> list[bytes]:
    """Return the fields of a hash that a source looks into, or for a string WHOLE_VALUE if it reads that."""
    fields = {each.field_name for each in (source, *source.otherwise) if each.reads_records}
    if kind == "string":
        return sorted(fields & {WHOLE_VALUE})
    return sorted(fields - {WHOLE_VALUE}) if kind == "hash" else []


def measure(node: RedisNode, kinds: dict[bytes, str], policies: Policies) -> dict[bytes, dict[str, int]]:
    """Return for each key whether it is `attributed`, its `items`, and how many of those are `named`."""
    counts: dict[bytes, dict[str, int]] = {key: {} for key in kinds}
    collections = [key for key, kind in kinds.items() if kind in _SIZES]
    sizes = node.pipeline([(_SIZES[kinds[key]], key) for key in collections])
    for key, size in zip(collections, sizes, strict=True):
        counts[key]["items"] = size if isinstance(size, int) else 0
    in_values = {}
    in_items = {}
    for key, kind in kinds.items():
        policy, owner = policies.match(key)
        if owner:
            counts[key]["attributed"] = 1
        elif policy and _fields_read_by(policy.owner, kind):
            in_values[key] = policy.owner
        if policy and policy.item_owner and kind in _SIZES:
            in_items[key] = policy.item_owner
    wanted = [
        (key, field) for key, source in in_values.items() for field in _fields_read_by(source, kinds[key])
    ]
    texts = node.pipeline([("HGET", key, field) if field else ("GET", key) for key, field in wanted])
    fields: dict[bytes, dict[bytes, bytes]] = {key: {} for key in in_values}
    for (key, name), text in zip(wanted, texts, strict=True):
        if isinstance(text, bytes):
            fields[key][name] = text
    for key, source in in_values.items():
        counts[key]["attributed"] = _names_someone(source, Contents(fields[key].get))
    for value in ValueReader(node, reads_lifetimes=False).values(list(in_items)) if in_items else ():
        if isinstance(value, Value) and value.words:
            count = counts[value.key]
            source = in_items[value.key]
            named = [_names_someone(source, item) for item in value.item_contents()]
            count["named"] = round(count["items"] * sum(named) / len(named))
            count["estimated"] = value.position > 0
    return counts


@dataclass
class Share:
    attributed: int = 0
    unattributed: int = 0  # under a DataPolicy that finds no owner, or the wrong one
    uncovered: int = 0
    nobody: int = 0  # under `from: none`

    @property
    def personal(self) -> int:
        return self.attributed + self.unattributed + self.uncovered

    @property
    def share(self) -> float:
        return self.attributed / self.personal if self.personal else 1


@dataclass
class Miss:
    finding: Finding
    reason: str
    keys: int = 0
    items: int = 0


@dataclass
class Coverage:
    keys: Share = field(default_factory=Share)
    # Only of collections whose items have owners, by the manifests or by the findings.
    items: Share = field(default_factory=Share)
    estimated: int = 0  # collections of which only the beginning was read
    misses: list[Miss] = field(default_factory=list)


def _is_misread(finding: Finding, policies: Policies) -> bool:
    """As `{owner}:*` takes "cart" from `cart:ann`, or `user:{owner}` takes "7:cart" from `user:7:cart`."""
    words = set(finding.pattern.glob.encode().split(b":")) - {b"*"}
    owners = [policies.match(key.name)[1] for key in finding.pattern.group.samples]
    return all(owner and not words.isdisjoint(owner.split(b":")) for owner in owners)


def _count_keys(coverage: Coverage, finding: Finding, policies: Policies, policy: str) -> None:
    counts: Counter[str] = finding.pattern.group.counts
    kind = policies.by_name[policy].owner.kind
    attributed = counts["attributed"]
    if kind == "none" and not (finding.owner and finding.owner.sign > Sign.SAME_NUMBERS):
        coverage.keys.nobody += counts["keys"]
        return
    reason = "no_owner"
    if kind == "key" and _is_misread(finding, policies):
        reason = "wrong_owner"
        attributed = 0
    coverage.keys.attributed += attributed
    if missed := counts["keys"] - attributed:
        coverage.keys.unattributed += missed
        coverage.misses.append(Miss(finding, reason, keys=missed))


def coverage_of(findings: list[Finding], policies: Policies) -> Coverage:
    coverage = Coverage()
    for finding in findings:
        policy = finding.pattern.policy
        counts = finding.pattern.group.counts
        if policy is None:
            miss = Miss(finding, "no_policy", counts["keys"], counts["items"] if finding.items else 0)
            coverage.keys.uncovered += miss.keys
            coverage.items.uncovered += miss.items
            coverage.misses.append(miss)
            continue
        _count_keys(coverage, finding, policies, policy)
        rule = policies.by_name[policy].items
        if finding.items or (rule and rule.owner):
            coverage.estimated += counts["estimated"]
            coverage.items.attributed += counts["named"]
            if missed := counts["items"] - counts["named"]:
                coverage.items.unattributed += missed
                coverage.misses.append(Miss(finding, "no_item_owner", items=missed))
    return coverage
