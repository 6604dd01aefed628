"""The controller's key and its own copy of a store's manifests."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.custody.signed_list import SignedList, config_map_name
from gdpruler.attestation.custody.signed_policy import require_held_by
from gdpruler.cli.evidence_files import read_file
from gdpruler.cli.manifests import reporting_faults
from gdpruler.errors import CommandError
from gdpruler.policy.rules import check_rule
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.documents import STDIN, read_documents
from gdpruler.resources.loading import load, manifest_files
from gdpruler.resources.manifests import ManifestFiles
from gdpruler.resources.models import Entity

PASSPHRASE_VARIABLE = "GDPRULER_KEY_PASSPHRASE"


def _read_key(path: Path) -> Ed25519PrivateKey:
    content = read_file(path)
    passphrase = None
    if b"ENCRYPTED" in content:
        passphrase = os.environ.get(PASSPHRASE_VARIABLE)
        if not passphrase and not sys.stdin.isatty():
            raise CommandError(f"{path} has a passphrase: set {PASSPHRASE_VARIABLE}")
        passphrase = passphrase or typer.prompt("Passphrase", hide_input=True, err=True)
    try:
        key = serialization.load_pem_private_key(content, passphrase.encode() if passphrase else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise CommandError(f"{path} is not an Ed25519 private key in PEM, or the passphrase is wrong")
    return key


@dataclass(frozen=True)
class Checkout:
    store: str
    bundle: Bundle
    key: Ed25519PrivateKey
    # The newest signed list among the files: where it is, its ConfigMap's data, and what that says.
    signed: tuple[Path, dict[str, str], SignedList] | None

    @classmethod
    def read(
        cls,
        files: list[Path],
        key_file: Path,
        namespace: str | None,
        name: str | None,
        list_file: Path | None = None,
    ) -> "Checkout":
        if STDIN in files:
            raise CommandError("give the manifests as files, not on standard input")
        with reporting_faults(as_json=False):
            bundle = load(files, check_rule=check_rule, store=name).bundle
        key = _read_key(key_file)
        metadata = bundle.store.metadata
        require_held_by(bundle.store, key.public_key())
        _refuse_secret_refs(files, metadata.name)
        if namespace and metadata.namespace not in (None, namespace):
            raise CommandError(f"the store is in the namespace {metadata.namespace}, not in {namespace}")
        namespace = namespace or metadata.namespace
        list_file = list_file or list_beside(files, metadata.name)
        found = _signed_config_maps([list_file, *files] if list_file.is_file() else files, metadata.name)
        namespace = (
            namespace or next((body["metadata"].get("namespace") for _, body in found), None) or "default"
        )
        store = f"{namespace}/{metadata.name}"
        lists = []
        for path, body in found:
            try:
                lists.append((path, body["data"], SignedList.open(body.get("data"), key.public_key(), store)))
            except (Refused, KeyError) as error:
                raise CommandError(f"{path}: {error}; restore it from version control") from None
        return cls(store, bundle, key, max(lists, key=lambda each: each[2].serial, default=None))

    def listing(self, serial: int) -> SignedList:
        return SignedList.of(self.store, serial, self.bundle.resources)


def list_beside(files: list[Path], store_name: str) -> Path:
    return (files[0] if files[0].is_dir() else files[0].parent) / f"{config_map_name(store_name)}.yaml"


def _signed_config_maps(files: list[Path], store_name: str) -> list[tuple[Path, dict[str, Any]]]:
    return [
        (path, body)
        for path in manifest_files(files)
        for document in read_documents(path)[0]
        if isinstance(body := document.value, dict) and body.get("kind") == "ConfigMap"
        if isinstance(body.get("metadata"), dict)
        and body["metadata"].get("name") == config_map_name(store_name)
    ]


def _refuse_secret_refs(files: list[Path], store_name: str) -> None:
    for resource, source in ManifestFiles(files).resources:
        if not isinstance(resource, Entity) or resource.spec.store != store_name:
            continue
        named = f"{source}: {resource.kind} {resource.metadata.name}"
        credential = resource.spec.credential
        if resource.spec.secret_ref:
            raise CommandError(
                f"{named} has a {'secretRef' if credential else 'connectionSecret'}, and a token in a "
                "Secret would open the data to a reader of etcd: use tokenSha256 or publicKey"
            )
        if credential and credential.service_account:
            raise CommandError(
                f"{named} has a serviceAccount, whose tokens the cluster's administrators can make: "
                "use tokenSha256 or publicKey"
            )
