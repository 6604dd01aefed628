"""Reads an owner's id from where a DataPolicy says that a record or an item names it.

Each reader returns None if the bytes name nobody. It raises `CommandError` if they may name someone but
cannot be read, so that a write is refused rather than stored where no erasure would find it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Final, final

from gdpruler import limits
from gdpruler.documents.budget import STEPS, OutOfBounds
from gdpruler.documents.json_format import read_json_with_numbers_as_text
from gdpruler.documents.model import Malformed, scalar_text, whole_number
from gdpruler.documents.paths import OpenedValue, PathStep
from gdpruler.errors import CommandError
from gdpruler.policy.names import check_owner
from gdpruler.resources.formats import canonical
from gdpruler.resources.patterns import KeyPattern, compile_glob
from gdpruler.resources.sources import SourceSpec

# The owner of what is no person's. No entity can have this name.
NOBODY: Final = ""
# Where a source has no `field`.
WHOLE_VALUE: Final = b""

_READ_RECORDS: Final = ("json", "hashField", "value")
_OPENING_BRACE: Final = 0x7B
_OPENING_BRACKET: Final = 0x5B
_GLOB_CHARACTER: Final = re.compile(r"[*?\[\\]")

# Returns a field of a hash or of a stream's entry, or for WHOLE_VALUE a string or an item, or else None.
FieldReader = Callable[[bytes], bytes | None]


@final
class Contents:
    """One record or item, as the sources of a DataPolicy look into it. No value of it is read twice."""

    def __init__(
        self, read_field: FieldReader, name: bytes | None = None, score: float | None = None
    ) -> None:
        self.name = name  # an item's member, field name or element
        self.score = score
        self._read_field = read_field
        self._opened: dict[bytes, OpenedValue | None] = {}

    @staticmethod
    def of_item(name: bytes, value: bytes, score: float | None = None) -> Contents:
        return Contents({WHOLE_VALUE: value}.get, name, score)

    @staticmethod
    def of_entry(fields: Sequence[bytes]) -> Contents:
        """Take a stream's entry, given its names and values in turn."""
        # Of two fields with one name the later counts, as it does for clients.
        by_name = dict(zip(fields[::2], fields[1::2], strict=False))
        by_name.pop(WHOLE_VALUE, None)
        return Contents(by_name.get)

    def opened(self, field: bytes) -> OpenedValue | None:
        if field not in self._opened:
            data = self._read_field(field)
            self._opened[field] = None if data is None else OpenedValue(data)
        return self._opened[field]


@final
class IdSource:
    """A manifest's `owner`, `items.owner` or one of its `coOwners`. A field that it leaves out is empty."""

    def __init__(
        self,
        kind: str,
        path: str = "",
        field: str = "",
        pattern: str = "",
        format: str = "",
        when_path: str = "",
        when_in: tuple[str, ...] = (),
        otherwise: tuple[IdSource, ...] = (),
    ) -> None:
        self.kind: Final = kind
        self.path: Final = path
        self.field: Final = field
        self.pattern: Final = pattern
        self.format: Final = format
        self.when_path: Final = when_path
        self.when_in: Final = when_in
        self.otherwise: Final = otherwise
        self.field_name: Final = field.encode()
        self.reads_records: Final = kind in _READ_RECORDS
        # Both include those of the sources under `otherwise`.
        self.kinds: frozenset[str] = frozenset([kind] + [each.kind for each in otherwise])
        self.formats: frozenset[str] = frozenset([format] + [each.format for each in otherwise]) - {""}
        self._steps: Final = _steps_of(path, may_be_globs=kind == "value")
        self._when_steps: Final = _steps_of(when_path, may_be_globs=True)
        self._regex: re.Pattern[bytes] | None = None  # of `pattern`, from its first use
        self._fields: tuple[object, ...] = (kind, path, field, pattern, format, when_path, when_in, otherwise)

    @staticmethod
    def of(spec: SourceSpec) -> IdSource:
        return IdSource(
            spec.from_,
            spec.path or "",
            spec.field or "",
            spec.pattern or "",
            spec.format or "",
            spec.when.path if spec.when else "",
            tuple(sorted(spec.when.in_)) if spec.when else (),
            tuple([IdSource.of(each) for each in spec.fallbacks]),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IdSource) and self._fields == other._fields

    def __hash__(self) -> int:
        return hash(self._fields)

    def __repr__(self) -> str:
        return f"IdSource{self._fields!r}"

    def as_stored(self) -> list[object]:
        """Return the form that the ledger records, which it compares to notice a change of source.

        The first five fields go by position. Later ones go by name, in a sixth that only a source which
        uses them has. So an unchanged source is still equal to what an earlier release has recorded.
        """
        stored: list[object] = [self.kind, self.path, self.field, self.pattern, self.format]
        named: dict[str, object] = {}
        if self.when_path:
            named["when"] = {"path": self.when_path, "in": list(self.when_in)}
        if self.otherwise:
            named["otherwise"] = [each.as_stored() for each in self.otherwise]
        if named:
            stored.append(named)
        return stored

    def changed(
        self,
        *,
        kind: str | None = None,
        format: str | None = None,
        when_path: str | None = None,
        when_in: tuple[str, ...] | None = None,
        otherwise: tuple[IdSource, ...] | None = None,
    ) -> IdSource:
        """Return a source that differs in these fields."""
        return IdSource(
            self.kind if kind is None else kind,
            self.path,
            self.field,
            self.pattern,
            self.format if format is None else format,
            self.when_path if when_path is None else when_path,
            self.when_in if when_in is None else when_in,
            self.otherwise if otherwise is None else otherwise,
        )

    def first_id(self, contents: Contents) -> bytes | None:
        """Return the owner that a record or an item names."""
        ids = self._ids(contents, 1)
        return ids[0] if ids else None

    def all_ids(self, contents: Contents) -> list[bytes]:
        """Return all the different ids. Those under `otherwise` count only if there is no other."""
        return self._ids(contents, STEPS)

    def in_name(self, name: bytes) -> bytes | None:
        """Return the id in a member, a field's name or an element."""
        return self._as_id(name) if self.pattern or len(name) <= limits.KEY_BYTES else None

    def in_example(self, words: Sequence[bytes]) -> bytes | None:
        """Return the id in an item as someone asks about it: a name, and perhaps a value or a score."""
        if self.field:
            return self.first_id(Contents.of_entry(words))
        has_score = "score" in self.kinds and len(words) > 1 and words[-1].lstrip(b"-").isdigit()
        if has_score:
            return self.first_id(Contents.of_item(words[0], words[0], float(words[-1])))
        return self.first_id(Contents.of_item(words[0], words[-1]))

    def _ids(self, contents: Contents, most: int) -> list[bytes]:
        if self.kind == "value":
            ids = self._in_document(contents, most)
        else:
            owner = self._in_plain(contents)
            ids = [] if owner is None else [owner]
        for fallback in self.otherwise:
            if not ids:
                ids = fallback._ids(contents, most)
        return ids

    def _in_plain(self, contents: Contents) -> bytes | None:
        """Return the id for the kinds of source that read nothing but text and JSON."""
        if self.kind == "name":
            return None if contents.name is None else self.in_name(contents.name)
        if self.kind == "score":
            whole = None if contents.score is None else whole_number(contents.score)
            return None if whole is None else self._as_id(b"%d" % whole)
        opened = contents.opened(self.field_name)
        if opened is None:
            return None
        owner = self._as_id(_in_json(opened.data, self._steps) if self.path else opened.data)
        return None if owner is None else check_owner(owner)

    def _in_document(self, contents: Contents, most: int) -> list[bytes]:
        opened = contents.opened(self.field_name)
        if opened is None:
            return []
        try:
            if self.when_path and not self._applies_to(opened):
                return []
            matches = opened.find(self._steps)
        except OutOfBounds as error:
            raise CommandError(f"{error}, so its owner cannot be looked for") from None
        ids: list[bytes] = []
        for match in matches:
            text = None if isinstance(match, bool) else scalar_text(match)
            owner = None if text is None else self._as_id(_encoded(text))
            if owner is not None and owner not in ids:
                ids.append(check_owner(owner))
                if len(ids) == most:
                    break
        return ids

    def _applies_to(self, opened: OpenedValue) -> bool:
        return any(scalar_text(match) in self.when_in for match in opened.find(self._when_steps))

    def _as_id(self, text: bytes) -> bytes | None:
        if self.pattern:
            text = self._part_at_owner(text)
        if self.format:
            return canonical(text, self.format)
        if not text:
            return None
        if text[0] in (_OPENING_BRACE, _OPENING_BRACKET) and _is_structure(text):
            return None
        return text

    def _part_at_owner(self, text: bytes) -> bytes:
        """Return what the pattern's {owner} stands for in the text, or nothing."""
        if self._regex is None:
            self._regex = re.compile(KeyPattern(self.pattern, self.format).regex, re.DOTALL)
        found = self._regex.fullmatch(text)
        if found is None:
            return b""
        part: bytes = found[1]
        return part if len(part) <= limits.KEY_BYTES else b""


def _steps_of(pointer: str, *, may_be_globs: bool) -> list[PathStep]:
    steps = []
    for token in pointer.split("/")[1:]:
        name = token.replace("~1", "/").replace("~0", "~")
        if not (may_be_globs and _GLOB_CHARACTER.search(name)):
            steps.append(PathStep(name))
        elif name == "**":
            steps.append(PathStep())
        else:
            steps.append(PathStep(glob=compile_glob(name.encode())))
    return steps


def _encoded(text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        raise CommandError("the owner's id in the value is not valid Unicode") from None


def _json_or_none(value: bytes) -> object:
    try:
        return read_json_with_numbers_as_text(value)
    except Malformed:
        return None
    except OutOfBounds:
        raise CommandError("the value nests too deeply to find its owner") from None


def _is_structure(text: bytes) -> bool:
    """Return whether an object or a list stands where an id should, as JSON or as JavaScript prints one."""
    return text == b"[object Object]" or _json_or_none(text) is not None


def _in_json(value: bytes, steps: list[PathStep]) -> bytes:
    """Return the text or number that literal steps lead to, or nothing."""
    node = _json_or_none(value)
    for step in steps:
        node = step.child_of(node)
    return _encoded(node) if isinstance(node, str) else b""
