"""Finding manifest files, and sorting their documents into resources, Secrets and the rest."""

import base64
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gdpruler.errors import GdprulerError
from gdpruler.resources.documents import STDIN, Document, read_documents
from gdpruler.resources.faults import Fault, FieldPath, InvalidResource, parse_resource, suggestion
from gdpruler.resources.models import API_VERSION, GROUP, KINDS, Resource

SUFFIXES = (".yaml", ".yml", ".json")
Paths = Iterable[Path | str]


@dataclass(frozen=True, order=True)
class FileFault:
    file: str
    line: int
    cause: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.cause}"


class ManifestError(GdprulerError):
    def __init__(self, faults: Sequence[FileFault]) -> None:
        self.faults = sorted(set(faults))
        super().__init__("\n".join(map(str, self.faults)))


@dataclass(frozen=True)
class Source:
    file: str
    document: Document

    def fault(self, cause: str, path: FieldPath = ()) -> FileFault:
        return FileFault(self.file, self.document.line_of(path), cause)

    def locate(self, fault: Fault) -> FileFault:
        return self.fault(f"{fault.kind} {fault.name}".rstrip() + f": {fault}", fault.path)

    def __str__(self) -> str:
        return f"{self.file}:{self.document.line}"


def _files_under(folder: Path, seen: set[str]) -> Iterator[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        yield folder  # Reading it then fails, which names the cause.
        return
    for entry in entries:
        if entry.name.startswith("."):
            continue
        if not entry.is_dir():
            if entry.suffix.lower() in SUFFIXES:
                yield entry
        elif os.path.realpath(entry) not in seen and not (entry / "keys" / "audit.pub").exists():
            seen.add(os.path.realpath(entry))
            yield from _files_under(entry, seen)


def manifest_files(paths: Paths) -> list[Path]:
    """Each file once. Folders are searched at every depth, but not hidden entries or `up`'s data folder."""
    files: dict[str, Path] = {}
    for path in map(Path, paths):
        for file in _files_under(path, {os.path.realpath(path)}) if path.is_dir() else [path]:
            files.setdefault(os.path.realpath(file), file)
    return list(files.values())


def secret_token(secret: Source, key: str) -> bytes:
    """Raises ValueError. Surrounding white space is dropped: `echo` adds a newline that nobody sends."""
    plain, encoded = (secret.document.value.get(part) for part in ("stringData", "data"))
    holder = next((part for part in (plain, encoded) if isinstance(part, dict) and key in part), None)
    if holder is None:
        raise ValueError(f"the Secret at {secret} has no key {key}")
    if not isinstance(holder[key], str):
        raise ValueError(f"{key} in the Secret at {secret} must be text: put it in quotes")
    try:
        token = holder[key].encode()
        token = token if holder is plain else base64.b64decode(b"".join(token.split()), validate=True)
    except ValueError:
        raise ValueError(
            f"{key} in the Secret at {secret} is not base64; use stringData for plain text"
        ) from None
    if not token.strip():
        raise ValueError(f"{key} in the Secret at {secret} is empty")
    return bytes(token.strip())


class ManifestFiles:
    """Everything in some files, before the checks across resources."""

    def __init__(self, paths: Paths) -> None:
        self.resources: list[tuple[Resource, Source]] = []
        self.secrets: dict[str, list[Source]] = {}
        self.faults: list[FileFault] = []
        self.notices: list[str] = []
        # Kinds and names of invalid resources, and whether some file could not be read to its end.
        # References to what may be there are not reported as further faults.
        self.invalid: set[tuple[str, str]] = set()
        self.incomplete = False
        for path in manifest_files(paths):
            self._read(path)

    def _read(self, path: Path) -> None:
        file = "<stdin>" if path == STDIN else str(path)
        documents, faults = read_documents(path)
        self.faults += (FileFault(file, fault.line, str(fault)) for fault in faults)
        self.incomplete |= bool(faults)
        if not (documents or faults):
            self.notices.append(f"{file}:1: the file is empty")
        for document in documents:
            if path.stem.lower() == "kustomization":
                self._note_kustomization(Source(file, document))
            else:
                self._add(Source(file, document))

    def _note_kustomization(self, source: Source) -> None:
        fields = source.document.children.keys() - {
            "apiVersion",
            "kind",
            "resources",
            "namespace",
            "metadata",
        }
        if fields:
            self.notices.append(
                f"{source}: skipped a Kustomization, so its {', '.join(sorted(map(str, fields)))} "
                "do not apply; give the output of `kustomize build` to include them"
            )
        else:
            self.notices.append(f"{source}: skipped a Kustomization")

    def _add(self, source: Source) -> None:
        value = source.document.value
        children = source.document.children
        kind = value.get("kind") if isinstance(value, dict) else None
        if isinstance(value, list) and all(isinstance(item, dict) and "kind" in item for item in value):
            for item in children.values():
                self._add(Source(source.file, item))
        elif not isinstance(kind, str):
            self._add_kindless(source)
        elif kind.endswith("List") and isinstance(value.get("items"), list):
            for item in children["items"].children.values():
                self._add(Source(source.file, item))
        elif kind == "List":
            self.faults.append(source.fault("a List needs a list of items", ("items",)))
        elif kind == "Secret":
            metadata = value.get("metadata")
            name = metadata.get("name") if isinstance(metadata, dict) else None
            self.secrets.setdefault(str(name), []).append(source)
        elif kind in KINDS:
            self._add_resource(source)
        elif GROUP in str(value.get("apiVersion")).lower():
            self.faults.append(source.fault(f"unknown kind {kind}{suggestion(kind, list(KINDS))}", ("kind",)))
            self.incomplete = True
        else:
            self.notices.append(f"{source}: skipped a {kind}, which is not a gdpruler resource")

    def _add_kindless(self, source: Source) -> None:
        value = source.document.value
        if isinstance(value, dict) and value.keys() & {"apiVersion", "kind", "metadata", "spec"}:
            self.faults.append(source.fault("kind: is required"))
        elif isinstance(value, dict) and "sessionKey" in value:
            self.faults.append(
                source.fault("this is a policy in the paper's format: run `gdpruler convert` on it")
            )
        elif not isinstance(value, dict | list):
            self.faults.append(source.fault("expected a resource, with apiVersion, kind, metadata and spec"))
        else:
            if not (isinstance(value, dict) and "cases" in value):
                self.notices.append(f"{source}: skipped a document that has no apiVersion or kind")
            return
        self.incomplete = True

    def _add_resource(self, source: Source) -> None:
        if "apiVersion" not in source.document.value:
            self.faults.append(source.fault(f"apiVersion: is required; write {API_VERSION}"))
        try:
            self.resources.append((parse_resource(source.document.value), source))
        except InvalidResource as error:
            self.faults += map(source.locate, error.faults)
            self.invalid.add((error.faults[0].kind, error.faults[0].name))
            self.incomplete |= any(
                fault.path in ((), ("metadata",), ("metadata", "name")) for fault in error.faults
            )
