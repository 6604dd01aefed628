"""The controller's end of the exchange behind `gdpruler unseal`."""

import os
from dataclasses import dataclass

import aiohttp
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.checks import Refused, Verdict
from gdpruler.attestation.custody import unsealing
from gdpruler.attestation.custody.controller_key import open_root, seal_root
from gdpruler.attestation.handshake import OperatorHandshake
from gdpruler.attestation.verifier import Verifier
from gdpruler.cli.output import printable
from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import KEY_BYTES
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.confidential import Confidential


@dataclass(frozen=True)
class Unsealed:
    verdict: Verdict
    created: bool
    serial: int


@dataclass(frozen=True)
class Unsealer:
    store: str
    key: Ed25519PrivateKey
    reference: Confidential
    verifier: Verifier

    async def unseal(self, operator_url: str, signed_list: dict[str, str], bundle: Bundle) -> Unsealed:
        """The connection needs no TLS: the evidence authenticates the other end."""
        url = f"{operator_url.rstrip('/')}/v1/unseal/{self.store}"
        timeout = aiohttp.ClientTimeout(unsealing.STEP_SECONDS)
        try:
            async with aiohttp.ClientSession(timeout=timeout) as session, session.ws_connect(url) as socket:
                return await self._exchange(socket, signed_list, bundle)
        except (aiohttp.ClientError, OSError) as error:
            raise Unavailable(
                f"cannot talk to an operator at {operator_url}: {type(error).__name__}"
            ) from None

    async def _exchange(
        self, socket: aiohttp.ClientWebSocketResponse, signed_list: dict[str, str], bundle: Bundle
    ) -> Unsealed:
        handshake = OperatorHandshake(self.key)
        await socket.send_bytes(handshake.challenge(await _receive(socket)))
        operator = handshake.accept(await _receive(socket))
        verdict = await self.verifier.verify(operator.evidence, self.reference, operator.report_data)
        if (operator.store, operator.statement.get("role")) != (self.store, unsealing.ROLE):
            raise Refused("operator", f"the operator of {self.store}", "another party")

        sealed = operator.statement.get("sealedRoot")
        root = open_root(sealed, self.key, self.store) if sealed else os.urandom(KEY_BYTES)
        sealed_root = seal_root(root, self.key, self.store)
        release = unsealing.Release(
            root=root.hex(), sealed_root=sealed_root, signed_list=signed_list, bundle=bundle
        )
        await socket.send_bytes(
            operator.channel.seal(release.model_dump_json(exclude_defaults=True).encode())
        )
        outcome = unsealing.parse(unsealing.UnsealReply, operator.channel.open(await _receive(socket)))
        if outcome.refusal:
            raise CommandError(f"the operator refuses: {printable(outcome.refusal)}")
        return Unsealed(verdict, not sealed, outcome.serial)


async def _receive(socket: aiohttp.ClientWebSocketResponse) -> bytes:
    frame = await socket.receive(timeout=unsealing.STEP_SECONDS)
    if frame.type is aiohttp.WSMsgType.TEXT:
        raise CommandError(f"the operator refuses: {printable(frame.data[:600])}")
    if frame.type is not aiohttp.WSMsgType.BINARY:
        raise Unavailable("the operator closed the connection")
    return bytes(frame.data)
