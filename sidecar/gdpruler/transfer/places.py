"""Every place in a pattern's sampled keys and values where an id could lie."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from gdpruler.documents.budget import Budget, OutOfBounds, deeper
from gdpruler.documents.model import bytes_of, scalar_text
from gdpruler.documents.paths import OpenedValue
from gdpruler.documents.reading import NO_DOCUMENT, read_nested
from gdpruler.errors import CommandError
from gdpruler.policy.sources import WHOLE_VALUE, Contents, IdSource
from gdpruler.resources.formats import format_of
from gdpruler.resources.patterns import KeyPattern
from gdpruler.transfer.jobs import GLOBAL_ID, GLOBAL_ID_FIELD, Job, Steps, job_in
from gdpruler.transfer.key_patterns import FoundPattern
from gdpruler.transfer.key_shapes import ANY, Shaper, glob_of
from gdpruler.transfer.sessions import SESSION_KEYS, SIGN_IN_SOURCES
from gdpruler.transfer.values import Value, entries

OWNER = "{owner}"
SAMPLED_ITEMS = 5000
_MOST_PLACES = 1000
_MOST_IDS = 500
_ID_BYTES = 320
_DOCUMENT_BYTES = 1 << 20
_DOCUMENT_DEPTH = 6
_DOCUMENT_FIELDS = 100
_DOCUMENT_ELEMENTS = 4
# Only such a name of a field is ever written. So none is a number, an address, or in need of escaping.
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.:-]{0,63}")
_BINARY = re.compile(rb"[\x00-\x08\x80-\xbf\xf8-\xff]")
# Lists whose positions each have a meaning of their own.
_ARGUMENT_LISTS = ("args", "arguments", "params")


@dataclass
class Place:
    source: IdSource  # for a key name, `pattern` has the {owner}
    is_item: bool
    names: tuple[str, ...] = ()  # the fields that lead to it
    is_sign_in: bool = False  # a session library keeps its user there
    job: str = ""  # the name of the jobs that have it among their arguments
    hits: int = 0
    repeats_key: int = 0  # how often the id was in the key's name too
    ids: set[bytes] = field(default_factory=set)
    by_key: dict[bytes, bytes] = field(default_factory=dict)  # for a record: the id in each sampled key


class _Scalar(NamedTuple):
    """A text or a number in a document."""

    steps: Steps
    text: str
    is_nested: bool  # the way to it leads into a document inside the document
    is_one_of_many: bool  # it lies in a list of like things, such as everyone's addresses


def with_owner(glob: str) -> Iterator[str]:
    """The glob with {owner} for each of its wildcards in turn."""
    return (glob[:at] + OWNER + glob[at + 1 :] for at, character in enumerate(glob) if character == ANY)


def pointer(steps: Steps) -> str:
    return "".join(f"/{step}" for step in steps)


def _scalars(node: object, at: _Scalar, budget: Budget, depth: int) -> Iterator[_Scalar]:
    """Yield the scalars near the top of a document. `at` says where the node itself lies."""
    if isinstance(node, (str, bytes)):
        nested = read_nested(node, budget, depth)
        if isinstance(nested, (dict, list)) or (nested is not NO_DOCUMENT and not at.steps):
            yield from _scalars(nested, at._replace(is_nested=True), budget, deeper(depth))
            return
    budget.spend(1)
    if not isinstance(node, (dict, list)):
        text = None if isinstance(node, bool) else scalar_text(node)
        if text is not None:
            yield at._replace(text=text)
    elif len(at.steps) < _DOCUMENT_DEPTH:
        is_one_of_many = at.is_one_of_many or _has_like_things(node, at.steps)
        for step, child in _children(node):
            below = at._replace(steps=(*at.steps, step), is_one_of_many=is_one_of_many)
            yield from _scalars(child, below, budget, deeper(depth))


def _children(node: dict[str, object] | list[object]) -> list[tuple[str | int, object]]:
    if isinstance(node, list):
        return list(enumerate(node[:_DOCUMENT_ELEMENTS]))
    return [(name, child) for name, child in islice(node.items(), _DOCUMENT_FIELDS) if _NAME.fullmatch(name)]


def _has_like_things(node: object, steps: Steps) -> bool:
    if not isinstance(node, list) or (steps and steps[-1] in _ARGUMENT_LISTS):
        return False
    shapes = {_shape_of(element) for element in node[:_DOCUMENT_ELEMENTS]}
    return len(shapes) == 1 and (len(node) > 1 or not steps)


def _shape_of(element: object) -> object:
    text = scalar_text(element)
    return type(element) if text is None else format_of(bytes_of(text))


class Places:
    def __init__(self, pattern: FoundPattern, shaper: Shaper) -> None:
        self.found: dict[tuple[IdSource, bool, str], Place] = {}
        self.keys = len(pattern.group.samples)
        self.values = 0
        self.items = 0
        self.jobs: Counter[str] = Counter()  # by name
        self.documents = 0  # values that have fields
        self.binary = 0  # values that are neither text nor documents
        self.lists_addresses = False
        self._shaper = shaper
        self._key = b""
        self._items_of_each = SAMPLED_ITEMS // self.keys
        if pattern.glob not in SESSION_KEYS:
            for text, format_ in zip(with_owner(pattern.glob), pattern.formats, strict=True):
                regex = re.compile(KeyPattern(text, format_).regex, re.DOTALL)
                for found in filter(None, (regex.fullmatch(key.name) for key in pattern.group.samples)):
                    self._key = found[0]
                    self._note(Place(IdSource("key", pattern=text, format=format_), False), found[1])

    def add(self, value: Value) -> None:
        self.values += 1
        self._key = value.key
        if value.kind == b"string":
            self._note_sign_in({WHOLE_VALUE: value.words[0]})
            self._note_document(IdSource("json"), False, value.words[0])
        elif value.kind == b"stream":
            for _, fields in entries(value.words[: 2 * self._items_of_each]):
                self._note_entry(fields)
        else:
            self._note_collection(value)

    def _note_collection(self, value: Value) -> None:
        is_hash = value.kind == b"hash"
        if is_hash:
            self.documents += 1
            self._note_sign_in(dict(value.items()))
        for at, (name, content) in enumerate(value.items()):
            text = name.decode(errors="replace")
            if is_hash and _NAME.fullmatch(text):
                self._note_field(IdSource("hashField", field=text), False, content)
            if at >= self._items_of_each:
                continue
            self.items += 1
            # A field with a known name is part of a record, and no item.
            if is_hash and not self._shaper.vocabulary.unknown(text):
                continue
            if not self._note_document(IdSource("json"), True, content) or is_hash:
                self._note_name(name)

    def _note(self, new: Place, id_: bytes) -> None:
        if not 0 < len(id_) <= _ID_BYTES:
            return
        # An object that is keyed by ids makes a place for each, which is seldom met again.
        if len(self.found) >= _MOST_PLACES:
            self.found = dict(sorted(self.found.items(), key=lambda row: -row[1].hits)[: _MOST_PLACES // 2])
        place = self.found.setdefault((new.source, new.is_item, new.job), new)
        place.hits += 1
        place.repeats_key += id_ in self._key
        if len(place.ids) < _MOST_IDS:
            place.ids.add(id_)
        if not place.is_item:
            place.by_key[self._key] = id_

    def _note_sign_in(self, fields: dict[bytes, bytes]) -> None:
        contents = Contents(fields.get)
        for source in SIGN_IN_SOURCES:
            with contextlib.suppress(CommandError):
                self._note(Place(source, False, is_sign_in=True), source.first_id(contents) or b"")

    def _note_entry(self, fields: list[bytes]) -> None:
        self.items += 1
        for name, content in zip(fields[::2], fields[1::2], strict=True):
            if _NAME.fullmatch(text := name.decode(errors="replace")):
                self._note_field(IdSource("field", field=text), True, content)

    def _note_field(self, source: IdSource, is_item: bool, content: bytes) -> None:
        if not self._note_document(source, is_item, content):
            self._note(Place(source, is_item, (source.field,)), content)

    def _note_name(self, name: bytes) -> None:
        if len(name) > _ID_BYTES:
            return
        if b":" not in name:
            self._note(Place(IdSource("name"), True), name)
        glob = glob_of(tuple(map(self._shaper.blanked, self._shaper.shape(name)[0])))
        for text in with_owner(glob) if glob != ANY and glob not in SESSION_KEYS else ():
            source = IdSource("name", pattern=text)
            self._note(Place(source, True), source.in_name(name) or b"")

    def _note_document(self, plain: IdSource, is_item: bool, content: bytes) -> bool:
        """Note the ids in a value, and return whether it is a structure or binary, and so no id itself.

        `plain` is the source that would do for JSON.
        """
        if len(content) > _DOCUMENT_BYTES:
            return True
        opened = OpenedValue(content)
        try:
            if opened.root() is content:
                is_binary = _BINARY.match(content) is not None
                self.binary += is_binary
                return is_binary
            job = job_in(opened, plain.field)
            scalars = list(_scalars(opened.root(), _Scalar((), "", False, False), Budget(), 0))
        except OutOfBounds:
            self.binary += 1
            return True
        self.documents += 1
        if job is not None:
            self._note_job(job, is_item, scalars)
            return True
        is_json = content.lstrip()[:1] in (b"{", b"[")
        for scalar in scalars:
            if scalar.is_one_of_many:
                self.lists_addresses |= format_of(bytes_of(scalar.text)) == "email"
                continue
            kind = plain.kind if is_json and not scalar.is_nested else "value"
            source = IdSource(kind, pointer(scalar.steps), plain.field)
            if source not in SIGN_IN_SOURCES:
                self._note(Place(source, is_item, _names(plain.field, scalar.steps)), bytes_of(scalar.text))
        return True

    def _note_job(self, job: Job, is_item: bool, scalars: list[_Scalar]) -> None:
        self.jobs[job.name] += 1
        field_name = job.format.field
        for scalar in scalars:
            if not job.has_argument_at(scalar.steps):
                continue
            global_id = GLOBAL_ID.fullmatch(scalar.text) if scalar.steps[-1] == GLOBAL_ID_FIELD else None
            if global_id:
                model, id_ = global_id.groups()
                path = f"{pointer(job.format.arguments[0])}/**/{GLOBAL_ID_FIELD}"
                source = IdSource("value", path, field_name, f"gid://*/{model}/{OWNER}")
                self._note(Place(source, is_item, (model,), job=job.name), bytes_of(id_))
                continue
            names = _names("", scalar.steps[len(job.format.arguments[0]) :])
            when_path = pointer(job.format.name)
            source = IdSource(
                "value", pointer(scalar.steps), field_name, when_path=when_path, when_in=(job.name,)
            )
            self._note(Place(source, is_item, names, job=job.name), bytes_of(scalar.text))


def _names(field_name: str, steps: Steps) -> tuple[str, ...]:
    return tuple(step for step in (field_name, *steps) if step and isinstance(step, str))
