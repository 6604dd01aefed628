"""The operator's end of the link to one enforcer that has attested."""

import asyncio
import contextlib
import datetime
import time
from collections.abc import Callable, Mapping
from typing import Protocol

from gdpruler.attestation.checks import Verdict
from gdpruler.errors import Unavailable
from gdpruler.keyring import Keyring
from gdpruler.resources.confidential import Confidential
from gdpruler.resources.durations import parse_duration
from gdpruler.runtime.pod.link import CONFIRM_SECONDS, Link, LinkClosed, Message
from gdpruler_operator import metrics
from gdpruler_operator.keys.custody import StoreKeys
from gdpruler_operator.kube.kinds import Body, Stalled
from gdpruler_operator.link.orders import Orders
from gdpruler_operator.state import AttestedEnforcer, PublishedBundle, StoreState
from gdpruler_operator.workload.network import certified_names

SILENCE_SECONDS = 60


class LinkedStore(Protocol):
    """What a link needs of a store's reconciler."""

    state: StoreState

    def publish_above(self, serial: int) -> None: ...
    def enforcers_changed(self) -> None: ...
    def requeue_status(self) -> None: ...
    def want_bucket_secrets(self, names: list[str]) -> None: ...


class LinkSession:
    def __init__(
        self,
        store: LinkedStore,
        link: Link,
        pod: Body,
        verdict: Verdict,
        statement: Mapping[str, str],
        attested_against: Confidential,
        cluster_domain: str,
        cache_is_current: Callable[[], bool],
        is_leading: Callable[[], bool],
    ) -> None:
        name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
        self._store = store
        self._state = store.state
        self._link = link
        self._orders = Orders(name, link)
        self._enforcer = AttestedEnforcer(name, uid, verdict, self._orders.send)
        self._cluster_domain = cluster_domain
        self._cache_is_current = cache_is_current
        self._is_leading = is_leading
        self._statement = statement
        self._attested_against = attested_against
        self._ends_at = time.monotonic() + parse_duration(attested_against.reattest_every) / 1000
        self._keyring: Keyring | None = None
        self._certified: object = None
        self._renew_at = 0.0
        self._serial = 0

    async def run(self) -> None:
        state, enforcer = self._state, self._enforcer
        # An enforcer that still has its keys needs only the policy, and gets it even while ours are missing.
        held = self._statement.get("keyring")
        if state.keys is None and not (held and held == state.keyring_id):
            raise Unavailable(f"the keys of {state.id} are not at hand")
        if held and held != state.keyring_id:
            message = f"{enforcer.pod} runs with other keys than those in the Secret {state.id.key_secret}"
            state.failures[enforcer.uid] = Stalled("KeysChanged", message)
            raise Unavailable(message)
        serial = int(self._statement.get("serial", 0))
        if serial > (state.published.serial if state.published else 0):
            self._store.publish_above(serial)
            raise Unavailable(
                f"{enforcer.pod} has a policy from a later time than the operator's clock shows"
            )
        state.enforcers[enforcer.pod] = enforcer
        tasks = [asyncio.create_task(self._feed()), asyncio.create_task(self._listen())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        finally:
            for task in tasks:
                task.cancel()
            self._orders.abandon()
            if state.enforcers.get(enforcer.pod) is enforcer:
                del state.enforcers[enforcer.pod]
                state.unlinked_at = time.monotonic()
            self._store.enforcers_changed()

    async def _feed(self) -> None:
        state, enforcer = self._state, self._enforcer
        if state.keys is None:
            await self._link.send("admitted")
        while True:
            enforcer.changed.clear()
            published = state.published
            if published is None or state.enforcers.get(enforcer.pod) is not enforcer:
                raise LinkClosed("the store is gone, or the pod has linked again")
            if not self._is_leading():
                raise LinkClosed("another replica may be the leader by now")
            if published.spec.confidential != self._attested_against or time.monotonic() > self._ends_at:
                raise LinkClosed("the enforcer has to attest again")
            if state.keys:
                await self._send_keys(state.keys.keyring)
                await self._send_certificate(state.keys, published)
            if published.serial != self._serial:
                self._serial = published.serial
                await self._link.send("policy", published.encoded)
            assert state.witness is not None
            is_current = self._cache_is_current() and state.decided
            await self._link.send(
                "confirm",
                serial=self._serial if is_current else None,
                witnessed=state.witness.checkpoint(enforcer.pod),
                size=state.witness.size(enforcer.pod),
            )
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CONFIRM_SECONDS):
                    await enforcer.changed.wait()

    async def _send_keys(self, keyring: Keyring) -> None:
        state, enforcer = self._state, self._enforcer
        if keyring == self._keyring:
            return
        if self._keyring and self._keyring.root != keyring.root:
            raise LinkClosed("the store's root key has changed")
        assert state.witness is not None
        self._keyring = keyring
        metrics.RELEASES.labels(state.id.namespace, state.id.name).inc()
        verdict = enforcer.verdict
        await self._link.send(
            "keys",
            root=keyring.root.hex(),
            keyring=keyring.wrap().decode(),
            origin=state.witness.origin(enforcer.pod),
            witnessed=state.witness.checkpoint(enforcer.pod),
            restore=state.witness.restore_order(enforcer.pod),
            release={
                "tee": verdict.tee,
                "protection": verdict.protection,
                "measurement": verdict.measurement,
            },
        )

    async def _send_certificate(self, keys: StoreKeys, published: PublishedBundle) -> None:
        state, pod = self._state, self._enforcer.pod
        address = state.workload.pods.get(pod, {}).get("status", {}).get("podIP", "")
        names = certified_names(state.id, published.spec, pod, address, self._cluster_domain)
        lifetime = datetime.timedelta(milliseconds=parse_duration(published.spec.tls.certificate_lifetime))
        wanted = names, lifetime, keys.authority.certificate
        if wanted != self._certified or time.time() >= self._renew_at:
            self._certified, self._renew_at = wanted, time.time() + lifetime.total_seconds() / 3
            certificate = keys.authority.for_server(self._statement["tlsKey"], names, lifetime)
            await self._link.send("certificate", certificate=certificate, ca=keys.authority.certificate)

    async def _listen(self) -> None:
        state, enforcer = self._state, self._enforcer
        while True:
            message = await self._link.receive(SILENCE_SECONDS)
            if message.kind == "report":
                self._take_report(message)
            elif message.kind == "receipts":
                for name, owner, receipt in message.fields["receipts"]:
                    enforcer.receipts[name, owner] = receipt
                self._store.requeue_status()
            elif message.kind == "answer":
                self._orders.answered(message.fields)
            elif message.kind == "failed":
                cause = f"{enforcer.pod} cannot serve: {message.fields['message']}"
                state.failures[enforcer.uid] = Stalled("EnforcerFailed", cause)
                self._store.requeue_status()

    def _take_report(self, message: Message) -> None:
        state, enforcer, witness = self._state, self._enforcer, self._state.witness
        assert witness is not None
        log, report = message.fields.get("log"), message.fields["state"]
        # A proof from a size that the witness has since left behind shows nothing.
        if log and log["from"] == witness.size(enforcer.pod):
            witness.observe(enforcer.pod, log["checkpoint"], [bytes.fromhex(node) for node in log["proof"]])
        if report != enforcer.report:
            old, enforcer.report = enforcer.report, report
            if enforcer.serial == self._serial:
                state.failures.pop(enforcer.uid, None)
            if _bucket_secrets(report) != _bucket_secrets(old):
                self._store.want_bucket_secrets(_bucket_secrets(report))
            if {**old, "serial": 0, "digest": ""} != {**report, "serial": 0, "digest": ""}:
                self._store.enforcers_changed()
            self._store.requeue_status()


def _bucket_secrets(report: Body) -> list[str]:
    """Those for the places that its ledger is copied to."""
    return list(report.get("backups", {}).get("secrets", ()))
