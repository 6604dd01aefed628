"""The Secret that `connectionSecret` asks for: a token, and all else that a client needs to connect.

Enforcers accept the Secret's `token` and, during a rotation, its `second-token`. A rotation takes three
steps, so that at no time does an application hold a token that is refused:

1. The new token is added as the second one.
2. Once every enforcer accepts it, the two change places, and applications read the new one.
3. When the overlap has passed, the old one is removed.

Deleting the Secret revokes both at once.
"""

from __future__ import annotations

import base64
import datetime
from collections.abc import Collection
from dataclasses import dataclass, replace

from gdpruler.resources.credentials import hash_token, new_token
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.specs import ApplicationSpec
from gdpruler.resources.store import StoreSpec
from gdpruler.runtime.pod import layout
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient
from gdpruler_operator.kube.kinds import Body, StoreId

ENTITY_LABEL = f"{kinds.GROUP}/connection-of"
GENERATION = f"{kinds.GROUP}/token-generation"
ROTATED_AT = f"{kinds.GROUP}/rotated-at"
SECOND_TOKEN = "second-token"


@dataclass(frozen=True)
class Tokens:
    """What a connection Secret holds."""

    current: str
    generation: int
    # The next token, or once `rotated_at` is set, the previous one.
    second: str = ""
    rotated_at: str = ""

    @classmethod
    def of(cls, secret: Body) -> Tokens:
        def text(key: str) -> str:
            return base64.b64decode(secret.get("data", {}).get(key, "")).decode(errors="replace").strip()

        rotated_at = secret["metadata"].get("annotations", {}).get(ROTATED_AT, "")
        return cls(text("token"), token_generation(secret["metadata"]), text(SECOND_TOKEN), rotated_at)

    def advanced(self, wanted: ApplicationSpec, accepted: Collection[str], now: datetime.datetime) -> Tokens:
        """Return the tokens after the step that is due. Every enforcer knows the hashes in `accepted`."""
        if not self.current:
            return Tokens(new_token(), wanted.token_generation)
        if self.rotated_at and self._overlaps(wanted, now):
            return self
        if self.rotated_at or self.generation == wanted.token_generation:
            return Tokens(self.current, self.generation)
        if not self.second:
            return replace(self, second=new_token())
        if hash_token(self.second) not in accepted:
            return self
        return Tokens(self.second, wanted.token_generation, self.current, now.isoformat(timespec="seconds"))

    def _overlaps(self, wanted: ApplicationSpec, now: datetime.datetime) -> bool:
        try:
            elapsed = now - datetime.datetime.fromisoformat(self.rotated_at)
        except (ValueError, TypeError):
            return False
        # A time far ahead, from a wrong clock, must not keep the old token alive until then.
        return abs(elapsed.total_seconds()) * 1000 < parse_duration(wanted.token_overlap)


def token_generation(metadata: Body) -> int:
    """Return the `tokenGeneration` for which the token of a Secret with this metadata was made."""
    text = metadata.get("annotations", {}).get(GENERATION, "")
    return int(text) if text.isdecimal() else 1


def is_connection_of(secret: Body, entity: Body) -> bool:
    """By kind and name, so that an entity that Git creates again finds its token while that lasts."""
    wanted = entity["kind"], entity["metadata"]["name"]
    owners = [(owner["kind"], owner["name"]) for owner in secret["metadata"].get("ownerReferences", [])]
    return wanted in owners and ENTITY_LABEL in secret["metadata"].get("labels", {})


class Connections:
    """Keeps the connection Secrets of one store."""

    def __init__(self, api: ApiClient, store: StoreId, spec: StoreSpec, ca: str) -> None:
        self._api = api
        self._store = store
        self._scheme = "rediss" if spec.tls.enabled else "redis"
        self._ca = ca

    async def ensure(self, entity: Body, wanted: ApplicationSpec, accepted: Collection[str]) -> None:
        """Make an entity's Secret, or bring it up to date. Another's Secret of that name is left alone."""
        name = wanted.connection_secret
        assert name is not None
        live = await self._api.get(kinds.SECRET, self._store.namespace, name)
        if live is None:
            empty = self._store.child(kinds.SECRET, name)
            empty["metadata"]["labels"][ENTITY_LABEL] = entity["kind"]
            tokens = Tokens(new_token(), wanted.token_generation)
            await self._api.create(kinds.SECRET, self._filled(empty, entity, tokens))
        elif is_connection_of(live, entity):
            tokens = Tokens.of(live).advanced(wanted, accepted, datetime.datetime.now(datetime.UTC))
            secret = self._filled(live, entity, tokens)
            if secret != live:
                await self._api.replace(kinds.SECRET, secret)

    def _filled(self, secret: Body, entity: Body, tokens: Tokens) -> Body:
        user = entity["metadata"]["name"]
        host = self._store.host
        content = {
            "token": tokens.current,
            "url": f"{self._scheme}://{user}:{tokens.current}@{host}:{layout.RESP_PORT}",
            "host": host,
            "port": str(layout.RESP_PORT),
            "username": user,
            "password": tokens.current,
            "ca.crt": self._ca,
        }
        if tokens.second:
            content[SECOND_TOKEN] = tokens.second
        annotations = {**secret["metadata"].get("annotations", {}), GENERATION: str(tokens.generation)}
        annotations.pop(ROTATED_AT, None)
        if tokens.rotated_at:
            annotations[ROTATED_AT] = tokens.rotated_at
        owners = [kinds.owner_reference(entity)]
        return {
            **secret,
            "metadata": {**secret["metadata"], "annotations": annotations, "ownerReferences": owners},
            "data": {key: base64.b64encode(value.encode()).decode() for key, value in content.items()},
        }
