"""Runs the enforcer on what the operator has sent, and says how it is doing."""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import hmac
import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.serialization import Encoding

from gdpruler.attestation.live import Attester
from gdpruler.audit.checkpoints import open_checkpoint
from gdpruler.audit.notes import verifier_key
from gdpruler.backup.restore import RestoredShard
from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.monitor.reporting.status import warnings_in
from gdpruler.resources.bundle import Bundle
from gdpruler.runtime.enforcer import Enforcer, Settings
from gdpruler.runtime.pod import layout
from gdpruler.runtime.pod.background import Background, Retirement
from gdpruler.runtime.pod.environment import Environment
from gdpruler.runtime.pod.link import LinkClosed
from gdpruler.runtime.pod.tls import TlsIdentity
from gdpruler.runtime.restoring import awaits_restore, restore_as_specified

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.5
RETRY_SECONDS = 2
MOST_FAULTS = 5


class Fatal(Exception):
    """Ends the container, whose last words Kubernetes then shows."""


@dataclass(frozen=True)
class KeyGrant:
    keyring: Keyring
    origin: str
    witnessed: str
    # What the operator found in the evidence.
    release: dict[str, str]
    # While the store is being made from a backup: this pod's `shard`, the `shards`, and the time `before`.
    restore: dict[str, int] | None = None


class Service:
    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self.tls = TlsIdentity()
        self.grant: KeyGrant | None = None
        self.bundle: Bundle | None = None
        self.failure = ""
        self.has_news = asyncio.Event()
        self.background = Background()
        self._enforcer: Enforcer | None = None
        self._applied: Bundle | None = None
        self._erased_for: Bundle | None = None
        self._has_fresh_keys = False
        self._retirement = Retirement(confirms=environment.pod.endswith("-0"))
        self._suspended: str | None = None
        self._trouble = ""
        self._has_policy = asyncio.Event()

    def take_keys(self, grant: KeyGrant) -> None:
        old = self.grant
        if old and not hmac.compare_digest(old.keyring.root, grant.keyring.root):
            raise LinkClosed("the operator has another root key than this enforcer")
        if old and (old.keyring.current > grant.keyring.current or old.keyring.contradicts(grant.keyring)):
            raise LinkClosed("the operator lacks a key generation that this enforcer has used")
        self.grant = grant
        self._has_fresh_keys = True
        self._has_policy.set()

    def take_policy(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self._has_policy.set()

    def confirm(self, serial: int | None, witnessed: str) -> None:
        if self.grant:
            self.grant = replace(self.grant, witnessed=witnessed)
        if self._enforcer and self._applied and self._applied.serial == serial:
            self._enforcer.configuration.confirm()
        self.has_news.set()

    def suspend(self, reason: str | None) -> None:
        self._suspended = reason
        if self._enforcer:
            self._enforcer.suspend(reason)

    def fail(self, cause: str) -> None:
        if cause != self.failure:
            logger.error("%s", cause)
        self.failure = cause
        self.has_news.set()

    async def run(self) -> None:
        """Of several bundles that arrive meanwhile, only the newest is applied."""
        await _wait_for_volume()
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(TICK_SECONDS):
                    await self._has_policy.wait()
            self._has_policy.clear()
            if self.bundle is None:
                continue
            before = self.state()
            try:
                await self._follow(self.bundle)
            except Unavailable as error:
                self._trouble = str(error)
            except GdprulerError as error:
                self.fail(str(error))
                await asyncio.sleep(RETRY_SECONDS)
            if self.state() != before:
                self.has_news.set()

    async def stop(self) -> None:
        self.background.cancel()
        if self._enforcer:
            await self._enforcer.stop()

    def state(self) -> dict[str, Any]:
        """Changes only when something has happened, since the operator writes it into a status."""
        if self._enforcer is None or self._applied is None:
            return {"ready": False, "trouble": self._trouble}
        status = self._enforcer.monitor.status.of_enforcer()
        return {
            "ready": status["ready"],
            "trouble": status["reason"],
            "serial": self._applied.serial,
            "digest": status["policyDigest"],
            "keyGeneration": max(map(int, status["generations"])),
            "unusedGenerations": sorted(self._retirement.unused),
            "restored": status["restored"],
            "logFaults": status["log"]["faults"][:MOST_FAULTS],
            "warnings": warnings_in(status),
            "backups": status["backups"],
            "restoredFrom": status["backups"]["restoredFrom"],
        }

    def receipts(self) -> dict[tuple[str, str], Any]:
        """By a request's name and owner. The monitor knows them by name, which may pass to another owner."""
        if self._enforcer is None or self._erased_for is None:
            return {}
        receipts = self._enforcer.monitor.rights.receipts
        requests = _requests(self._erased_for) & _requests(self._enforcer.configuration.bundle)
        return {(name, owner): receipts[name] for name, owner in requests if name in receipts}

    async def prove(self, size: int) -> dict[str, Any] | None:
        if self._enforcer is None:
            return None
        note, proof = await self._enforcer.log.prove(size)
        return {"from": size, "checkpoint": note.decode(), "proof": [node.hex() for node in proof]}

    async def obey(self, order: dict[str, Any]) -> dict[str, Any]:
        if self._enforcer is None or self._enforcer.node is None:
            raise Unavailable("it has not started as a node of the cluster yet")
        return await self._enforcer.node.admin.execute(order)

    def is_witnessed(self, size: int | None) -> bool:
        if self._enforcer is None or self.grant is None or size is None:
            return True
        note = self._enforcer.log.checkpoint()
        return open_checkpoint(note, verifier_key(self.grant.keyring)).size <= size

    async def _follow(self, bundle: Bundle) -> None:
        assert self.grant is not None
        if bundle is not self._applied:
            if authorities := bundle.store.spec.tls.client_authorities:
                self.tls.trust(authorities)
            if self._enforcer is None:
                await self._start(bundle, self.grant)
            else:
                await self._apply(self._enforcer, bundle)
            self._applied = bundle
            self.failure = ""
        assert self._enforcer is not None
        if cause := self._enforcer.health.outage_of("takeover"):
            raise Fatal(cause)
        if self._has_fresh_keys:
            self._enforcer.keys.use(self.grant.keyring)
            self._has_fresh_keys = False
            self.failure = ""
            self._enforcer.log.record("key-release", **self.grant.release)

    async def _start(self, bundle: Bundle, grant: KeyGrant) -> None:
        environment = self._environment
        spec = bundle.store.spec
        settings = Settings(
            backend=environment.backend(spec),
            db=Path(layout.DATA, "db"),
            ledger=Path(layout.AUDIT, "ledger"),
            audit=Path(layout.AUDIT, "log"),
            bind=environment.bind,
            port=layout.RESP_PORT,
            http_port=layout.HTTP_PORT,
            ssl=self.tls.context if spec.tls.enabled else None,
            origin=grant.origin,
            witnessed=grant.witnessed.encode() or None,
            cluster=environment.cluster,
        )
        if grant.restore and awaits_restore(settings, bundle):
            self._trouble = "it is restoring a backup"
            order = grant.restore
            self.has_news.set()
            share = RestoredShard(order["shard"], order["shards"])
            await restore_as_specified(settings, grant.keyring, bundle, share, order["before"])
        enforcer = Enforcer(settings, grant.keyring, bundle)
        await enforcer.start()
        enforcer.suspend(self._suspended)
        attester = Attester(
            environment.provider,
            environment.store,
            self.tls.public_key(Encoding.DER),
            policy_digest=lambda: enforcer.configuration.directory.digest,
            ca=lambda: self.tls.ca.encode(),
        )
        enforcer.monitor.status.attest_with(attester)
        self._enforcer = enforcer
        self._erased_for = bundle
        self.background.start(self._retirement.run(enforcer))

    async def _apply(self, enforcer: Enforcer, bundle: Bundle) -> None:
        """Returns once the policy is in force. A long erasure goes on, and holds up no later revocation."""

        async def apply_and_erase() -> None:
            await enforcer.apply(bundle)
            self._erased_for = bundle
            self.has_news.set()

        task = self.background.start(apply_and_erase())
        while not task.done() and enforcer.configuration.bundle is not bundle:
            await asyncio.wait([task], timeout=0.05)
        if enforcer.configuration.bundle is not bundle:
            await task


def _requests(bundle: Bundle) -> set[tuple[str, str]]:
    return {(request.metadata.name, request.spec.owner) for request in bundle.erasures}


async def _wait_for_volume() -> None:
    """A pod that was deleted by force may still be running. The lock ends with the process."""
    lock = os.open(Path(layout.AUDIT, "pod.lock"), os.O_CREAT | os.O_WRONLY, 0o600)
    while True:
        try:
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            await asyncio.sleep(TICK_SECONDS)
