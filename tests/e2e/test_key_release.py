"""Who gets no key. The callers here are the product's own handshake, in the test's own pods."""

import json

import pytest

from tests.support import kube
from tests.support.kube import eventually, resource

ASK = """
import asyncio, json, os, sys, aiohttp
from gdpruler.attestation.handshake import EnforcerHandshake
from gdpruler.attestation.providers import provider_for
from gdpruler.runtime.pod import layout
from gdpruler.runtime.pod.link import Link, LinkClosed, receive_frame

async def main(store, trick):
    statement = {"pod": os.environ["GDPRULER_POD"]}
    handshake = EnforcerHandshake(store, bytes.fromhex(os.environ["GDPRULER_OPERATOR_KEY"]), statement)
    async with aiohttp.ClientSession() as session:
        socket = await session.ws_connect(os.environ["GDPRULER_OPERATOR"])
        await socket.send_bytes(handshake.hello())
        report_data = handshake.answer(await receive_frame(socket, 30))
        evidence = await provider_for("simulated", {}).evidence(report_data)
        token = "made-up" if trick == "token" else open(layout.TOKEN).read()
        proof, channel = handshake.prove(evidence, token)
        if trick == "replay":
            socket = await session.ws_connect(os.environ["GDPRULER_OPERATOR"])
            await socket.send_bytes(handshake.hello())
            await receive_frame(socket, 30)
        await socket.send_bytes(proof)
        try:
            print(json.dumps((await Link(socket, channel).receive(30)).kind))
        except LinkClosed:
            print(json.dumps("closed"))

asyncio.run(main(*sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def shop(module_shop):
    shop = module_shop("release")
    confidential = {"tee": "simulated", "measurements": ["00" * 48]}
    shop.apply(resource("CompliantStore", "other", engine="rocksdb", confidential=confidential))
    shop.apply(*shop.manifests.values())
    shop.ready("compliantstore/shop")
    return shop


def test_wrong_evidence_gets_no_key_until_the_reference_values_allow_it(shop):
    message = shop.reaches("compliantstore/other", "Stalled", "AttestationRefused")
    assert f"measurement: expected {'00' * 48}, found " in message
    assert "enforcers" not in shop.get("compliantstore/other")["status"]
    assert "db" not in shop.kubectl("exec", "other-0", "--", "ls", "/data").split()

    shop.patch("compliantstore/other", confidential={"measurements": [message.rpartition(" ")[2]]})
    shop.ready("compliantstore/other")


@pytest.mark.parametrize(
    ("pod", "trick", "answer", "check", "cause"),
    [
        ("other-0", "none", "refused", "serviceAccount", "other-enforcer"),
        ("shop-0", "replay", "closed", "nonce", "replayed"),
        ("shop-0", "token", "refused", "token", "not valid"),
    ],
)
def test_a_refusal_is_in_the_status_and_the_store_serves_on(shop, pod, trick, answer, check, cause):
    output = shop.kubectl("exec", pod, "-c=enforcer", "--", "python", "-c", ASK, f"{shop.name}/shop", trick)
    assert json.loads(output) == answer

    def refusal():
        return {each["reason"]: each for each in shop.get("compliantstore/shop")["status"]["refusals"]}[check]

    assert cause in eventually(refusal)["message"]
    eventually(lambda: any(cause in event for event in shop.events("KeyRefused")))
    assert kube.condition(shop.get("compliantstore/shop"), "Ready")["status"] == "True"
