"""The reconciler of one store: its policy, its keys and workload, and its linked enforcers.

Four loops share this state, so that a slow one never delays a revocation: policy, workload, shards, status.
"""

import contextlib
import time
from functools import lru_cache

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.attestation.custody.signed_list import config_map_name
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.errors import Unavailable
from gdpruler.policy.rules import check_rule
from gdpruler.resources.bundle import locations_in
from gdpruler.resources.models import Entity
from gdpruler.resources.store import StoreSpec
from gdpruler_operator.config import Config
from gdpruler_operator.keys.custody import Custody
from gdpruler_operator.keys.owners_root import OwnersRoot
from gdpruler_operator.keys.witness import Witness
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.events import EventRecorder
from gdpruler_operator.kube.kinds import Body, ResourceKind, Stalled, StoreId
from gdpruler_operator.kube.loop import ControlLoop
from gdpruler_operator.link.sharding import Sharding
from gdpruler_operator.policy.accounts import AccountKeys
from gdpruler_operator.policy.admission import Admission
from gdpruler_operator.policy.client_secrets import (
    client_secret_names,
    client_secrets_for,
    report_client_secrets,
)
from gdpruler_operator.policy.escalation import require_no_escalation
from gdpruler_operator.policy.secrets import POLL_SECONDS, Secrets
from gdpruler_operator.policy.signing import SignatureGate
from gdpruler_operator.state import PublishedBundle, StoreState
from gdpruler_operator.status.writer import StatusWriter
from gdpruler_operator.workload.children import Children
from gdpruler_operator.workload.connections import Connections
from gdpruler_operator.workload.containers import PodInputs
from gdpruler_operator.workload.observed import ObservedWorkload

WORKLOAD_SECONDS = 5
# Under traffic the checkpoints never stop, and each save is a write to etcd.
WITNESS_SECONDS = 10
# The signed list is its user's, without the labels by which the operator watches ConfigMaps.
SIGNED_LIST_SECONDS = 1


class StoreReconciler:
    def __init__(
        self,
        store: StoreId,
        config: Config,
        operator_key: str,
        api: ApiClient,
        cache: ObjectCache,
        events: EventRecorder,
    ) -> None:
        self._config = config
        self._operator_key = operator_key
        self._api = api
        self._cache = cache
        self._events = events
        self._custody = Custody(store, api)
        self._children = Children(store, api, cache, events)
        self._secrets = Secrets(api, store.namespace)
        self._accounts = AccountKeys(api, store)
        self._has_accounts = False
        self._ledgers_secrets: set[str] = set()
        self._has_lost_data = False
        self._resources_changed = True
        self._polled_at = self._witness_saved_at = 0.0
        self._resources: list[object] = []  # what the published bundle was made from
        self._gate: SignatureGate | None = None
        self.state = StoreState(store, Admission(lru_cache(1024)(check_rule)), ObservedWorkload(store, cache))
        self._policy = ControlLoop(f"{store} policy", self._update_policy)
        self._workload = ControlLoop(f"{store} workload", self._update_workload)
        self._status = ControlLoop(f"{store} status", StatusWriter(self.state, api, cache, events).write)
        sharding = Sharding(self.state, api, events, self._status.enqueue)
        self._sharding = ControlLoop(f"{store} shards", sharding.step)

    def changed(self, kind: ResourceKind, spec_changed: bool) -> None:
        if kind.group != kinds.GROUP:
            self._workload.enqueue()
        elif spec_changed:
            self._resources_changed = True
            self._policy.enqueue()
        self._status.enqueue()

    def enforcers_changed(self) -> None:
        self._status.enqueue()
        self._workload.enqueue()

    def publish_above(self, serial: int) -> None:
        self.state.highest_serial = max(self.state.highest_serial, serial)
        self._resources, self._resources_changed = [], True
        self._policy.enqueue()

    def want_bucket_secrets(self, names: list[str]) -> None:
        """A ledger is copied to every place that has a backup, also when no resource names it any more."""
        if not self._ledgers_secrets.issuperset(names):
            self._ledgers_secrets.update(names)
            self._resources_changed = True
            self._policy.enqueue()

    def requeue_status(self) -> None:
        self._status.enqueue()

    def cancel(self) -> None:
        for loop in (self._policy, self._workload, self._status, self._sharding):
            loop.cancel()

    async def close(self) -> None:
        self.cancel()
        with contextlib.suppress(ApiError, Stalled):
            await self._save_witness()

    async def controller(self) -> tuple[Ed25519PublicKey, str]:
        if self.state.published is None:
            raise Unavailable("there is no valid CompliantStore of that name: apply it first")
        return await self._custody.controller(self.state.published.spec)

    async def unseal(self, root: OwnersRoot, policy: SignedPolicy) -> int:
        """Returns the serial of the signed list now in force."""
        await self._custody.check(root)
        signed_list, entry = await self._signed_list(), self.state.admission.store
        if entry is None:
            raise Stalled("Sealed", "the CompliantStore has been deleted")
        gate = SignatureGate(entry.body["metadata"]["uid"], root, policy, signed_list)
        gate.require_not_behind(self.state.admission)
        if self._gate and self._gate.root == root:
            self._gate.catch_up(gate)
        else:
            self._set_gate(gate)
        self._resources_changed = True
        self._policy.enqueue()
        return (self._gate or gate).policy.listing.serial

    def _set_gate(self, gate: SignatureGate | None) -> None:
        """In one step, so that an owner's root and a policy that was not signed never meet."""
        self._gate = gate
        self._custody.hold(gate.root if gate else None)
        self.state.forget()
        self.state.keyring_id, self.state.reconciled = "", 0

    async def _signed_list(self) -> Body | None:
        store = self.state.id
        found = await self._api.get(kinds.CONFIG_MAP, store.namespace, config_map_name(store.name))
        return None if found is None else found.get("data", {})

    async def _update_policy(self) -> float:
        if (gate := self._gate) and (signed_list := await self._signed_list()) != gate.signed_list:
            gate.signed_list, self._resources_changed = signed_list, True
        if time.monotonic() - self._polled_at >= POLL_SECONDS and not self._resources_changed:
            if await self._secrets.refresh() | await self._accounts.refresh(wanted=self._has_accounts):
                self._resources_changed = True
            self._polled_at = time.monotonic()
        if self._resources_changed:
            self._resources_changed = False
            try:
                await self._compile()
            except BaseException:
                self._resources_changed = True
                raise
        return SIGNED_LIST_SECONDS if self._gate else POLL_SECONDS

    async def _compile(self) -> None:
        state = self.state
        bodies = [body for kind in kinds.CUSTOM for body in self._cache.all(state.id, kind).values()]
        # A finalizer must not keep a deleted resource's grants alive.
        bodies = [
            b for b in bodies if b["kind"] == kinds.STORE.name or "deletionTimestamp" not in b["metadata"]
        ]
        state.decided = False
        for_tokens = state.admission.read(bodies)
        signed = self._gate.policy.bundle.resources if self._gate else ()
        models = [*state.admission.models(), *signed]
        for_buckets = {place.secret_name for place in locations_in(models) if place.secret_name}
        for_buckets |= self._ledgers_secrets
        await self._secrets.follow(for_tokens | for_buckets | client_secret_names(models))
        credentials = (model.spec.credential for model in models if isinstance(model, Entity))
        self._has_accounts = any(each and each.service_account for each in credentials)
        await self._accounts.refresh(wanted=self._has_accounts)
        state.accounts_failure = "" if self._accounts.issuer else self._accounts.failure
        # The clock keeps serials rising across restarts of the operator.
        serial = max(time.time_ns() // 1_000_000, state.highest_serial + 1)
        if self._gate and not self._gate.covers(state.admission.store):
            self._set_gate(None)
        if self._gate:
            self._gate.decide(state.admission, serial)
        else:
            state.admission.decide(self._secrets.digest, serial, self._secrets.is_foreign)
        report_client_secrets(state.admission.entries.values(), self._secrets)
        state.token_generations = self._secrets.token_generations()
        state.decided = True

        entry = state.admission.store
        admitted = (each.in_force for each in state.admission.entries.values())
        policy = self._gate.policy.bundle.resources if self._gate else admitted
        supplied = {
            "bucket_secrets": self._secrets.for_buckets(for_buckets),
            "client_secrets": client_secrets_for(policy, self._secrets),
            "account_issuer": self._accounts.issuer,
            "has_lost_data": self._has_lost_data,
        }
        in_force = ((uid, e.since) for uid, e in state.admission.entries.items() if e.in_force or e.objector)
        resources: list[object] = [supplied, *in_force]
        if self._gate:
            resources.append(("signed", self._gate.policy.listing.serial))
        if entry is None or entry.in_force is None or "deletionTimestamp" in entry.body["metadata"]:
            state.forget()
        elif state.published is None or resources != self._resources:
            if state.published and state.published.uid != entry.body["metadata"]["uid"]:
                state.forget()
            bundle = state.admission.bundle(entry, serial)
            if self._gate:
                # It also has the signed resources that someone has deleted.
                bundle = self._gate.policy.bundle.model_copy(update={"serial": serial})
            state.published = PublishedBundle.of(
                entry.body["metadata"]["uid"], bundle.model_copy(update=supplied)
            )
            state.highest_serial, self._resources = serial, resources
        state.notify_enforcers()
        self._status.enqueue()
        if entry and (state.reconciled != entry.since or "annotations" in entry.body["metadata"]):
            self._workload.enqueue()

    async def _update_workload(self) -> float | None:
        state, entry = self.state, self.state.admission.store
        if entry is None or state.published is None:
            return None
        parent = self._cache.get(state.id, kinds.STORE, state.id.name)
        if parent is None or parent["metadata"]["uid"] != state.published.uid:
            return None
        if "deletionTimestamp" in parent["metadata"]:
            return None
        since, spec = entry.since, state.published.spec
        try:
            await self._reconcile(parent, spec)
            state.stalled = None
        except Stalled as stalled:
            state.stalled = stalled
        except ApiError as error:
            if not error.permanent:
                raise
            state.stalled = Stalled("ChildRefused", f"the API server refuses: {error}")
        if state.reconciled != since:
            self._sharding.enqueue()
        state.reconciled = since
        self._status.enqueue()
        return WORKLOAD_SECONDS

    async def _reconcile(self, parent: Body, spec: StoreSpec) -> None:
        state, workload = self.state, self.state.workload
        if spec.confidential.tee == "simulated" and not self._config.allow_simulated:
            message = "confidential.tee is simulated, and the operator was installed without allowSimulated"
            raise Stalled("SimulatedNotAllowed", message)
        require_no_escalation(spec, self._config)
        state.wanted_pods = count = workload.pods_to_run(spec)
        await self._update_keys(parent, spec)
        assert state.keys is not None and state.witness is not None
        keys, state.clustered = state.keys, state.keys.clustered
        await self._children.set_claim_owners(workload.live_claims(), state.owners)
        await self._update_witness(parent, spec, state.witness)
        inputs = PodInputs(
            state.id, spec, self._config, self._operator_key, keys.clustered, keys.has_default_limits
        )
        await self._children.apply(parent, inputs, keys.keyring, keys.authority.certificate, count)
        await self._update_connections(spec, keys.authority.certificate)
        for claim, size in workload.claims_to_expand(spec):
            await self._children.expand_claim(claim, size)
        # A node is unready whenever its cluster is, and must still wait its turn.
        nodes = [e.pod for e in state.enforcers.values() if keys.clustered and e.serial]
        for pod in workload.stuck_pods(state.token_refused, nodes):
            await self._api.delete(kinds.POD, pod)
        present = {pod["metadata"]["uid"] for pod in workload.pods.values()}
        state.failures = {uid: failure for uid, failure in state.failures.items() if uid in present}

    async def _update_connections(self, spec: StoreSpec, ca: str) -> None:
        state = self.state
        connections = Connections(self._api, state.id, spec, ca)
        for entry in list(state.admission.entries.values()):
            if entry.connection:
                accepted = entry.token_hashes if state.confirmed_serial() >= entry.since else ()
                await connections.ensure(entry.body, entry.connection, accepted)

    async def _update_witness(self, parent: Body, spec: StoreSpec, witness: Witness) -> None:
        if spec.restore_from and self.state.workload.is_new:
            witness.begin_restore(spec.shards)
        elif not spec.restore_from or all(map(witness.checkpoint, self.state.pod_names)):
            witness.end_restore()
        removed = [pod for pod in witness.pods() if self.state.workload.is_removed(pod)]
        for pod in removed:
            witness.retire(pod)
        accepted = witness.accept(parent)
        for pod in accepted:
            note = f"the loss is accepted, and {pod} starts afresh"
            self._events.emit(parent, "LogAccepted", note, warning=True)
        claims = self.state.workload.data_claims()
        lost = witness.accept_data_losses(parent, claims)
        for pod in lost:
            note = f"the loss of the data claim of {pod} is accepted"
            self._events.emit(parent, "DataLossAccepted", note, warning=True)
        if self._has_lost_data != bool(witness.data_losses(claims)):
            self._has_lost_data = not self._has_lost_data
            self._resources_changed = True
            self._policy.enqueue()
        has_new_claims = witness.note_data_claims(claims)
        is_due = time.monotonic() - self._witness_saved_at >= WITNESS_SECONDS
        if is_due or removed or accepted or lost or has_new_claims or not self.state.all_enforcers():
            await self._save_witness()

    async def _update_keys(self, parent: Body, spec: StoreSpec) -> None:
        state, old = self.state, self.state.keys
        try:
            is_signed = bool(old and state.witness and state.witness.is_signed)
            unused = state.unused_generations()
            keys = await self._custody.keys(parent, spec, unused, witness_is_signed=is_signed)
        except Stalled:
            # Enforcers that have the keys serve on, but nobody else gets them.
            state.keys = None
            raise
        state.keys = keys
        state.owners = kinds.owners_of_data(parent, spec.deletion_policy)
        if state.witness is None or state.keyring_id != keys.keyring.id:
            has_served = "auditKey" in parent.get("status", {})
            state.witness = Witness(
                state.id,
                keys.keyring,
                self._api,
                self._cache,
                was_signed=keys.witness_is_signed,
                has_served=has_served,
            )
            state.keyring_id = keys.keyring.id
        elif old and old.keyring != keys.keyring:
            if keys.keyring.current > old.keyring.current:
                self._events.emit(parent, "KeyRotated", f"key generation {keys.keyring.current} is current")
            for generation in old.keyring.generations.keys() - keys.keyring.generations.keys():
                self._events.emit(parent, "KeyRetired", f"key generation {generation} is destroyed")
        if keys != old:
            state.notify_enforcers()

    async def _save_witness(self) -> None:
        if self.state.witness:
            await self.state.witness.save(self.state.owners)
            self._witness_saved_at = time.monotonic()
