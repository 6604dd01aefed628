import json
import random

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.expectations import Expectations
from gdpruler.attestation.handshake import NONCE_SECONDS, EnforcerHandshake, OperatorHandshake
from gdpruler.attestation.simulated import SimulatedChip
from gdpruler.attestation.verifier import verify_evidence
from tests.support.hardware import flipped, refused

IDENTITY = Ed25519PrivateKey.generate()
CHIP = SimulatedChip()
TOKEN = "a-service-account-token"


def enforcer(store="default/shop", statement=None):
    return EnforcerHandshake(store, IDENTITY.public_key(), statement or {"pod": "shop-0"})


def prove(operator, side=None, evidence=None):
    side = side or enforcer()
    report_data = side.answer(operator.challenge(side.hello()))
    return side.prove(evidence or CHIP.evidence(report_data), TOKEN)


def verify(applicant):
    return verify_evidence(applicant.evidence, Expectations(report_data=applicant.report_data), strict=False)


def test_both_ends_get_one_channel_and_the_token_is_never_in_the_clear():
    operator = OperatorHandshake(IDENTITY)
    proof, channel = prove(operator)
    applicant = operator.accept(proof)
    assert "report-data" in verify(applicant).checked
    assert (applicant.store, applicant.statement, applicant.token) == (
        "default/shop",
        {"pod": "shop-0"},
        TOKEN,
    )
    assert TOKEN.encode() not in proof and TOKEN not in repr(applicant)
    assert channel.open(applicant.channel.seal(b"keys")) == b"keys"
    assert applicant.channel.open(channel.seal(b"thanks")) == b"thanks"


def test_the_channel_refuses_replayed_dropped_reflected_and_changed_messages():
    operator = OperatorHandshake(IDENTITY)
    proof, channel = prove(operator)
    far = operator.accept(proof).channel
    first, second, third = (far.seal(b"policy %d" % n) for n in range(3))
    channel.open(first)
    for message in (first, third, channel.seal(b"own"), flipped(second, 0), b""):
        with refused("channel"):
            channel.open(message)


def test_a_forged_operator_gets_no_evidence_and_no_token():
    side = enforcer()
    with refused("operator"):
        side.answer(OperatorHandshake(Ed25519PrivateKey.generate()).challenge(side.hello()))
    with refused("handshake"):
        side.prove(CHIP.evidence(bytes(64)), TOKEN)


def test_a_challenge_for_another_enforcer_or_store_is_refused():
    with refused("operator"):
        enforcer().answer(OperatorHandshake(IDENTITY).challenge(enforcer().hello()))
    side = enforcer()
    with refused("operator"):
        side.answer(OperatorHandshake(IDENTITY).challenge(side.hello().replace(b"shop", b"bank")))


def test_a_nonce_works_once():
    operator, side = OperatorHandshake(IDENTITY), enforcer()
    proof, _ = prove(operator, side)
    operator.accept(proof)
    with refused("nonce"):
        operator.accept(proof)
    replayed_to = OperatorHandshake(IDENTITY)
    replayed_to.challenge(side.hello())
    with refused("nonce", "replayed"):
        replayed_to.accept(proof)


def test_a_nonce_expires():
    now = [0.0]
    operator = OperatorHandshake(IDENTITY, clock=lambda: now[0])
    proof, _ = prove(operator)
    now[0] = NONCE_SECONDS + 1
    with refused("nonce", "within"):
        operator.accept(proof)


def test_evidence_from_another_session_is_refused():
    first, second = OperatorHandshake(IDENTITY), OperatorHandshake(IDENTITY)
    genuine = first.accept(prove(first)[0]).evidence
    with refused("report-data"):
        verify(second.accept(prove(second, evidence=genuine)[0]))


def test_the_evidence_binds_the_statement():
    operator, side = OperatorHandshake(IDENTITY), enforcer(statement={"tlsKey": "attested"})
    evidence = CHIP.evidence(side.answer(operator.challenge(side.hello())))
    side._statement["tlsKey"] = "another"
    with refused("report-data"):
        verify(operator.accept(side.prove(evidence, TOKEN)[0]))


@pytest.mark.parametrize(
    "change",
    [{"key": "00" * 32}, {"key": 5}, {"key": "zz"}, {"store": "a\nb"}, {"store": None}, {"format": 2}],
)
def test_a_malformed_hello_is_refused(change):
    with refused("handshake"):
        OperatorHandshake(IDENTITY).challenge(json.dumps(json.loads(enforcer().hello()) | change).encode())


def test_noise_is_refused_and_nothing_else_is_raised():
    chance = random.Random(3)
    for noise in [b"", b"[" * 100_000, b" " * (2 << 20), *(chance.randbytes(n) for n in range(1, 60))]:
        with pytest.raises(Refused):
            OperatorHandshake(IDENTITY).challenge(noise)
        with pytest.raises(Refused):
            enforcer().answer(noise)
