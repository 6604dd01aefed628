"""Every place in a pattern's sampled keys and values where an id could lie."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from gdpruler.policy.sources import IdSource
from gdpruler.resources.patterns import KeyPattern
from gdpruler.transfer.key_patterns import FoundPattern
from gdpruler.transfer.key_shapes import ANY, Shaper, glob_of
from gdpruler.transfer.sessions import SESSION_KEYS
from gdpruler.transfer.values import Value, entries

OWNER = "{owner}"
SAMPLED_ITEMS = 5000
_MOST_PLACES = 1000
_MOST_IDS = 500
_ID_BYTES = 320
_JSON_BYTES = 1 << 20
_JSON_DEPTH = 6
_JSON_FIELDS = 100
_JSON_ELEMENTS = 4
# Only such a name of a field is ever written. So none is a number, an address, or in need of escaping.
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.:-]{0,63}")
_ENCODINGS = {
    "pickled": re.compile(rb"\x80[\x02-\x05].*\.\Z", re.DOTALL),
    "marshalled by Ruby": re.compile(rb"\x04\x08"),
    "serialised by Java": re.compile(rb"\xac\xed"),
    "serialised by PHP": re.compile(rb'(?:\w+\|)?[aOs]:\d+:[{"]'),
    "compressed": re.compile(rb"\x1f\x8b|\x78[\x01\x9c\xda]|\x28\xb5\x2f\xfd"),
    "Celery messages with a base64 body": re.compile(rb'\{"body": ?"[A-Za-z0-9+/=]*", ?"content-'),
    "binary": re.compile(rb"[\x00-\x08\x80-\xbf\xf8-\xff]"),
}


@dataclass
class Place:
    source: IdSource  # for a key name, `pattern` has the {owner}
    is_item: bool
    names: tuple[str, ...] = ()  # the fields that lead to it
    hits: int = 0
    repeats_key: int = 0  # how often the id was in the key's name too
    ids: set[bytes] = field(default_factory=set)


def with_owner(glob: str) -> Iterator[str]:
    """The glob with {owner} for each of its wildcards in turn."""
    return (glob[:at] + OWNER + glob[at + 1 :] for at, character in enumerate(glob) if character == ANY)


def _leaves(node: object, steps: tuple[str | int, ...] = ()) -> Iterator[tuple[tuple[str | int, ...], str]]:
    if isinstance(node, str):
        yield steps, node
    elif isinstance(node, dict) and len(steps) < _JSON_DEPTH:
        for name, child in islice(node.items(), _JSON_FIELDS):
            if _NAME.fullmatch(name):
                yield from _leaves(child, (*steps, name))
    elif isinstance(node, list) and len(steps) < _JSON_DEPTH:
        for at, child in enumerate(node[:_JSON_ELEMENTS]):
            yield from _leaves(child, (*steps, at))


class Places:
    def __init__(self, pattern: FoundPattern, shaper: Shaper) -> None:
        self.found: dict[tuple[IdSource, bool], Place] = {}
        self.keys = len(pattern.group.samples)
        self.values = 0
        self.items = 0
        self.encodings: Counter[str] = Counter()  # of values that no owner can be read from
        self._shaper = shaper
        self._key = b""
        self._items_of_each = SAMPLED_ITEMS // self.keys
        if pattern.glob not in SESSION_KEYS:
            for text, format_ in zip(with_owner(pattern.glob), pattern.formats, strict=True):
                regex = re.compile(KeyPattern(text, format_).regex, re.DOTALL)
                for found in filter(None, (regex.fullmatch(key.name) for key in pattern.group.samples)):
                    self._note(IdSource("key", pattern=text, format=format_), False, found[1])

    def add(self, value: Value) -> None:
        self.values += 1
        self._key = value.key
        if value.kind == b"string":
            self._note_json(IdSource("json"), False, value.words[0])
            return
        if value.kind == b"stream":
            for _, fields in entries(value.words[: 2 * self._items_of_each]):
                self._note_entry(fields)
            return
        for at, (name, content) in enumerate(value.items()):
            text = name.decode(errors="replace")
            if value.kind == b"hash" and _NAME.fullmatch(text):
                source = IdSource("hashField", field=text)
                if not self._note_json(source, False, content):
                    self._note(source, False, content, (text,))
            if at >= self._items_of_each:
                continue
            self.items += 1
            # A field with a known name is part of a record, and no item.
            if value.kind == b"hash" and not self._shaper.vocabulary.unknown(text):
                continue
            if not self._note_json(IdSource("json"), True, content) or value.kind == b"hash":
                self._note_name(name)

    def _note(self, source: IdSource, is_item: bool, id_: bytes, names: tuple[str, ...] = ()) -> None:
        if not 0 < len(id_) <= _ID_BYTES:
            return
        # An object that is keyed by ids makes a place for each, which is seldom met again.
        if len(self.found) >= _MOST_PLACES:
            self.found = dict(sorted(self.found.items(), key=lambda row: -row[1].hits)[: _MOST_PLACES // 2])
        place = self.found.setdefault((source, is_item), Place(source, is_item, names))
        place.hits += 1
        place.repeats_key += id_ in self._key
        if len(place.ids) < _MOST_IDS:
            place.ids.add(id_)

    def _note_entry(self, fields: list[bytes]) -> None:
        self.items += 1
        for name, content in zip(fields[::2], fields[1::2], strict=True):
            if _NAME.fullmatch(text := name.decode(errors="replace")):
                source = IdSource("field", field=text)
                if not self._note_json(source, True, content):
                    self._note(source, True, content, (text,))

    def _note_name(self, name: bytes) -> None:
        if len(name) > _ID_BYTES:
            return
        if b":" not in name:
            self._note(IdSource("name"), True, name)
        glob = glob_of(tuple(map(self._shaper.blanked, self._shaper.shape(name)[0])))
        for text in with_owner(glob) if glob != ANY and glob not in SESSION_KEYS else ():
            source = IdSource("name", pattern=text)
            self._note(source, True, source.in_item(name, name) or b"")

    def _note_json(self, source: IdSource, is_item: bool, content: bytes) -> bool:
        """Whether it is a structure of some kind, and so not an id itself."""
        encoding = next((name for name, form in _ENCODINGS.items() if form.match(content)), None)
        if encoding:
            self.encodings[encoding] += 1
        if content.lstrip()[:1] not in (b"{", b"["):
            return encoding is not None
        try:
            document = json.loads(content[:_JSON_BYTES].decode(errors="replace"), parse_int=str)
        except (ValueError, RecursionError):
            return False
        for steps, text in _leaves(document):
            names = tuple(step for step in (source.field, *steps) if step and isinstance(step, str))
            path = "".join(f"/{step}" for step in steps)
            self._note(source.with_path(path), is_item, text.encode(errors="replace"), names)
        return True
