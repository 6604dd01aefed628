"""The dry run: reading a Redis to learn its key patterns and whose data they hold. `scan` adds the values."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gdpruler.client.connection import translating_errors
from gdpruler.documents.vocabulary import Vocabulary
from gdpruler.policy.keymap import KeyMap
from gdpruler.policy.policies import Policies
from gdpruler.resources.patterns import KeyPattern
from gdpruler.transfer.copying import Tally
from gdpruler.transfer.coverage import measure
from gdpruler.transfer.endpoints import Endpoint
from gdpruler.transfer.findings import Finding, Judge, Sign
from gdpruler.transfer.key_patterns import FoundPattern, SampledKey, Shapes
from gdpruler.transfer.migration import Observer
from gdpruler.transfer.places import OWNER, Places
from gdpruler.transfer.sessions import SESSION_KEYS
from gdpruler.transfer.values import Value, ValueReader, scan

_TYPES = (b"string", b"hash", b"set", b"list", b"zset", b"stream")


@dataclass
class ImportPlan:
    keys: int
    unsupported: dict[str, int]  # by type
    findings: list[Finding]
    unknown_words: list[str]  # those that are written out, on the evidence of counts alone
    unreadable: int = 0  # sampled values that the source refused

    @property
    def uncovered(self) -> dict[str, int]:
        patterns = (finding.pattern for finding in self.findings)
        return {each.glob: each.group.counts["keys"] for each in patterns if each.policy is None}

    @property
    def covered(self) -> int:
        return self.keys - sum(self.uncovered.values()) - sum(self.unsupported.values())


class DryRun:
    def __init__(
        self,
        source: Endpoint,
        covering: Sequence[KeyPattern] | Policies,
        words: Sequence[str] = (),
        observe: Observer = lambda tally: None,
    ) -> None:
        """Given whole policies it reads values too. Given only their patterns, just names and types."""
        if isinstance(covering, Policies):
            self._policies: Policies | None = covering
            rows = [(each, policy.name) for policy in covering.by_name.values() for each in policy.patterns]
        else:
            self._policies = None
            rows = [(each, each.text) for each in covering]
        self._source = source
        self._covering = KeyMap((pattern.qualified, name) for pattern, name in rows)
        self._vocabulary = Vocabulary([*words, *(pattern.text for pattern, _ in rows)])
        self._shapes = Shapes(self._vocabulary)
        self._observe = observe
        self._tally = Tally()
        self._unsupported: Counter[str] = Counter()
        self._unreadable = 0
        self._people_in_values = 0  # those whom no key names

    def plan(self) -> ImportPlan:
        with self._source, translating_errors():
            self._read_names()
            keys = self._tally.seen
            learnt = None
            # The values can show that a word in a pattern is someone's id, which changes the patterns. They
            # can also show more people, by whom ids elsewhere are recognised.
            while learnt != (len(self._shapes.names), bool(self._people_in_values)):
                learnt = (len(self._shapes.names), bool(self._people_in_values))
                findings = self._findings(self._shapes.patterns())
        words = {word for finding in findings for word in self._unknown_words(finding)}
        return ImportPlan(keys, dict(self._unsupported), findings, sorted(words), self._unreadable)

    def _read_names(self) -> None:
        nodes = self._source.nodes
        tally = self._tally
        sizes = [
            (at, db, size) for at, node in enumerate(nodes) for db, size in self._source.sizes(node).items()
        ]
        tally.total = sum(size for _, _, size in sizes)
        for at, db, _ in sizes:
            node = nodes[at]
            node.select(db)
            for _, keys in scan(node):
                kinds = {}
                for key, kind in zip(keys, node.pipeline([("TYPE", key) for key in keys]), strict=True):
                    tally.seen += kind != b"none" and key not in kinds
                    if kind in _TYPES:
                        kinds[key] = kind.decode()
                    elif kind != b"none":
                        self._unsupported[kind.decode() if isinstance(kind, bytes) else "unreadable"] += 1
                counts = measure(node, kinds, self._policies) if self._policies else {}
                for key, kind in kinds.items():
                    policy = self._covering.match(key)[0]
                    self._shapes.add(SampledKey(key, at, db), kind, policy, counts.get(key, {}))
                self._observe(tally)

    def _findings(self, patterns: list[FoundPattern]) -> list[Finding]:
        judge = Judge(self._shapes)
        findings = []
        self._unreadable = 0
        words = {word.encode() for each in patterns for word in self._vocabulary.unknown(each.glob)}
        self._tally.total = self._tally.seen + sum(len(each.group.samples) for each in patterns)
        for pattern in patterns:
            places = Places(pattern, self._shapes.shaper)
            for value in self._values(pattern.group.samples) if self._policies else ():
                places.add(value)
            findings.append(judge.finding(pattern, places))
            self._shapes.names.update(word.decode() for word in words & judge.ids)
            for id_ in judge.sure_ids:
                self._people_in_values += id_ not in self._shapes.people
                self._shapes.people.add(id_)
            self._tally.seen += places.keys
            self._observe(self._tally)
        return findings

    def _values(self, samples: list[SampledKey]) -> Iterator[Value]:
        by_place = defaultdict(list)
        for name, at, db in samples:
            by_place[self._source.nodes[at], db].append(name)
        for (node, db), keys in by_place.items():
            node.select(db)
            for value in ValueReader(node, reads_lifetimes=False).values(keys):
                if isinstance(value, Value):
                    yield value
                else:
                    self._unreadable += 1

    def _unknown_words(self, finding: Finding) -> Iterator[str]:
        texts = [] if finding.pattern.glob in SESSION_KEYS else [finding.pattern.glob]
        for lead in filter(None, (finding.owner, finding.items, *finding.co_owners, *finding.others)):
            if lead.sign is Sign.SIGNED_IN:
                continue  # its words are a library's
            for source in (lead.source, *lead.source.otherwise):
                texts += [source.field, source.path, source.pattern.replace(OWNER, "*"), *source.when_in]
        return (word for text in texts for word in self._vocabulary.unknown(text) if not word.isdigit())
