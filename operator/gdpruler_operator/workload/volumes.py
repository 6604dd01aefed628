"""A store's volume claims. They are also the record of which pods may hold data."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from gdpruler.resources.fields import parse_quantity
from gdpruler.resources.store import StoreSpec
from gdpruler_operator.context import Context
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiError, trimmed
from gdpruler_operator.kube.kinds import Body, Stalled, StoreId
from gdpruler_operator.workload.pods import pod_count, volumes_of


class Volumes:
    def __init__(self, store: StoreId, context: Context) -> None:
        self._store = store
        self._context = context

    def ordinals(self) -> set[int]:
        return {ordinal for _, ordinal, _ in self._claims()}

    def pods_to_run(self, spec: StoreSpec) -> int:
        """More than the spec says until the pods that must leave are drained, also in a store made again."""
        held, terminating = 1, 0
        for _, ordinal, claim in self._claims():
            if "deletionTimestamp" in claim["metadata"]:
                terminating = max(terminating, ordinal + 1)
            elif _is_bound(claim):
                held = max(held, ordinal + 1)
        # A claim cannot go while its pod runs, so a store that shrinks and grows again must first shrink.
        return held if terminating > held else max(held, pod_count(spec))

    async def release(self, pods: Collection[str]) -> None:
        """For drained pods only. A claim left behind would be personal data that no erasure reaches."""
        for _, ordinal, claim in list(self._claims()):
            if self._store.pod(ordinal) in pods:
                await self._context.api.delete(kinds.CLAIM, claim)

    async def grow(self, spec: StoreSpec) -> None:
        wanted = volumes_of(spec)
        for volume, _, claim in list(self._claims()):
            name, size = claim["metadata"]["name"], claim["spec"]["resources"]["requests"]["storage"]
            if (
                volume not in wanted
                or not _is_bound(claim)
                or _bytes(size) >= parse_quantity(wanted[volume].size)
            ):
                continue
            patch = {"spec": {"resources": {"requests": {"storage": wanted[volume].size}}}}
            try:
                grown = await self._context.api.patch(kinds.CLAIM, self._store.namespace, name, patch)
            except ApiError as error:
                if error.permanent:
                    raise Stalled("VolumeNotResized", f"the claim {name} cannot grow: {error}") from None
                raise
            self._context.cache.put(kinds.CLAIM, trimmed(kinds.CLAIM, grown))

    def _claims(self) -> Iterator[tuple[str, int, Body]]:
        for name, claim in self._context.cache.all(self._store, kinds.CLAIM).items():
            volume, _, ordinal = name.rpartition(f"-{self._store.name}-")
            if ordinal.isdecimal():
                yield volume, int(ordinal), claim


def _is_bound(claim: Body) -> bool:
    return bool(claim.get("status", {}).get("phase") == "Bound")


def _bytes(quantity: str) -> float:
    # Kubernetes writes a size that is no whole number of bytes, such as 1.1Gi, in thousandths.
    return int(quantity[:-1]) / 1000 if quantity.endswith("m") else parse_quantity(quantity)
