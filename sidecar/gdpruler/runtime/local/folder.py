"""The data folder of `gdpruler up`, where files stand in for the operator."""

from __future__ import annotations

import re
from pathlib import Path

from gdpruler.audit.notes import verifier_key
from gdpruler.errors import StartError
from gdpruler.files import write_atomically
from gdpruler.keyring import Keyring
from gdpruler.resources.credentials import new_token
from gdpruler.runtime.enforcer import engine_for
from gdpruler.storage.ledger.file import FILE_NAME
from gdpruler.storage.ledger.watermarks import MARKER_KEY
from gdpruler.storage.records.addresses import is_ours

_ROOT_KEY = re.compile(rb"gdpruler root key 1\s+([0-9a-f]{64})\s*")


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.keys = path / "keys"
        self.db = path / "db"
        self.ledger = path / "ledger"
        self.audit = path / "audit"
        self.tokens = self.keys / "tokens"
        self._root_file = self.keys / "root.key"
        self._keyring_file = self.keys / "keyring.json"

    def token_for(self, entity: str) -> str:
        file = self.tokens / entity
        if not file.exists():
            self.tokens.mkdir(mode=0o700, exist_ok=True)
            write_atomically(file, new_token().encode())
        return file.read_text().strip()

    async def keyring(self, store: str, backend: str) -> Keyring:
        """Return the store's keys. New ones are made only for a store that has nothing yet."""
        missing = [file for file in (self._root_file, self._keyring_file) if not file.exists()]
        if missing:
            if await self._has_data(backend):
                raise StartError(
                    f"{missing[0]} is missing, but the store has data. "
                    "Restore that key file: a new key would open nothing"
                )
            # The root comes first, so a lone root is a first start that was cut short, or the user's own.
            if not self._root_file.exists():
                root = Keyring.create(store).root.hex()
                write_atomically(self._root_file, f"gdpruler root key 1\n{root}\n".encode())
            self.keep(Keyring.create(store, self._root()))
        keyring = self.stored_keyring()
        if keyring.store != store:
            raise StartError(f"{self.keys} holds the keys of the store {keyring.store}, not of {store}")
        return keyring

    def saved_keyring(self) -> Keyring:
        """Return the keys for a restore, which must never be given new ones."""
        if not (self._root_file.exists() and self._keyring_file.exists()):
            raise StartError(f"a backup opens only with its store's keys: copy them to {self.keys} first")
        return self.stored_keyring()

    def stored_keyring(self) -> Keyring:
        try:
            return Keyring.unwrap(self._root(), self._keyring_file.read_bytes())
        except OSError as error:
            raise StartError(f"cannot read {error.filename}: {error.strerror}") from None

    def keep(self, keyring: Keyring) -> None:
        write_atomically(self._keyring_file, keyring.wrap())

    def publish_key(self, keyring: Keyring) -> None:
        file = self.keys / "audit.pub"
        content = f"{verifier_key(keyring)}\n".encode()
        if not file.exists() or file.read_bytes() != content:
            write_atomically(file, content, 0o644)

    def _root(self) -> bytes:
        found = _ROOT_KEY.fullmatch(self._root_file.read_bytes())
        if found is None:
            raise StartError(f"{self._root_file} is not a root key in a format that this release reads")
        return bytes.fromhex(found[1].decode())

    async def _has_data(self, backend: str) -> bool:
        if (self.ledger / FILE_NAME).exists() or any(self.audit.glob("*.seg")):
            return True
        engine = engine_for(backend, self.db)
        try:
            await engine.open()
            async for batch in engine.scan():
                if MARKER_KEY in batch or any(map(is_ours, batch)):
                    return True
            return False
        finally:
            await engine.close()
