"""What the blocking client and the asyncio one share: how they are set up, and acting for an owner."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import redis
import redis.asyncio

from gdpruler.client.connection import File, settings
from gdpruler.client.queries import Data, as_bytes

if TYPE_CHECKING:
    from gdpruler.attestation.remote import Attested, Trust

AnyRedis = TypeVar("AnyRedis", redis.Redis, redis.asyncio.Redis)


class ClientBase(ABC, Generic[AnyRedis]):
    def __init__(
        self,
        url: str | None = None,
        *,
        ca_file: File = None,
        cert_file: File = None,
        key_file: File = None,
        timeout: float | None = None,
        attest: Trust | None = None,
    ) -> None:
        url, options = settings(url, ca_file, cert_file, key_file, timeout)
        self.redis: AnyRedis = self._open(url, options)
        self.attested: Attested | None = None
        if attest:
            # Only here, since the verifiers take a while to import.
            from gdpruler.client.attestation import attest_pool

            self.attested = attest_pool(self.redis.connection_pool, attest)
        self._owner: bytes | None = None

    @abstractmethod
    def _open(self, url: str, options: dict[str, Any]) -> AnyRedis:
        """Return a redis-py client that never retries.

        A silent second attempt would turn an erasure's receipt into one for nothing.
        """

    def acting_for(self, owner: Data) -> Self:
        """Return a view on the same connections, confined to one owner. It needs `actForOwners`."""
        view = copy.copy(self)
        view._owner = as_bytes(owner)
        return view
