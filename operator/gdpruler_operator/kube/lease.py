"""Chooses one of the operator's replicas to act, by a Lease.

The `kubernetes` package's own election ends the leader when it cannot renew. Ours only pauses, and ends
once it sees a successor: an outage of the API server must not cost the root keys that it alone holds.
"""

from __future__ import annotations

import asyncio
import datetime
import logging
import math
import time

from gdpruler.errors import StartError
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError
from gdpruler_operator.kube.kinds import Body

logger = logging.getLogger(__name__)

ADDRESS = f"{kinds.GROUP}/address"
LEASE_SECONDS = 10
# The leader stops acting this long after it sent its last renewal, well before another may begin.
ACTING_SECONDS = 7
RETRY_SECONDS = 1.5


class Election:
    def __init__(self, api: ApiClient, namespace: str, name: str, identity: str, address: str) -> None:
        """No two running processes may have one `identity`. `address` is where this one can be reached."""
        self.elected = asyncio.Event()
        self.leader_address = ""
        self._api = api
        self._metadata = {"namespace": namespace, "name": name}
        self._identity = identity
        self._address = address
        self._acts_until = -math.inf
        # Replicas share no clock, so a lease runs out when this one has seen it unchanged for its duration.
        self._seen: tuple[str, float] | None = None

    def is_leading(self) -> bool:
        return time.monotonic() < self._acts_until

    async def run(self) -> None:
        """Raises once another replica has taken over from this one."""
        while True:
            try:
                async with asyncio.timeout(ACTING_SECONDS / 2):
                    await self.step()
            except (ApiError, TimeoutError) as error:
                logger.warning("cannot read or renew the Lease: %s", str(error) or "no answer")
                self._seen = None  # the leader may have been cut off too, and gets its full time again
            await asyncio.sleep(RETRY_SECONDS)

    async def step(self) -> None:
        began, lease = time.monotonic(), await self._read()
        holder = lease["spec"].get("holderIdentity") if lease else None
        if lease and holder and holder != self._identity:
            if self.elected.is_set():
                self._acts_until = -math.inf
                raise StartError(f"{holder} has taken over as the leader")
            self.leader_address = lease["metadata"].get("annotations", {}).get(ADDRESS, "")
            if not self._has_run_out(lease):
                return
        body = self._claim(lease, renews=holder == self._identity)
        await (self._api.replace if lease else self._api.create)(kinds.LEASE, body)
        self._acts_until = began + ACTING_SECONDS
        if not self.elected.is_set():
            logger.info("this replica is the leader")
            self.elected.set()

    async def resign(self) -> None:
        """So that a successor need not wait."""
        was_leading, self._acts_until = self.is_leading(), -math.inf
        lease = await self._read() if was_leading else None
        if lease and lease["spec"].get("holderIdentity") == self._identity:
            await self._api.replace(kinds.LEASE, {**lease, "spec": {**lease["spec"], "holderIdentity": ""}})

    async def _read(self) -> Body | None:
        return await self._api.get(kinds.LEASE, self._metadata["namespace"], self._metadata["name"])

    def _has_run_out(self, lease: Body) -> bool:
        version, now = lease["metadata"]["resourceVersion"], time.monotonic()
        if self._seen is None or self._seen[0] != version:
            self._seen = version, now
        return now - self._seen[1] >= LEASE_SECONDS

    def _claim(self, lease: Body | None, *, renews: bool) -> Body:
        """It carries the version that was read, so of two claims only one succeeds."""
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = dict(lease["spec"]) if lease else {}
        if not renews:
            spec |= {"acquireTime": now, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        spec |= {"holderIdentity": self._identity, "leaseDurationSeconds": LEASE_SECONDS, "renewTime": now}
        metadata = {
            **(lease["metadata"] if lease else self._metadata),
            "annotations": {ADDRESS: self._address},
        }
        return {
            "apiVersion": kinds.LEASE.api_version,
            "kind": kinds.LEASE.name,
            "metadata": metadata,
            "spec": spec,
        }
