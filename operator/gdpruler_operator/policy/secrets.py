"""Reads the Secrets that credentials, issuers and buckets refer to.

Each is fetched by name, again and again. A watch would be quicker, but needs the right to list every Secret.
"""

import asyncio
import base64
import hashlib
import time
from collections.abc import Collection
from dataclasses import dataclass, field

from gdpruler.resources.buckets import BucketCredentials
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.workload.connections import is_connection_of, token_generation

POLL_SECONDS = 3
READS_PER_POLL = 60
ISSUER_ANNOTATION = f"{kinds.GROUP}/issuer"


@dataclass(frozen=True)
class SecretReading:
    digests: dict[str, str]  # of each value, since the operator holds no entity's token
    bucket: BucketCredentials | None
    metadata: Body | None  # None: there is no such Secret
    token_generation: int
    issuer: str | None  # the one to which its values may be sent
    for_issuer: dict[str, bytes] = field(repr=False)  # its values, if it names an issuer


class Secrets:
    """Of one store."""

    def __init__(self, api: ApiClient, namespace: str) -> None:
        self._api = api
        self._namespace = namespace
        self._readings: dict[str, SecretReading] = {}
        self._read_at: dict[str, float] = {}

    def digest(self, secret: str, key: str) -> str | None:
        return self._readings[secret].digests.get(key)

    def is_foreign(self, secret: str, entity: Body) -> bool:
        """Whether it exists, and is not the connection Secret that the operator made for the entity."""
        metadata = self._readings[secret].metadata
        return metadata is not None and not is_connection_of({"metadata": metadata}, entity)

    def token_generations(self) -> dict[str, int]:
        """Return for each Secret the generation of its token, which only a connection Secret ever changes."""
        return {name: reading.token_generation for name, reading in self._readings.items()}

    def for_buckets(self, names: Collection[str]) -> dict[str, BucketCredentials]:
        return {name: found for name in names if (found := self._readings[name].bucket)}

    def for_issuer(self, secret: str, issuer: str) -> dict[str, bytes]:
        """Return the Secret's values if it says that they may be sent to this issuer, and otherwise none."""
        reading = self._readings[secret]
        return reading.for_issuer if reading.issuer == issuer else {}

    async def follow(self, secrets: Collection[str]) -> None:
        """From now on, keep exactly these current."""
        for name in self._readings.keys() - secrets:
            del self._readings[name], self._read_at[name]
        new = [name for name in secrets if name not in self._readings]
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
        kept = ("labels", "ownerReferences")
        metadata = (
            {key: secret["metadata"][key] for key in kept if key in secret["metadata"]} if secret else None
        )
        generation = token_generation(secret.get("metadata", {}))
        issuer = secret.get("metadata", {}).get("annotations", {}).get(ISSUER_ANNOTATION)
        bucket = BucketCredentials.from_secret(tokens)
        reading = SecretReading(digests, bucket, metadata, generation, issuer, tokens if issuer else {})
        changed = reading != self._readings.get(name)
        self._readings[name], self._read_at[name] = reading, time.monotonic()
        return changed
