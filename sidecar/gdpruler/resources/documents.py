"""Reading YAML and JSON as people save them, and remembering the line of every field."""

import codecs
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from gdpruler.errors import GdprulerError
from gdpruler.resources.faults import FieldPath

FILE_BYTES = 16 << 20
NESTING = 64
ALIASED_NODES = 100_000
STDIN = Path("-")

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG = "tag:yaml.org,2002:"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Unreadable(GdprulerError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass
class Document:
    """A value, the line where it starts, and the same for everything inside it."""

    value: Any
    line: int
    children: dict[Any, "Document"] = field(default_factory=dict)
    nodes: int = 1

    def line_of(self, path: FieldPath) -> int:
        """The line of the field, or of the nearest parent that is there."""
        child = self.children.get(path[0]) if path else None
        return child.line_of(path[1:]) if child else self.line


def decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:2].count(0) == 1:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise Unreadable(line, f"this is not valid {encoding.upper()} text: save the file as UTF-8") from None
    # Files joined with `cat` keep their byte-order marks at the starts of lines.
    return re.sub("(?m)^\ufeff+", "", text.replace("\r\n", "\n").replace("\r", "\n"))


def read_text(path: Path) -> str:
    try:
        if path == STDIN:
            content = sys.stdin.buffer.read(FILE_BYTES + 1)
        else:
            with path.open("rb") as file:
                content = file.read(FILE_BYTES + 1)
    except OSError as error:
        raise Unreadable(1, f"cannot be read: {error.strerror}") from None
    if len(content) > FILE_BYTES:
        raise Unreadable(1, f"a file is at most {FILE_BYTES >> 20} MiB: split it")
    return decode(content)


def _json_as_yaml(text: str) -> str:
    """JSON is YAML but for tabs and some escapes. Lines stay where they are."""

    def escaped(string: re.Match[str]) -> str:
        characters = json.loads(string[0])
        return '"' + re.sub(r'[^ -~]|["\\]', lambda match: f"\\U{ord(match[0]):08x}", characters) + '"'

    return re.sub(r'"(?:[^"\\]|\\.)*+"', escaped, text).replace("\t", " ")


class _Builder:
    """Builds values from parser events, so that depth and aliases are bounded before they cost anything."""

    def __init__(self, text: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        self._scalars: Any = yaml.SafeLoader("")
        self._anchors: dict[str, Document] = {}
        self._aliased = 0
        self.duplicates: list[Unreadable] = []

    def documents(self) -> Iterator[Document]:
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                self._anchors.clear()
                yield self._node(next(self._events), 0)

    def _node(self, event: Any, depth: int) -> Document:
        line = event.start_mark.line + 1
        if depth > NESTING:
            raise Unreadable(line, f"nested more than {NESTING} deep")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), line)
        if isinstance(event, yaml.ScalarEvent):
            node = Document(self._scalar(event, line), line)
        else:
            is_list = isinstance(event, yaml.SequenceStartEvent)
            children = self._items(depth + 1) if is_list else self._fields(depth + 1)
            values = {key: child.value for key, child in children.items()}
            nodes = 1 + sum(child.nodes for child in children.values())
            node = Document(list(values.values()) if is_list else values, line, children, nodes)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _alias(self, anchor: str, line: int) -> Document:
        if anchor not in self._anchors:
            raise Unreadable(line, "this alias names no earlier anchor; text that starts with * needs quotes")
        self._aliased += self._anchors[anchor].nodes
        if self._aliased > ALIASED_NODES:
            raise Unreadable(line, f"aliases expand to more than {ALIASED_NODES} values")
        return self._anchors[anchor]

    def _scalar(self, event: Any, line: int) -> Any:
        tag = event.tag
        if tag in (None, "!"):
            tag = self._scalars.resolve(yaml.ScalarNode, event.value, event.implicit)
        if tag.removeprefix(_TAG) not in ("null", "bool", "int", "float"):
            if not tag.startswith(_TAG):
                raise Unreadable(line, "YAML tags are not supported; text that starts with ! needs quotes")
            return event.value
        try:
            return self._scalars.yaml_constructors[tag](self._scalars, yaml.ScalarNode(tag, event.value))
        except (ValueError, KeyError, IndexError):
            raise Unreadable(
                line, f"this is not a valid {tag.removeprefix(_TAG)}: put it in quotes"
            ) from None

    def _items(self, depth: int) -> dict[Any, Document]:
        items: dict[Any, Document] = {}
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items[len(items)] = self._node(event, depth)
        return items

    def _fields(self, depth: int) -> dict[Any, Document]:
        fields: dict[Any, Document] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._node(event, depth)
            if isinstance(key.value, dict | list):
                raise Unreadable(
                    key.line, "a field's name must be text; text that starts with { needs quotes"
                )
            value = self._node(next(self._events), depth)
            if key.value in fields:
                message = f"duplicate key {key.value!r}; the first is on line {fields[key.value].line}"
                self.duplicates.append(Unreadable(key.line, message))
            fields[key.value] = Document(value.value, key.line, value.children, value.nodes)
        merged = fields.pop("<<", None)
        if merged:
            for source in merged.children.values() if isinstance(merged.value, list) else [merged]:
                if not isinstance(source.value, dict):
                    raise Unreadable(merged.line, "<< merges only mappings")
                fields = source.children | fields
        return fields


def _syntax_fault(error: yaml.YAMLError, text: str) -> Unreadable:
    """PyYAML's own text quotes the line, which may hold a token."""
    if not isinstance(error, yaml.MarkedYAMLError) or not error.problem_mark:
        control = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, control.start()) + 1 if control else 1
        return Unreadable(line, "holds a control character, which YAML does not allow")
    lines = text.split("\n")
    at = min(error.problem_mark.line, len(lines) - 1)
    message = f"YAML syntax: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line != at:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    if any("\xa0" in line for line in lines[max(0, at - 1) : at + 1]):
        message += "; there is a no-break space here or on the line before: use a plain one"
    elif lines[at].startswith("```"):
        message += "; remove the Markdown fence"
    elif re.match(r" *\t", lines[at]):
        message += "; indent with plain spaces, not tabs"
    elif re.search(r"""(^|[\[,]|[-:] )\s*(\{+owner\}|\*)""", lines[at]):
        message += "; a key pattern that starts with { or * needs quotes"
    return Unreadable(at + 1, message)


def parse_documents(text: str, *, is_json: bool = False) -> tuple[list[Document], list[Unreadable]]:
    """The documents that are not empty, up to the first syntax error, and every fault met."""
    if text.lstrip()[:1] in ("{", "["):
        try:
            json.loads(text)
            text = _json_as_yaml(text)
        except json.JSONDecodeError as error:
            if is_json:
                return [], [Unreadable(error.lineno, f"JSON syntax: {error.msg} (column {error.colno})")]
        except (RecursionError, ValueError):
            pass  # The builder refuses it, with a line.
    builder = _Builder(text)
    documents = []
    faults = []
    try:
        for document in builder.documents():
            if document.value is not None:
                documents.append(document)
    except Unreadable as fault:
        faults.append(fault)
    except yaml.YAMLError as error:
        faults.append(_syntax_fault(error, text))
    return documents, builder.duplicates + faults


def read_documents(path: Path) -> tuple[list[Document], list[Unreadable]]:
    try:
        return parse_documents(read_text(path), is_json=path.suffix.lower() == ".json")
    except Unreadable as fault:
        return [], [fault]
