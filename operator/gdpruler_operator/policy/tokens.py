"""Reads the Secrets that credentials refer to.

Each is fetched by name, again and again. A watch would be quicker, but needs the right to list every Secret.
"""

import asyncio
import base64
import hashlib
import time
from collections.abc import Collection

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient

POLL_SECONDS = 3
READS_PER_POLL = 60


class TokenDigests:
    """Of one store. Holds digests only, never a token."""

    def __init__(self, api: ApiClient, namespace: str) -> None:
        self._api = api
        self._namespace = namespace
        self._digests: dict[str, dict[str, str]] = {}
        self._read_at: dict[str, float] = {}

    def get(self, secret: str, key: str) -> str | None:
        return self._digests[secret].get(key)

    async def follow(self, secrets: Collection[str]) -> None:
        """From now on, keep exactly these current."""
        for name in self._digests.keys() - secrets:
            del self._digests[name], self._read_at[name]
        new = [name for name in secrets if name not in self._digests]
        for start in range(0, len(new), READS_PER_POLL):
            await asyncio.gather(*map(self._read, new[start : start + READS_PER_POLL]))

    async def refresh(self) -> bool:
        """Reads again those read longest ago. Returns whether any has changed."""
        oldest = sorted(self._read_at, key=self._read_at.__getitem__)[:READS_PER_POLL]
        results = await asyncio.gather(*map(self._read, oldest), return_exceptions=True)
        return any(result is True for result in results)

    async def _read(self, name: str) -> bool:
        secret = await self._api.get(kinds.SECRET, self._namespace, name) or {}
        # `kubectl create secret --from-file` keeps the file's last newline.
        tokens = {key: base64.b64decode(text).strip() for key, text in secret.get("data", {}).items()}
        digests = {key: hashlib.sha256(token).hexdigest() for key, token in tokens.items() if token}
        changed = digests != self._digests.get(name)
        self._digests[name], self._read_at[name] = digests, time.monotonic()
        return changed
