"""Decides which version of each of a store's resources is in force. No I/O.

An invalid resource is reported on itself and keeps its last good version, which its status remembers across
restarts of the operator. It blocks no other, and never widens access.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import cast

from gdpruler.resources.bundle import Bundle
from gdpruler.resources.faults import InvalidResource, parse_resource
from gdpruler.resources.locations import Location
from gdpruler.resources.models import (
    Backup,
    CompliantStore,
    Credential,
    DataOwner,
    DataPolicy,
    Entity,
    Member,
    Resource,
    SecretRef,
    with_credential,
)
from gdpruler.resources.specs import ApplicationSpec
from gdpruler.resources.validation import CheckRule, validate
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.kinds import Body, Stalled
from gdpruler_operator.workload.connections import SECOND_TOKEN
from gdpruler_operator.workload.platforms import placement

# Nothing that the image or the pod's own volumes use.
ARCHIVE_PATH = re.compile(r"/(archive|mnt/|media/|srv/)[\w/-]*")

DigestOf = Callable[[str, str], str | None]
# Whether a Secret exists, and is not the one that the operator made for an entity.
IsForeign = Callable[[str, Body], bool]


@dataclass(frozen=True)
class Problem:
    reason: str
    message: str
    # What it lacks may be further down in the same `kubectl apply`.
    transient: bool = False


@dataclass(frozen=True)
class Version:
    """One generation of a resource that has the right shape."""

    generation: int
    spec: Body
    model: Resource


@dataclass
class AdmissionEntry:
    body: Body
    written: Version | Problem
    accepted: Version | None
    in_force: Resource | None = None
    objector: DataOwner | None = None  # what holds of a DataOwner that is refused
    problem: Problem | None = None
    # The serial of the first bundle that held `in_force`.
    since: int = 0

    @property
    def generation(self) -> int:
        return int(self.body["metadata"]["generation"])

    @property
    def connection(self) -> ApplicationSpec | None:
        """The accepted spec, if it asks for a connection Secret."""
        spec = self.accepted.model.spec if self.accepted else None
        return spec if isinstance(spec, ApplicationSpec) and spec.connection_secret else None

    @property
    def token_hashes(self) -> tuple[str, ...]:
        """Those with which it signs in under the newest bundle."""
        credential = self.in_force.spec.credential if isinstance(self.in_force, Entity) else None
        return credential.token_hashes if credential else ()

    def report(self, problem: Problem) -> None:
        """Note a problem that does not change what is in force. One that is already known comes first."""
        self.problem = self.problem or problem


TokenOf = Callable[[AdmissionEntry, Resource], Credential | None]


class Admission:
    def __init__(self, check_rule: CheckRule) -> None:
        self._check_rule = check_rule
        self.entries: dict[str, AdmissionEntry] = {}

    def read(self, bodies: Iterable[Body]) -> set[str]:
        """Takes the resources as they now are. Returns the Secrets that `decide` may ask about."""
        entries = {}
        for body in sorted(bodies, key=lambda body: body["metadata"]["creationTimestamp"]):
            uid = body["metadata"]["uid"]
            entry = self.entries.get(uid) or AdmissionEntry(body, _written(body), _remembered(body))
            if entry.generation != body["metadata"]["generation"]:
                entry.written = _written(body)
            entry.body = body
            entries[uid] = entry
        self.entries = entries
        return {reference.name for reference in map(_secret_ref, self.models()) if reference}

    def models(self) -> list[Resource]:
        """Every version that may come into force."""
        versions = (version for entry in self.entries.values() for version in (entry.written, entry.accepted))
        return [version.model for version in versions if isinstance(version, Version)]

    def decide(
        self, digest_of: DigestOf, serial: int, is_foreign: IsForeign = lambda name, body: False
    ) -> None:
        members = [entry for entry in self.entries.values() if entry.body["kind"] != kinds.STORE.name]
        for entry in self.entries.values():
            entry.problem = entry.written if isinstance(entry.written, Problem) else None
            if entry.body["kind"] == kinds.STORE.name and isinstance(entry.written, Version):
                entry.accepted = entry.written
        present = {e.body["metadata"]["name"] for e in members if e.body["kind"] == kinds.PROCESSOR.name}
        for entry in members:
            if isinstance(entry.written, Version) and not _is_accepted(entry):
                entry.problem = self._own_problem(entry, entry.written, present)

        def token_of(entry: AdmissionEntry, model: Resource) -> Credential | None:
            """Whoever knows the token in another's Secret must not become this entity."""
            reference, name = _secret_ref(model), connection_secret_of(model)
            if reference is None or (name and is_foreign(name, entry.body)):
                return None
            digest = digest_of(reference.name, reference.key)
            second = digest_of(name, SECOND_TOKEN) if name else None
            return Credential(token_sha256=digest, second_token_sha256=second) if digest else None

        chosen = self._without_conflicts(members, token_of)
        for entry in self.entries.values():
            model: Resource | None = chosen.get(id(entry))
            objector = None
            if entry.body["kind"] == kinds.STORE.name:
                model = entry.accepted.model if entry.accepted else None
            elif entry.problem is None and isinstance(entry.written, Version):
                entry.accepted = entry.written
                if not token_of(entry, entry.written.model):
                    entry.problem = _missing_token(entry.written.model, entry.body, is_foreign)
            elif entry.body["kind"] == kinds.OWNER.name:
                objector = _objector(entry.body)
            if (model, objector) != (entry.in_force, entry.objector):
                entry.in_force, entry.objector, entry.since = model, objector, serial

    def _own_problem(self, entry: AdmissionEntry, written: Version, processors: set[str]) -> Problem | None:
        model = cast(Member, written.model)
        if isinstance(model, Backup) and not (model.spec.to or self._store_names_a_place()):
            return Problem(
                "Invalid", "spec.to: is required, since the store has no backup.to", transient=True
            )
        if faults := validate([model], check_rule=self._check_rule, other_processors=_named(model)):
            return Problem("Invalid", "; ".join(map(str, faults)))
        # Deleting a processor must not freeze the resources that still name it.
        known = processors | _named(entry.accepted.model) if entry.accepted else processors
        if _named(model) <= known:
            return None
        faults = validate([model], check_rule=self._check_rule, other_processors=known)
        return Problem("ProcessorNotFound", "; ".join(map(str, faults)), transient=True)

    def _store_names_a_place(self) -> bool:
        return bool(self.store and self.store.accepted and "backup" in self.store.accepted.spec)

    def _without_conflicts(self, members: list[AdmissionEntry], token_of: TokenOf) -> dict[int, Member]:
        """Of two resources that conflict, the one changed last falls back to its last valid version."""
        chosen: dict[int, Member] = {}
        for entry in members:
            version = entry.accepted if entry.problem else cast(Version, entry.written)
            if version is not None:
                chosen[id(entry)] = _resolved(entry, version, token_of)
        while True:
            ranked = sorted((e for e in members if id(e) in chosen), key=lambda e: _rank(e, chosen[id(e)]))
            models = [chosen[id(entry)] for entry in ranked]
            named = {name for model in models for name in _named(model)}
            blamed = defaultdict(list)
            for fault in validate(models, check_rule=lambda _: None, other_processors=named):
                blamed[fault.kind, fault.name].append(str(fault))
            if not blamed:
                return chosen
            for entry, model in zip(ranked, models, strict=True):
                if (model.kind, model.metadata.name) not in blamed:
                    continue
                falls_back = entry.problem is None and not _is_accepted(entry)
                message = "; ".join(blamed[model.kind, model.metadata.name])
                entry.problem = entry.problem or Problem("Conflict", message)
                if falls_back and entry.accepted:
                    chosen[id(entry)] = _resolved(entry, entry.accepted, token_of)
                elif not falls_back and isinstance(model, Entity) and model.spec.credential:
                    chosen[id(entry)] = with_credential(model, None)
                else:
                    del chosen[id(entry)]

    def bundle(self, store: AdmissionEntry, serial: int) -> Bundle:
        """All that is in force, as enforcers get it."""
        members = (e.in_force for e in self.entries.values() if e.in_force and e is not store)
        bundle = Bundle.of(cast(CompliantStore, store.in_force), cast(list[Member], members), serial)
        objectors = tuple(e.objector for e in self.entries.values() if e.objector)
        return bundle.model_copy(update={"objectors": objectors})

    @property
    def store(self) -> AdmissionEntry | None:
        return next((e for e in self.entries.values() if e.body["kind"] == kinds.STORE.name), None)


def _is_accepted(entry: AdmissionEntry) -> bool:
    return entry.accepted is not None and entry.accepted.generation == entry.generation


def _rank(entry: AdmissionEntry, model: Member) -> int:
    if model is entry.in_force or model == entry.in_force:
        return 0
    if entry.accepted is None or entry.accepted.generation != model.metadata.generation:
        return 3
    # Just after a start nothing is in force yet, and only the status tells who had the token first.
    conditions = entry.body.get("status", {}).get("conditions", [])
    return 2 if any(condition.get("reason") == "Conflict" for condition in conditions) else 1


def _parse(body: Body, generation: int, spec: Body) -> Version:
    metadata = {"name": body["metadata"]["name"], "namespace": body["metadata"]["namespace"]}
    document = {"kind": body["kind"], "metadata": {**metadata, "generation": generation}, "spec": spec}
    return Version(generation, spec, parse_resource(document))


def _written(body: Body) -> Version | Problem:
    try:
        version = _parse(body, body["metadata"]["generation"], body.get("spec", {}))
        if isinstance(version.model, CompliantStore):
            placement(version.model.spec.confidential)
        _require_reachable(version.model)
    except (InvalidResource, Stalled) as error:
        return Problem("Invalid", str(error))
    return version


def _remembered(body: Body) -> Version | None:
    accepted = body.get("status", {}).get("accepted", {})
    try:
        return _parse(body, accepted["generation"], accepted["spec"])
    except (InvalidResource, KeyError):
        return None


def _named(model: Resource) -> set[str]:
    """The processors that it names."""
    if isinstance(model, DataPolicy):
        return {*model.spec.share, *model.spec.writers}
    return set(model.spec.share or ()) if isinstance(model, DataOwner) else set()


def _require_reachable(model: Resource) -> None:
    """A pod has no folder but its volumes."""
    places: dict[str, Location | None] = {"to": model.spec.to} if isinstance(model, Backup) else {}
    if isinstance(model, CompliantStore):
        spec, archive = model.spec, model.spec.audit.archive
        places = {"backup.to": spec.backup.to if spec.backup else None, "restoreFrom": spec.restore_from}
        if archive and archive.path and not (archive.claim_name and ARCHIVE_PATH.fullmatch(archive.url)):
            raise Stalled(
                "Invalid", "spec.audit.archive: a path needs a claimName, and must be /archive or under /mnt"
            )
    for field, place in places.items():
        if place and place.path:
            raise Stalled("Invalid", f"spec.{field}: on Kubernetes, backups are kept in s3, gcs or azure")


def connection_secret_of(model: Resource | None) -> str | None:
    return getattr(model and model.spec, "connection_secret", None)


def _secret_ref(model: Resource) -> SecretRef | None:
    return model.spec.secret_ref if isinstance(model, Entity) else None


def _resolved(entry: AdmissionEntry, version: Version, token_of: TokenOf) -> Member:
    model = cast(Member, version.model)
    if _secret_ref(model) is None:
        return model
    return with_credential(cast(Entity, model), token_of(entry, model))


def _missing_token(model: Resource, body: Body, is_foreign: IsForeign) -> Problem | None:
    reference, name = _secret_ref(model), connection_secret_of(model)
    if reference is None:
        return None
    if name and is_foreign(name, body):
        return Problem(
            "NameTaken", f"the Secret {name} exists, and the operator did not make it for this entity"
        )
    message = f"there is no token under {reference.key} in a Secret {reference.name}, so it cannot sign in"
    return Problem(
        "SecretNotFound", f"the Secret {name} is yet to be made" if name else message, transient=True
    )


def _objector(body: Body) -> DataOwner | None:
    """An owner's objections and restriction hold even while the rest of the resource is refused."""
    spec = {
        key: body["spec"][key] for key in ("store", "id", "objections", "restricted") if key in body["spec"]
    }
    try:
        owner = cast(DataOwner, _parse(body, body["metadata"]["generation"], spec).model)
    except InvalidResource:
        return None
    return owner if owner.spec.objections or owner.spec.restricted else None
