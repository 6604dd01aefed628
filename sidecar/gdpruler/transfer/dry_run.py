"""The dry run: which keys no DataPolicy covers, and draft manifests that would cover them."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import yaml

from gdpruler.client.connection import translating_errors
from gdpruler.resources.patterns import KeyPattern, overlap
from gdpruler.transfer.copying import Tally
from gdpruler.transfer.endpoints import Endpoint
from gdpruler.transfer.key_patterns import ANY, Shapes
from gdpruler.transfer.migration import Observer
from gdpruler.transfer.sessions import SESSION_KEYS
from gdpruler.transfer.values import scan

_TYPES = (b"string", b"hash", b"set", b"list", b"zset", b"none")
_PERSON = re.compile(r"(?:user|customer|account|member|client|person|profile|uid)s?:\*(?=:|$)", re.IGNORECASE)
_ADVICE = """\
# Drafts, from key names alone. For each one decide whose data it is (`owner`), what it is for
# (`purposes`) and how long it is kept (`retention`). With `from: writer` the records belong to
# the importing controller, and erasing a person does not find them.
"""


@dataclass
class ImportPlan:
    keys: int
    uncovered: dict[str, int]  # by pattern
    unsupported: dict[str, int]  # by type

    @property
    def covered(self) -> int:
        return self.keys - sum(self.uncovered.values()) - sum(self.unsupported.values())


def plan_import(
    source: Endpoint, patterns: Iterable[str], observe: Observer = lambda tally: None
) -> ImportPlan:
    covering = [re.compile(KeyPattern(text).regex, re.DOTALL) for text in patterns]
    shapes, tally = Shapes(), Tally()
    unsupported: Counter[str] = Counter()
    with source, translating_errors():
        places = [(node, db, size) for node in source.nodes for db, size in source.sizes(node).items()]
        tally.total = sum(size for _, _, size in places)
        for node, db, _ in places:
            node.select(db)
            for _, keys in scan(node):
                for key, kind in zip(keys, node.pipeline([("TYPE", key) for key in keys]), strict=True):
                    if kind not in _TYPES:
                        unsupported[kind.decode() if isinstance(kind, bytes) else "unreadable"] += 1
                    elif not any(regex.fullmatch(key) for regex in covering):
                        shapes.add(key)
                tally.seen += len(keys)
                observe(tally)
    return ImportPlan(tally.seen, shapes.patterns(), dict(unsupported))


def _draft(pattern: str) -> tuple[str, dict[str, Any]]:
    if pattern in SESSION_KEYS:
        known = SESSION_KEYS[pattern]
        return known.library, {"keys": [pattern], "owner": dict(known.owner), "secretKeys": True}
    name = "-".join(re.findall("[a-z0-9]+", pattern.lower()))[:50].rstrip("-") or "other"
    if person := _PERSON.search(pattern):
        owned = pattern[: person.end() - len(ANY)] + "{owner}" + pattern[person.end() :]
        return name, {"keys": [owned], "owner": {"from": "key"}}
    return name, {"keys": [pattern], "owner": {"from": "writer"}}


def draft_manifests(plan: ImportPlan, store: str, purposes: list[str], patterns: Iterable[str]) -> str:
    """A draft that would tie with another pattern could not be applied, so it is commented out."""
    taken = [KeyPattern(text) for text in patterns]
    names: Counter[str] = Counter()
    text = _ADVICE if plan.uncovered else ""
    for pattern, count in plan.uncovered.items():
        name, spec = _draft(pattern)
        names[name] += 1
        manifest = {
            "apiVersion": "gdpruler.io/v1alpha1",
            "kind": "DataPolicy",
            "metadata": {"name": f"imported-{name}" + (f".{names[name]}" if names[name] > 1 else "")},
            "spec": {"store": store, **spec, "purposes": purposes, "mode": "Audit"},
        }
        document = yaml.safe_dump(manifest, sort_keys=False, default_flow_style=None)
        drafted = KeyPattern(spec["keys"][0])
        rival = next(
            (each for each in taken if each.literals == drafted.literals and overlap(each, drafted)), None
        )
        if rival is None:
            taken.append(drafted)
            text += f"---\n# Keys in the source: {count}\n{document}"
        else:
            text += f"# Keys in the source: {count}. This ties with {rival.text!r}: make one more specific.\n"
            text += "".join(f"# {line}\n" for line in ["---", *document.splitlines()])
    return text
