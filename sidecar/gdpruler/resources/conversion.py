"""The paper's JSON default policies, as manifests."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gdpruler.resources.documents import Unreadable, parse_documents, read_text
from gdpruler.resources.faults import InvalidResource, parse_resource, suggestion
from gdpruler.resources.fields import name_of_key
from gdpruler.resources.manifests import FileFault, ManifestError, Source
from gdpruler.resources.models import API_VERSION

Manifest = dict[str, Any]

_FIELDS = {
    "purpose": "purposes",
    "share": "share",
    "objShare": "share",
    "objection": "objections",
    "expTime": "retention",
    "origin": "origin",
    "monitor": "monitor",
    "encryption": "encryption",
}
_LISTS = ("purposes", "share", "objections")
_STRING = r'"(?:[^"\\\n]|\\.)*"'


def _as_yaml(text: str) -> str:
    """The paper's listing is not JSON: it has comments, bare words, and objects one after another."""
    depth = 0

    def rewrite(match: re.Match[str]) -> str:
        nonlocal depth
        token = match[0]
        if token.startswith("//"):
            return ""
        depth += (token in ("{", "[")) - (token in ("}", "]"))
        return f"{token}," if depth == 0 and token in ("}", "]") else token

    return "[" + re.sub(rf"{_STRING}|(?<![:\w])//.*|[\[\]{{}}]", rewrite, text).replace("\t", " ") + "\n]"


def _identifier(session_key: object) -> str:
    return str(session_key).removesuffix("_key")


def _name(session_key: object) -> str:
    return name_of_key(str(session_key)) or hashlib.sha256(_identifier(session_key).encode()).hexdigest()[:12]


def _value(name: str, given: Any) -> Any:
    items = [item for item in (given if isinstance(given, list) else [given]) if item not in (None, "")]
    if name in _LISTS:
        words = [word.strip() for item in items for word in str(item).split(",") if word.strip()]
        return [_name(word) for word in words] if name == "share" else words
    if len(items) > 1:
        raise ValueError("takes one value")
    if not items:
        return None
    if name in ("monitor", "encryption"):
        return {"true": True, "false": False}.get(str(items[0]).lower(), items[0])
    return str(items[0])


@dataclass
class Conversion:
    store: str
    notices: list[str] = field(default_factory=list)
    _entities: dict[str, Manifest] = field(default_factory=dict)
    _faults: list[FileFault] = field(default_factory=list)

    def read(self, path: Path) -> None:
        try:
            documents, faults = parse_documents(_as_yaml(read_text(path)))
        except Unreadable as fault:
            documents = []
            faults = [fault]
        self._faults += (FileFault(str(path), fault.line, str(fault)) for fault in faults)
        for entry in documents[0].children.values() if documents else ():
            for policy in entry.children.values() if isinstance(entry.value, list) else [entry]:
                self._add(Source(str(path), policy))
        if not (self._entities or self._faults):
            self._faults.append(FileFault(str(path), 1, "holds no default policy"))

    def _manifest(self, kind: str, name: str, spec: Manifest) -> Manifest:
        return {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec}

    def _entity(self, kind: str, name: str, spec: Manifest) -> Manifest:
        credential = {"secretRef": {"name": name, "key": "token"}}
        return self._manifest(kind, name, {"store": self.store, "credential": credential, **spec})

    def _spec(self, source: Source) -> Manifest:
        spec = {}
        for key, given in source.document.value["default_policy"].items():
            try:
                if key not in _FIELDS:
                    raise ValueError(f"unknown field{suggestion(str(key), list(_FIELDS))}")
                if _FIELDS[key] in spec:
                    raise ValueError("means the same as an earlier field: keep one of them")
                spec[_FIELDS[key]] = _value(_FIELDS[key], given)
            except ValueError as error:
                self._faults.append(source.fault(f"{key}: {error}", ("default_policy", key)))
        return {name: value for name, value in spec.items() if value is not None}

    def _encryption(self, source: Source, spec: Manifest | None) -> None:
        """The authors' files have it beside the default policy. For a processor there is nothing to set."""
        given = source.document.value["encryption"]
        wanted = _value("encryption", given) if not isinstance(given, list) or len(given) == 1 else given
        if not isinstance(wanted, bool):
            self._faults.append(source.fault("encryption: expected true or false", ("encryption",)))
        elif spec is None:
            self.notices.append("a processor does not choose encryption: left out")
        elif spec.setdefault("encryption", wanted) != wanted:
            self._faults.append(source.fault("encryption: contradicts the default policy", ("encryption",)))

    def _add(self, source: Source) -> None:
        policy = source.document.value
        shaped = isinstance(policy, dict) and policy.keys() - {"encryption"} == {
            "sessionKey",
            "default_policy",
        }
        if not (shaped and isinstance(policy["default_policy"], dict) and policy["sessionKey"]):
            self._faults.append(source.fault('expected {"sessionKey": ..., "default_policy": {...}}'))
            return
        name = _name(policy["sessionKey"])
        spec = self._spec(source)
        kind = "DataProcessor" if spec.keys() <= {"purposes"} else "DataOwner"
        if "encryption" in policy:
            self._encryption(source, spec if kind == "DataOwner" else None)
        if kind == "DataOwner" and name != _identifier(policy["sessionKey"]):
            spec = {"id": _identifier(policy["sessionKey"]), **spec}
        if name in self._entities:
            self._faults.append(source.fault(f"a second policy for {name}", ("sessionKey",)))
        self._entities[name] = self._entity(kind, name, spec)
        try:
            parse_resource(self._entities[name])
        except InvalidResource as error:
            self._faults += map(source.locate, error.faults)

    def manifests(self) -> list[Manifest]:
        """A store, a DataPolicy for `{owner}:*`, and the entities. Raises ManifestError."""
        if self._faults:
            raise ManifestError(self._faults)
        owners = [entity["spec"] for entity in self._entities.values() if entity["kind"] == "DataOwner"]
        for name in sorted({name for owner in owners for name in owner.get("share", ())}):
            if name not in self._entities:
                self._entities[name] = self._entity("DataProcessor", name, {"purposes": []})
                self.notices.append(
                    f"{name} is shared with but has no policy: give its DataProcessor purposes"
                )
            elif self._entities[name]["kind"] == "DataOwner":
                self.notices.append(
                    f"{name} is a data owner, and data is shared only with processors: left out"
                )
        for owner in owners:
            # In the paper an omitted list allows nothing. Here it would inherit what other owners allow.
            shared = owner.get("share", ())
            owner["share"] = [name for name in shared if self._entities[name]["kind"] == "DataProcessor"]
            owner.setdefault("purposes", [])
        policy = {"store": self.store, "keys": ["{owner}:*"], "owner": {"from": "key"}}
        for name in ("purposes", "share"):
            policy[name] = sorted({item for owner in owners for item in owner[name]})
        store = self._manifest("CompliantStore", self.store, {"profile": "gdpr"})
        return [store, self._manifest("DataPolicy", "default", policy), *self._entities.values()]
