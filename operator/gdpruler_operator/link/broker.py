"""The key broker: who may have a store's keys."""

from __future__ import annotations

import logging
from collections.abc import Callable

from aiohttp import web

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.handshake import NONCE_SECONDS, Applicant, OperatorHandshake
from gdpruler.attestation.verifier import Verifier
from gdpruler.errors import Unavailable
from gdpruler.runtime.pod import layout
from gdpruler.runtime.pod.link import Link, receive_frame
from gdpruler_operator import metrics
from gdpruler_operator.context import Context
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiError
from gdpruler_operator.kube.kinds import Body, Stalled, StoreId
from gdpruler_operator.link.orders import Orders
from gdpruler_operator.link.session import LinkSession
from gdpruler_operator.reconciler import StoreReconciler
from gdpruler_operator.state import AttestedEnforcer
from gdpruler_operator.status.conditions import timestamp

logger = logging.getLogger(__name__)

HELLO_SECONDS = 10
LARGEST_MESSAGE = 2 << 20
REFUSALS_KEPT = 5
POD_NAME, POD_UID = (f"authentication.kubernetes.io/pod-{field}" for field in ("name", "uid"))


class KeyBroker:
    def __init__(
        self, context: Context, verifier: Verifier, find: Callable[[StoreId], StoreReconciler | None]
    ) -> None:
        self._context = context
        self._verifier = verifier
        self._find = find

    async def handle(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(max_msg_size=LARGEST_MESSAGE, compress=False, timeout=1)
        await socket.prepare(request)
        try:
            await self._serve(socket)
        except (ConnectionError, Refused, ApiError, Unavailable) as error:
            # None of these is a verdict on the enforcer, which will try again.
            logger.info("the link from %s has ended: %s", request.remote, error)
        await socket.close()
        return socket

    async def _serve(self, socket: web.WebSocketResponse) -> None:
        handshake = OperatorHandshake(self._context.identity)
        await socket.send_bytes(handshake.challenge(await receive_frame(socket, HELLO_SECONDS)))
        proof = await receive_frame(socket, NONCE_SECONDS)
        namespace, _, name = handshake.store.partition("/")
        store = self._find(StoreId(namespace, name))
        if store is None or store.state.published is None:
            raise Unavailable(f"there is no store {handshake.store}")
        if store.state.keys is None and store.state.published.spec.keys.custody == "Owner":
            # Until it is unsealed, the operator cannot know that these reference values are signed.
            raise Unavailable(f"the keys of {handshake.store} are not at hand")
        confidential = store.state.published.spec.confidential

        link, asker, pod = None, "", None
        try:
            applicant = handshake.accept(proof)
            link = Link(socket, applicant.channel)
            user = await self._review(store, applicant)
            asker = next(iter(user.get("extra", {}).get(POD_NAME, [])), "")
            pod = _own_pod(store, user, asker)
            verdict = await self._verifier.verify(applicant.evidence, confidential, applicant.report_data)
        except (Refused, Unavailable) as error:
            if pod:
                reason = "AttestationRefused" if isinstance(error, Refused) else "AttestationUnavailable"
                store.state.failures[pod["metadata"]["uid"]] = Stalled(
                    reason, f"{asker} gets no key: {error}"
                )
            if isinstance(error, Unavailable):
                raise
            self._record(store, asker, error)
            if link:
                await link.send("refused", message=str(error), evidence=pod is not None)
            return
        store.state.token_refused.discard(asker)
        enforcer = AttestedEnforcer(asker, pod["metadata"]["uid"], verdict, Orders(asker, link))
        await LinkSession(store, self._context, link, enforcer, applicant.statement, confidential).run()

    async def _review(self, store: StoreReconciler, applicant: Applicant) -> Body:
        review = {"spec": {"token": applicant.token or "none", "audiences": [layout.AUDIENCE]}}
        status = (await self._context.api.create(kinds.TOKEN_REVIEW, review))["status"]
        if not status.get("authenticated") or layout.AUDIENCE not in status.get("audiences", []):
            if pod := store.state.workload.pods.get(applicant.statement.get("pod", "")):
                if "deletionTimestamp" in pod["metadata"]:
                    raise Unavailable("its token has ended with its pod")
                store.state.token_refused.add(pod["metadata"]["name"])
            raise Refused(
                "token", f"a service account's token for {layout.AUDIENCE}", "one that is not valid"
            )
        return dict(status["user"])

    def _record(self, store: StoreReconciler, pod: str, refused: Refused) -> None:
        """Anyone can cause a refusal, so a repeated one causes no further write."""
        state = store.state
        metrics.REFUSALS.labels(state.id.namespace, state.id.name, refused.check).inc()
        parent = self._context.cache.get(state.id, kinds.STORE, state.id.name)
        if parent is None:
            return
        if state.refusals is None:
            state.refusals = list(parent.get("status", {}).get("refusals", []))
        if not any((old.get("pod", ""), old["reason"]) == (pod, refused.check) for old in state.refusals):
            entry = {"pod": pod, "reason": refused.check, "message": str(refused), "time": timestamp()}
            state.refusals = [*state.refusals, entry][-REFUSALS_KEPT:]
            note = f"{pod or 'an unknown caller'} gets no key: {refused}"
            self._context.events.emit(parent, "KeyRefused", note, warning=True)
        store.requeue_status()


def _own_pod(store: StoreReconciler, user: Body, name: str) -> Body:
    store_id = store.state.id
    account = f"system:serviceaccount:{store_id.namespace}:{store_id.service_account}"
    if user["username"] != account:
        raise Refused("serviceAccount", account, user["username"])
    pod = store.state.workload.pods.get(name)
    owners = (
        [(owner["kind"], owner["name"]) for owner in pod["metadata"].get("ownerReferences", [])]
        if pod
        else []
    )
    if pod is None or (kinds.STATEFUL_SET.name, store_id.name) not in owners:
        raise Refused("pod", f"a pod of the StatefulSet {store_id.name}", name or "a token bound to no pod")
    if user["extra"][POD_UID] != [pod["metadata"]["uid"]]:
        raise Unavailable(f"the pod {name} has just been replaced")
    return pod
