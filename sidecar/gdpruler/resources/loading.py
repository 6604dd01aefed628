"""From manifest files to a checked bundle."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field

from gdpruler.resources.buckets import BUCKET_SECRET_KEYS, BucketCredentials
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.client_secrets import client_secret_text, issuer_named_by
from gdpruler.resources.credentials import hash_token
from gdpruler.resources.faults import Fault, suggestion
from gdpruler.resources.manifests import (
    FileFault,
    ManifestError,
    ManifestFiles,
    Paths,
    Source,
    manifest_files,
    secret_token,
)
from gdpruler.resources.models import (
    Backup,
    CompliantStore,
    Credential,
    DataPolicy,
    Entity,
    Member,
    Resource,
    SecretRef,
    with_credential,
)
from gdpruler.resources.traps import traps
from gdpruler.resources.validation import CheckRule, validate

__all__ = ["Loaded", "ManifestError", "load", "load_all", "manifest_files"]

TokenFor = Callable[[str], str]


@dataclass(frozen=True)
class Loaded:
    bundle: Bundle
    notices: list[str]
    warnings: list[FileFault] = field(default_factory=list)


class _BundleLoader:
    def __init__(self, paths: Paths, check_rule: CheckRule) -> None:
        paths = list(paths)
        self.files = ManifestFiles(paths)
        self._check_rule = check_rule
        self._sources: dict[tuple[str, str, str], Source] = {}
        self.stores: dict[str, CompliantStore] = {}
        self.members: dict[str, list[Member]] = {}
        self._client_secrets: dict[str, str] = {}
        for resource, source in self.files.resources:
            self._add(resource, source)
            self._read_client_secret(resource, source)
        for store, members in self.members.items():
            self._check_store_exists(store, members)
            self.members[store] = self._resolve_secrets(members)
            self.validate(store)
            self._check_backups(store)
        if not (self.stores or self.files.faults):
            self.files.faults.append(
                FileFault(str(paths[0]) if paths else ".", 1, "no CompliantStore was found")
            )
        self.raise_faults()

    def raise_faults(self) -> None:
        if self.files.faults:
            raise ManifestError(self.files.faults)

    def source(self, resource: Resource) -> Source:
        return self._sources[_identity(resource)]

    def _blame(self, resource: Resource, message: str, *path: str) -> None:
        fault = Fault(resource.kind, resource.metadata.name, path, message)
        self.files.faults.append(self.source(resource).locate(fault))

    def _add(self, resource: Resource, source: Source) -> None:
        first = self._sources.setdefault(_identity(resource), source)
        if first is not source:
            cause = f"{resource.kind} {resource.metadata.name} is already defined at {first}"
            self.files.faults.append(source.fault(cause, ("metadata", "name")))
        elif isinstance(resource, CompliantStore):
            self.stores[resource.metadata.name] = resource
            self.members.setdefault(resource.metadata.name, [])
        else:
            self.members.setdefault(resource.spec.store, []).append(resource)

    def _check_store_exists(self, name: str, members: list[Member]) -> None:
        store = self.stores.get(name)
        for member in members:
            if store:
                if len({store.metadata.namespace, member.metadata.namespace} - {None}) > 1:
                    self._blame(member, "must be the same as its store's", "metadata", "namespace")
            elif not self.files.incomplete and ("CompliantStore", name) not in self.files.invalid:
                message = f"there is no CompliantStore {name}{suggestion(name, list(self.stores))}"
                self._blame(member, message, "spec", "store")

    def _check_backups(self, name: str) -> None:
        store = self.stores.get(name)
        for member in self.members[name]:
            if isinstance(member, Backup) and store and not (member.spec.to or store.spec.backup):
                self._blame(member, "is required, since the store has no backup.to", "spec", "to")

    def _resolve_secrets(self, members: list[Member]) -> list[Member]:
        users: dict[SecretRef, Member] = {}
        resolved = []
        for member in members:
            if isinstance(member, Entity) and (reference := member.spec.secret_ref):
                first = users.setdefault(reference, member)
                try:
                    if first is not member:
                        raise ValueError(f"{first.kind} {first.metadata.name} has the same token")
                    member = self._with_secret(member, reference)
                except ValueError as error:
                    self._blame(member, str(error), "spec", "credential", "secretRef")
            resolved.append(member)
        return resolved

    def _with_secret(self, entity: Entity, reference: SecretRef) -> Entity:
        token = self._secret_value(reference.name, reference.key)
        return _with_token(entity, token) if token else entity

    def _secret_value(self, name: str, key: str) -> bytes | None:
        """Return None if the Secret is not among the files. Raises ValueError."""
        secrets = self.files.secrets.get(name, [])
        if len(secrets) > 1:
            raise ValueError(f"the Secret {name} is defined twice, at {secrets[0]} and {secrets[1]}")
        return secret_token(secrets[0], key) if secrets else None

    def _read_client_secret(self, resource: Resource, source: Source) -> None:
        issuer = issuer_named_by(resource)
        if issuer is None or (reference := issuer.client_secret_ref) is None:
            return
        try:
            if value := self._secret_value(reference.name, reference.key):
                self._client_secrets[issuer.client_secret_id] = client_secret_text(value)
            else:
                self.files.notices.append(
                    f"{source}: the Secret {reference.name} is not among the files, and single sign-on "
                    "needs the client secret in it"
                )
        except ValueError as error:
            holder = ("spec",) if isinstance(resource, CompliantStore) else ("spec", "credential")
            self._blame(resource, str(error), *holder, "oidc", "clientSecretRef")

    def validate(self, store: str) -> None:
        members = self.members[store]
        invalid = {name for kind, name in self.files.invalid if kind == "DataProcessor"}
        if self.files.incomplete or store not in self.stores:
            for member in members:
                invalid.update(getattr(member.spec, "share", None) or (), getattr(member.spec, "writers", ()))
        for fault in validate(members, check_rule=self._check_rule, other_processors=invalid):
            self.files.faults.append(self._sources[store, fault.kind, fault.name].locate(fault))

    def warnings(self, store: str) -> list[FileFault]:
        policies = [member for member in self.members[store] if isinstance(member, DataPolicy)]
        return [self.source(policy).locate(trap) for policy in policies for trap in traps(policy)]

    def bundle(self, store: str, token_for: TokenFor | None) -> Bundle:
        """Tokens are asked for last, so that faulty manifests make none."""
        members = self.members[store]
        for at, member in enumerate(members):
            if isinstance(member, Entity) and member.spec.secret_ref:
                name = member.metadata.name
                members[at] = (
                    _with_token(member, token_for(name)) if token_for else with_credential(member, None)
                )
        if token_for:
            self.validate(store)
            self.raise_faults()
        return Bundle.of(self.stores[store], members).model_copy(
            update={"bucket_secrets": self._for_buckets(), "client_secrets": self._client_secrets}
        )

    def _for_buckets(self) -> dict[str, BucketCredentials]:
        """All that there are, since the ledger may name a bucket that no manifest names any more."""
        found = {}
        for name, (secret, *_) in self.files.secrets.items():
            data = {}
            for key in BUCKET_SECRET_KEYS:
                with contextlib.suppress(ValueError):
                    data[key] = secret_token(secret, key)
            if credentials := BucketCredentials.from_secret(data):
                found[name] = credentials
        return found


def _identity(resource: Resource) -> tuple[str, str, str]:
    store = "" if isinstance(resource, CompliantStore) else resource.spec.store
    return store, resource.kind, resource.metadata.name


def _with_token(entity: Entity, token: str | bytes) -> Entity:
    return with_credential(entity, Credential(token_sha256=hash_token(token)))


def load(
    paths: Paths, *, check_rule: CheckRule, token_for: TokenFor | None = None, store: str | None = None
) -> Loaded:
    """The one store in the files, or the one named. Raises ManifestError with every fault.

    `token_for(entity)` supplies the token for a secretRef whose Secret is not among the files.
    """
    loader = _BundleLoader(paths, check_rule)
    names = list(loader.stores)
    if store not in names and (store or len(names) > 1):
        cause = f"there is no CompliantStore {store}" if store else "expected the manifests of one store"
        last = loader.source(loader.stores[names[-1]])
        raise ManifestError([last.fault(f"{cause}; found {', '.join(names)}")])
    name = store or names[0]
    return Loaded(loader.bundle(name, token_for), loader.files.notices, loader.warnings(name))


def load_all(paths: Paths, *, check_rule: CheckRule) -> list[Loaded]:
    """Every store in the files. They share one list of notices."""
    loader = _BundleLoader(paths, check_rule)
    return [
        Loaded(loader.bundle(name, None), loader.files.notices, loader.warnings(name))
        for name in loader.stores
    ]
