"""Writes the statuses of one store's resources, and only those that have changed."""

import asyncio
import time

from gdpruler_operator import metrics
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError, trimmed
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.events import EventRecorder
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.policy.admission import AdmissionEntry
from gdpruler_operator.state import StoreState
from gdpruler_operator.status.conditions import Condition, Readiness, condition_of, conditions, readiness_of
from gdpruler_operator.status.members import IN_FORCE, member_status
from gdpruler_operator.status.notices import notices
from gdpruler_operator.status.stores import store_fields, store_readiness
from gdpruler_operator.workload.observed import pod_is_ready

# Most changes are confirmed sooner than this, and so cost one write and not two.
SETTLING_SECONDS = 1
# Enforcers link again within this, after the operator has restarted or asked them to attest again.
RELINKING_SECONDS = 10
RELINKING_REASONS = ("Progressing", "AwaitingAttestation", "EnforcerStarting", "Sharding")
# The status with which each of these conditions causes a warning Event.
ALARMING = {
    "LogConsistent": "False",
    "Restored": "True",
    "Degraded": "True",
    "KeysSaved": "False",
    "MemoryLimited": "False",
}
WRITES_AT_ONCE = 8
WRITES_PER_PASS = 128


class StatusWriter:
    def __init__(self, state: StoreState, api: ApiClient, cache: ObjectCache, events: EventRecorder) -> None:
        self._state = state
        self._api = api
        self._cache = cache
        self._events = events
        self._slots = asyncio.Semaphore(WRITES_AT_ONCE)
        # By uid: the generation and reason for which it is not Ready, and since when.
        self._waiting: dict[str, tuple[tuple[int, str], float]] = {}

    async def write(self) -> float:
        state, now = self._state, time.monotonic()
        if not state.decided:
            return SETTLING_SECONDS
        confirmed, stalled = state.confirmed_serial(), 0
        waiting, self._waiting = self._waiting, {}
        writes: list[tuple[Body, Readiness, Body]] = []
        for uid, entry in state.admission.entries.items():
            if not self._refresh(entry) or self._is_settled(entry):
                continue
            was, since = waiting.get(uid, ((0, ""), now))
            readiness, status = self._status(entry, confirmed, 0)
            cause = entry.generation, readiness.reason
            if readiness.phase != "Ready":
                since = since if was == cause else now
                self._waiting[uid] = cause, since
                readiness, status = self._status(entry, confirmed, now - since)
            stalled += readiness.phase == "Stalled"
            if status != entry.body.get("status") and not self._may_wait(entry, readiness, now - since):
                writes.append((entry.body, readiness, status))
        metrics.STALLED.labels(state.id.namespace, state.id.name).set(stalled)

        # Edits go before creations, so that a bulk import does not delay an objection's Ready.
        writes.sort(key=lambda write: -write[0]["metadata"]["generation"])
        await asyncio.gather(*(self._write(*write) for write in writes[:WRITES_PER_PASS]))
        return 0 if writes else SETTLING_SECONDS if self._waiting else 30

    def _refresh(self, entry: AdmissionEntry) -> bool:
        """Takes its newest status. False if its spec has moved on, in which case a new pass will follow."""
        old = entry.body["metadata"]
        body = self._cache.get(self._state.id, kinds.BY_NAME[entry.body["kind"]], old["name"])
        if body is None or any(body["metadata"][field] != old[field] for field in ("uid", "generation")):
            return False
        entry.body = body
        return "deletionTimestamp" not in body["metadata"]

    def _is_settled(self, entry: AdmissionEntry) -> bool:
        """A short cut for the thousands of owners that have nothing new."""
        if entry.body["kind"] != kinds.OWNER.name or entry.problem or self._state.published is None:
            return False
        return readiness_of(entry.body) == IN_FORCE and "publicKey" not in entry.body["spec"].get(
            "credential", {}
        )

    def _status(self, entry: AdmissionEntry, confirmed: int, waited: float) -> tuple[Readiness, Body]:
        state = self._state
        others: list[Condition] = []
        if entry.body["kind"] == kinds.STORE.name:
            readiness, fields = store_readiness(state, entry, waited), store_fields(state, entry)
            others = notices(state, entry)
            for name, holds in [("Ready", readiness.phase == "Ready"), *(other[:2] for other in others)]:
                metrics.CONDITION.labels(state.id.namespace, state.id.name, name).set(holds)
        else:
            readiness, fields = member_status(state, entry, confirmed, waited)
        status = {"observedGeneration": entry.generation, **fields}
        status["conditions"] = conditions(entry.body, readiness, *others)
        if entry.accepted:
            status["accepted"] = {"generation": entry.accepted.generation, "spec": entry.accepted.spec}
        return readiness, status

    def _may_wait(self, entry: AdmissionEntry, readiness: Readiness, waited: float) -> bool:
        if readiness.phase != "Reconciling":
            return False
        if entry.body["kind"] != kinds.STORE.name:
            return waited < SETTLING_SECONDS
        state, old = self._state, readiness_of(entry.body)
        pods_serve = all(pod_is_ready(state.workload.pods.get(name)) for name in state.pod_names)
        is_relinking = readiness.reason in RELINKING_REASONS
        is_recent = time.monotonic() - state.unlinked_at < RELINKING_SECONDS
        return old is not None and is_relinking and is_recent and (pods_serve or old.phase == "Stalled")

    async def _write(self, body: Body, readiness: Readiness, status: Body) -> None:
        kind, events = kinds.BY_NAME[body["kind"]], self._events
        try:
            async with self._slots:
                written = trimmed(kind, await self._api.set_status(kind, body, status))
        except ApiError as error:
            if error.status == 404:
                return
            raise
        self._cache.put(kind, written)

        was_stalled = condition_of(body, "Stalled").get("status") == "True"
        is_new = condition_of(body, "Ready").get("reason") != readiness.reason
        if readiness.phase == "Stalled" and (is_new or not was_stalled or readiness_of(body) is None):
            events.emit(body, readiness.reason, readiness.message, warning=True)
        elif readiness.phase == "Ready" and is_new and (was_stalled or kind is not kinds.OWNER):
            events.emit(body, readiness.reason, readiness.message)
        for name, alarming in ALARMING.items():
            new, old = condition_of(written, name), condition_of(body, name)
            if new.get("status") == alarming and (old.get("status"), old.get("reason")) != (
                alarming,
                new["reason"],
            ):
                events.emit(body, new["reason"], new["message"], warning=True)
