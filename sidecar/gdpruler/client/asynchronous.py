"""The asyncio client, with the same methods as the blocking one."""

from __future__ import annotations

from collections.abc import AsyncIterator
from datetime import timedelta
from typing import Any, Self, TypeVar

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from gdpruler.client import calls
from gdpruler.client.base import ClientBase
from gdpruler.client.connection import translating_errors
from gdpruler.client.queries import Data, Names, Pins, When, Where
from gdpruler.client.results import (
    Aliases,
    Consent,
    Explanation,
    Export,
    LogEntry,
    Metadata,
    OpenNotices,
    Receipt,
    SearchResult,
)

T = TypeVar("T")


class AsyncClient(ClientBase[Redis]):
    """`redis` is the redis-py client underneath, for ordinary commands. It never acts for an owner."""

    def _open(self, url: str, options: dict[str, Any]) -> Redis:
        return Redis.from_url(url, retry=Retry(NoBackoff(), 0), **options)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self.redis.aclose()

    async def _run(self, call: calls.ClientCall[T]) -> T:
        with translating_errors():
            if self._owner is None:
                return call.read(await self.redis.execute_command(*call.arguments))  # type: ignore[no-untyped-call]
            return call.read(await self._run_as_owner(call))

    async def _run_as_owner(self, call: calls.ClientCall[T]) -> Any:
        pool: Any = self.redis.connection_pool
        connection = await pool.get_connection()
        acting = True
        try:
            await connection.send_command("GDPR.AS", self._owner)
            await connection.read_response()
            await connection.send_packed_command(connection.pack_commands([call.arguments, ("GDPR.AS",)]))
            reply = await connection.read_response()
            await connection.read_response()
            acting = False
            return reply
        finally:
            if acting:
                await connection.disconnect(nowait=True)
            await pool.release(connection)

    async def query(self, text: Data) -> Any:
        """Run a query in the policy language, and return its reply as it is."""
        return await self._run(calls.raw(text))

    async def get(self, key: Data, *, purposes: Names | None = None) -> bytes | None:
        return await self._run(calls.get(key, purposes))

    async def put(self, key: Data, value: Data, pins: Pins | None = None) -> None:
        return await self._run(calls.put(key, value, pins))

    async def delete(self, key: Data) -> int:
        return await self._run(calls.delete(key))

    async def get_many(self, prefix: Data, where: Where | None = None) -> dict[bytes, bytes]:
        return await self._run(calls.get_many(prefix, where))

    async def metadata_many(self, prefix: Data, where: Where | None = None) -> dict[bytes, Metadata]:
        return await self._run(calls.metadata_many(prefix, where))

    async def pin_many(self, prefix: Data, pins: Pins, where: Where | None = None) -> int:
        return await self._run(calls.pin_many(prefix, pins, where))

    async def delete_many(self, prefix: Data, where: Where | None = None) -> int:
        return await self._run(calls.delete_many(prefix, where))

    async def logs(
        self,
        key: Data | None = None,
        *,
        owner: Data | None = None,
        since: When | None = None,
        until: When | None = None,
    ) -> list[LogEntry]:
        return await self._run(calls.logs(key, owner, since, until))

    async def metadata(self, key: Data) -> Metadata | None:
        return await self._run(calls.metadata(key))

    async def explain(
        self,
        key: Data,
        entity: Data,
        purposes: Names = (),
        *,
        item: Data | None = None,
        value: Data | None = None,
    ) -> Explanation:
        """With `item`, for that member, element or field. `value` is the field's."""
        return await self._run(calls.explain(key, entity, purposes, item, value))

    async def consent(
        self, owner: Data, verb: calls.Verb | None = None, items: Names = (), *, reference: str | None = None
    ) -> Consent:
        """The consent in force, after the change if one is given."""
        return await self._run(calls.consent(owner, verb, items, reference))

    async def search(self, owner: Data, terms: calls.Ids = ()) -> SearchResult:
        """Look through the whole store for mentions of a person that their erasure would leave."""
        return await self._run(calls.search(owner, terms))

    async def export(
        self,
        owner: Data,
        *,
        exact: bool = False,
        search: bool = False,
        terms: calls.Ids = (),
        reference: str | None = None,
    ) -> Export:
        """An unknown id that is similar to a known one is an error, unless `exact`."""
        return await self._run(calls.export(owner, exact, search, terms, reference))

    async def export_parts(
        self,
        owner: Data,
        *,
        exact: bool = False,
        search: bool = False,
        terms: calls.Ids = (),
        reference: str | None = None,
    ) -> AsyncIterator[dict[str, Any]]:
        """Yield an export of any size in parts. Join their `records` and `items`, and merge the rest."""
        part = await self._run(calls.first_export_part(owner, exact, search, terms, reference))
        while cursor := part.pop("next", None):
            yield part | {"more": True}
            part = await self._run(calls.next_export_part(owner, cursor))
        yield part

    async def erase(
        self,
        owner: Data,
        *,
        block: timedelta | str | None = None,
        exact: bool = False,
        search: bool = False,
        terms: calls.Ids = (),
        reference: str | None = None,
    ) -> Receipt:
        """`block` is how long new data is refused: "0" for not at all, None for the store's default."""
        return await self._run(calls.erase(owner, block, exact, search, terms, reference))

    async def alias(self, owner: Data, ids: calls.Ids = (), *, exact: bool = False) -> Aliases:
        """The person's further ids, after these are linked."""
        return await self._run(calls.alias(owner, ids, exact))

    async def unalias(self, owner: Data, ids: calls.Ids | None = None) -> Aliases:
        """Parts these ids from the person, or with None all."""
        return await self._run(calls.unalias(owner, ids))

    async def notices(self, wait: float = 0) -> OpenNotices:
        """A processor's oldest open notices. If it has none, this waits so many seconds for one."""
        return await self._run(calls.notices(wait))

    async def confirm_notices(self, ids: calls.Ids) -> int:
        """Confirms notices, and returns how many of them were open."""
        return await self._run(calls.confirm_notices(ids))

    async def processing_report(self) -> dict[str, Any]:
        """The record of processing activities (Art. 30)."""
        return await self._run(calls.processing())

    async def breach_report(
        self, entity: str, since: When | None = None, until: When | None = None, *, ids: calls.Ids = ()
    ) -> dict[str, Any]:
        """Whose data one entity read, changed or deleted in a time window (Art. 33)."""
        return await self._run(calls.breach(entity, since, until, ids))
