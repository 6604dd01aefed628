"""The operator's end of `gdpruler unseal`: it proves itself to the controller, and gets a store's root."""

import logging
from collections.abc import Callable
from typing import Protocol

from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.custody import unsealing
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.attestation.handshake import EnforcerHandshake
from gdpruler.attestation.providers import Provider
from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.runtime.pod.link import receive_frame
from gdpruler_operator.keys.owners_root import OwnersRoot
from gdpruler_operator.kube.api import ApiError
from gdpruler_operator.kube.kinds import Stalled, StoreId

logger = logging.getLogger(__name__)

CHALLENGE_SECONDS = 10


class SealedStore(Protocol):
    """What an unseal needs of a store's reconciler."""

    async def controller(self) -> tuple[Ed25519PublicKey, str]: ...
    async def unseal(self, root: OwnersRoot, policy: SignedPolicy) -> int: ...


class Unsealing:
    def __init__(self, provider: Provider | None, find: Callable[[StoreId], SealedStore | None]) -> None:
        self._provider = provider
        self._find = find

    async def handle(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(max_msg_size=unsealing.LARGEST_MESSAGE, compress=False, timeout=1)
        await socket.prepare(request)
        try:
            try:
                await self._serve(
                    socket, StoreId(request.match_info["namespace"], request.match_info["name"])
                )
            except (GdprulerError, Stalled, ApiError) as error:
                await socket.send_str(str(error))
        except ConnectionError as error:
            logger.info("an unseal from %s has ended: %s", request.remote, error)
        await socket.close()
        return socket

    async def _serve(self, socket: web.WebSocketResponse, store_id: StoreId) -> None:
        store = self._find(store_id)
        if store is None:
            raise Unavailable("there is no such CompliantStore: apply it first")
        if self._provider is None:
            raise Unavailable("it has no evidence to give: set the chart's confidential.tee")
        controller, sealed_root = await store.controller()
        handshake = EnforcerHandshake(
            str(store_id), controller, {"role": unsealing.ROLE, "sealedRoot": sealed_root}
        )
        await socket.send_bytes(handshake.hello())
        try:
            report_data = handshake.answer(await receive_frame(socket, CHALLENGE_SECONDS))
        except Refused:
            raise Refused("controller-key", "the key that the store was made with", "another") from None
        proof, channel = handshake.prove(await self._provider.evidence(report_data), token="")
        await socket.send_bytes(proof)

        release = unsealing.parse(
            unsealing.Release, channel.open(await receive_frame(socket, unsealing.STEP_SECONDS))
        )
        try:
            policy = SignedPolicy.verify(
                release.signed_list, release.bundle.resources, controller, str(store_id)
            )
            serial = await store.unseal(
                OwnersRoot(bytes.fromhex(release.root), release.sealed_root, controller), policy
            )
            outcome = unsealing.UnsealReply(serial=serial)
        except (Refused, Stalled) as error:
            outcome = unsealing.UnsealReply(refusal=str(error))
        await socket.send_bytes(channel.seal(outcome.model_dump_json().encode()))
