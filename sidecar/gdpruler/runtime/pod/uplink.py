"""The enforcer's end of its link to the operator. Losing the link stops nothing: the policy only ages."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import random
from pathlib import Path
from typing import Any

import aiohttp
from cryptography.hazmat.primitives.serialization import Encoding

from gdpruler.attestation.handshake import EnforcerHandshake
from gdpruler.errors import GdprulerError
from gdpruler.keyring import Keyring
from gdpruler.resources.bundle import Bundle
from gdpruler.runtime.pod import layout
from gdpruler.runtime.pod.environment import Environment
from gdpruler.runtime.pod.link import Link, LinkClosed, Message, receive_frame
from gdpruler.runtime.pod.service import Fatal, KeyGrant, Service

logger = logging.getLogger(__name__)

SILENCE_SECONDS = 20
# Verifying real evidence may have to wait for a vendor's certificate service.
VERDICT_SECONDS = 120
RETRY_SECONDS = 1
RETRY_AFTER_REFUSAL_SECONDS = 5
RECEIPTS_AT_ONCE = 500


class KeysRefused(GdprulerError):
    pass


class Uplink:
    def __init__(self, environment: Environment, service: Service) -> None:
        self._environment = environment
        self._service = service
        self._link: Link | None = None
        self._witnessed_size: int | None = None
        self._confirmed = asyncio.Event()

    async def run(self) -> None:
        last = ""
        while True:
            try:
                await self._connect()
            except (GdprulerError, OSError, aiohttp.ClientError) as error:
                cause = str(error) or type(error).__name__
                if cause != last or self._link:
                    logger.warning("no link to the operator: %s", cause)
                last = cause
                self._link = None
                pause = RETRY_AFTER_REFUSAL_SECONDS if isinstance(error, GdprulerError) else RETRY_SECONDS
                await asyncio.sleep(pause * random.uniform(0.5, 1))

    async def hand_in_last_checkpoint(self) -> None:
        while self._link and not self._service.is_witnessed(self._witnessed_size):
            self._confirmed.clear()
            await self._report(self._link)
            await self._confirmed.wait()

    async def _connect(self) -> None:
        environment = self._environment
        service = self._service
        statement = {"pod": environment.pod, "tlsKey": service.tls.public_key(Encoding.PEM).decode()}
        if service.grant:
            statement["keyring"] = service.grant.keyring.id
        if service.bundle:
            statement["serial"] = str(service.bundle.serial)
        handshake = EnforcerHandshake(environment.store, environment.operator_key, statement)
        closing = aiohttp.ClientWSTimeout(ws_close=1)
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(connect=3, total=10)) as session,
            session.ws_connect(environment.operator_url, max_msg_size=0, timeout=closing) as socket,
        ):
            await socket.send_bytes(handshake.hello())
            report_data = handshake.answer(await receive_frame(socket, SILENCE_SECONDS))
            try:
                evidence = await environment.provider.evidence(report_data)
            except GdprulerError as error:
                # With no evidence there is no link to say so on. The pod's status can.
                if service.grant is None:
                    raise Fatal(f"this pod cannot get evidence: {error}") from None
                raise
            proof, channel = handshake.prove(evidence, Path(layout.TOKEN).read_text())
            await socket.send_bytes(proof)
            link = Link(socket, channel)
            self._admitted(await link.receive(VERDICT_SECONDS))
            logger.info("attested to the operator, with %s evidence", evidence.tee)
            self._link = link
            self._witnessed_size = None
            tasks = [asyncio.create_task(self._listen(link)), asyncio.create_task(self._speak(link))]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                await asyncio.gather(*done)
            finally:
                for task in tasks:
                    task.cancel()

    def _admitted(self, first: Message) -> None:
        if first.kind == "refused":
            # A token that has gone bad says nothing against the machine.
            if first.fields["evidence"]:
                self._service.suspend(f"the operator refuses this enforcer: {first.fields['message']}")
            raise KeysRefused(f"refused: {first.fields['message']}")
        bundle = self._service.bundle
        if first.kind == "keys":
            self._take_keys(first)
        elif bundle is None or bundle.store.spec.keys.custody != "Cluster":
            # The operator's own key is in a Secret. Where those are not trusted, only the root vouches.
            raise LinkClosed("the operator did not begin with the keys")
        self._service.suspend(None)

    def _take_keys(self, message: Message) -> None:
        fields = message.fields
        keyring = Keyring.unwrap(bytes.fromhex(fields["root"]), fields["keyring"].encode())
        grant = KeyGrant(
            keyring, fields["origin"], fields["witnessed"], fields["release"], fields.get("restore")
        )
        self._service.take_keys(grant)

    async def _listen(self, link: Link) -> None:
        service = self._service
        while True:
            message = await link.receive(SILENCE_SECONDS)
            fields = message.fields
            if message.kind == "keys":
                self._take_keys(message)
            elif message.kind == "certificate":
                service.tls.install(fields["certificate"], fields["ca"])
            elif message.kind == "policy":
                try:
                    service.take_policy(Bundle.model_validate_json(message.payload))
                except ValueError:
                    service.fail(
                        "it cannot read the operator's policy: is its image older than the operator's?"
                    )
            elif message.kind == "order":
                service.background.start(self._answer(link, fields["number"], fields["order"]))
            elif message.kind == "confirm":
                self._witnessed_size = fields["size"]
                service.confirm(fields["serial"], fields["witnessed"])
                self._confirmed.set()

    async def _answer(self, link: Link, number: int, order: dict[str, Any]) -> None:
        try:
            await link.send("answer", number=number, reply=await self._service.obey(order))
        except GdprulerError as error:
            await link.send("answer", number=number, error=str(error))

    async def _speak(self, link: Link) -> None:
        service = self._service
        sent: set[tuple[str, str]] = set()
        while True:
            await service.has_news.wait()
            service.has_news.clear()
            if service.failure:
                await link.send("failed", message=service.failure)
            receipts = service.receipts()
            fresh = [(*request, receipt) for request, receipt in receipts.items() if request not in sent]
            for start in range(0, len(fresh), RECEIPTS_AT_ONCE):
                await link.send("receipts", receipts=fresh[start : start + RECEIPTS_AT_ONCE])
            sent = set(receipts)
            await self._report(link)

    async def _report(self, link: Link) -> None:
        log = None
        if self._witnessed_size is not None:
            with contextlib.suppress(GdprulerError):
                log = await self._service.prove(self._witnessed_size)
        await link.send("report", state=self._service.state(), log=log)
