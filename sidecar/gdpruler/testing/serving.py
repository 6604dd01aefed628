"""The process behind a TemporaryStore: `python -m gdpruler.testing.serving DATA STORE MANIFEST...`.

Once it serves, it prints one line of JSON with its ports and tokens. It ends when its standard input does, so
it never outlives a test run that was killed.
"""

import json
import logging
import os
import shutil
import sys
import threading
from pathlib import Path

import uvloop

from gdpruler.errors import GdprulerError
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.credentials import Credential, hash_token, new_token
from gdpruler.resources.models import CompliantStore, Metadata, PrivacyOfficer, with_credential
from gdpruler.resources.specs import OfficerSpec
from gdpruler.resources.store import KeysSpec
from gdpruler.runtime.enforcer import Enforcer, Settings
from gdpruler.runtime.local import service
from gdpruler.runtime.local.folder import DataFolder

# The PrivacyOfficer that is added for the assertions, so that they need no right of the application's.
OFFICER = "gdpruler-testing"


class _ManifestsForTests(service.Manifests):
    """The user's manifests, with a new token for every entity, and without what reaches beyond the test."""

    def __init__(self, paths: list[Path], folder: DataFolder, store: str | None) -> None:
        super().__init__(paths, folder, store)
        self.tokens: dict[str, str] = {}

    def load(self) -> Bundle:
        bundle = super().load()
        entities = list(bundle.entities)
        if any(entity.metadata.name == OFFICER for entity in entities):
            raise GdprulerError(f"the name {OFFICER} is taken by the officer that is added for tests")
        spec = OfficerSpec(store=bundle.store.metadata.name)
        entities.append(PrivacyOfficer(metadata=Metadata(name=OFFICER), spec=spec))
        signed_up = [
            with_credential(entity, self._credential_for(entity.metadata.name)) for entity in entities
        ]
        # Backup resources and the buckets' secrets are left out.
        return Bundle.of(_isolated(bundle.store), [*bundle.policies, *signed_up, *bundle.erasures])

    def _credential_for(self, entity: str) -> Credential:
        token = self.tokens.setdefault(entity, new_token())
        return Credential(token_sha256=hash_token(token))


def _isolated(store: CompliantStore) -> CompliantStore:
    """Return the store without its buckets and its issuer, which are production's, and with plain keys."""
    audit = store.spec.audit.model_copy(update={"archive": None})
    changes = {"audit": audit, "backup": None, "restore_from": None, "oidc": None, "keys": KeysSpec()}
    return store.model_copy(update={"spec": store.spec.model_copy(update=changes)})


def _end_with_input(data: Path) -> None:
    """Wait for the end of standard input. Nothing of the store is kept, so it needs no clean stop."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(data, ignore_errors=True)
    os._exit(0)


def main() -> None:
    data, store, *paths = sys.argv[1:]
    logging.basicConfig(level=logging.WARNING, format="%(levelname)s %(message)s")
    threading.Thread(target=_end_with_input, args=(Path(data),), daemon=True).start()
    folder = DataFolder(Path(data))
    manifests = _ManifestsForTests([Path(path) for path in paths], folder, store or None)
    settings = Settings("rocksdb", folder.db, folder.ledger, folder.audit, port=0, http_port=0)

    def say_ready(enforcer: Enforcer) -> None:
        ports = {"port": enforcer.server.port, "httpPort": enforcer.http_port}
        print(json.dumps({**ports, "tokens": manifests.tokens, "officer": OFFICER}), flush=True)

    try:
        uvloop.run(service.run(manifests, folder, settings, say_ready))
    except GdprulerError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
