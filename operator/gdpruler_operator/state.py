"""What the operator holds in memory about one store. All of it is rebuilt after a restart."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from gdpruler.attestation.checks import Verdict
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.store import StoreSpec
from gdpruler_operator.keys.custody import StoreKeys
from gdpruler_operator.keys.witness import Witness
from gdpruler_operator.kube.kinds import Body, Stalled, StoreId
from gdpruler_operator.policy.admission import Admission
from gdpruler_operator.workload.observed import ObservedWorkload


@dataclass(frozen=True)
class PublishedBundle:
    """The bundle that enforcers should have, encoded once for all of them."""

    uid: str
    spec: StoreSpec
    serial: int
    encoded: bytes

    @classmethod
    def of(cls, uid: str, bundle: Bundle) -> PublishedBundle:
        # Without defaults, an enforcer of the previous release can still read it during an upgrade.
        return cls(
            uid, bundle.store.spec, bundle.serial, bundle.model_dump_json(exclude_defaults=True).encode()
        )


@dataclass
class AttestedEnforcer:
    """One that has attested, for as long as its link lasts."""

    pod: str
    uid: str
    verdict: Verdict
    send_order: Callable[[Body], Awaitable[Body]]
    report: dict[str, Any] = field(default_factory=dict)
    # By an ErasureRequest's name and owner.
    receipts: dict[tuple[str, str], Body] = field(default_factory=dict)
    changed: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def serial(self) -> int:
        return int(self.report.get("serial", 0))

    @property
    def ready(self) -> bool:
        return bool(self.report.get("ready"))


@dataclass(frozen=True)
class ShardingProgress:
    """How far a Redis Cluster is from the store's spec."""

    since: int
    done: bool
    message: str
    primaries: tuple[str, ...]


@dataclass
class StoreState:
    id: StoreId
    admission: Admission
    workload: ObservedWorkload
    unlinked_at: float = field(default_factory=time.monotonic)
    decided: bool = False
    published: PublishedBundle | None = None
    highest_serial: int = 0
    # The `since` of the store's spec that the workload was last made to match.
    reconciled: int = 0
    wanted_pods: int = 1
    clustered: bool = False
    sharding: ShardingProgress | None = None
    stalled: Stalled | None = None
    keys: StoreKeys | None = None
    keyring_id: str = ""
    witness: Witness | None = None
    owners: list[Body] = field(default_factory=list)
    enforcers: dict[str, AttestedEnforcer] = field(default_factory=dict)
    # By pod uid: why that pod of this store does not serve.
    failures: dict[str, Stalled] = field(default_factory=dict)
    token_refused: set[str] = field(default_factory=set)
    accounts_failure: str = ""  # why no ServiceAccount's token can be verified
    token_generations: dict[str, int] = field(default_factory=dict)  # by the name of a connection Secret
    refusals: list[Body] | None = None

    @property
    def pod_names(self) -> list[str]:
        return [self.id.pod(ordinal) for ordinal in range(self.wanted_pods)]

    def all_enforcers(self) -> list[AttestedEnforcer]:
        """Empty unless every pod's is linked."""
        linked = [self.enforcers[name] for name in self.pod_names if name in self.enforcers]
        return linked if len(linked) == self.wanted_pods else []

    def confirmed_serial(self) -> int:
        return min((enforcer.serial for enforcer in self.all_enforcers()), default=0)

    def unused_generations(self) -> frozenset[int]:
        reports = [
            frozenset(enforcer.report.get("unusedGenerations", ())) for enforcer in self.all_enforcers()
        ]
        return frozenset.intersection(*reports) if reports else frozenset()

    def notify_enforcers(self) -> None:
        for enforcer in self.enforcers.values():
            enforcer.changed.set()

    def forget(self) -> None:
        """The CompliantStore is gone. One of the same name may follow."""
        self.notify_enforcers()
        self.published = self.keys = self.stalled = self.refusals = self.sharding = None
        self.enforcers, self.failures = {}, {}
