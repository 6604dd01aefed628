"""Rotating the token of a connection Secret."""

import asyncio
import datetime

import pytest

from gdpruler.resources.credentials import hash_token
from gdpruler.resources.specs import ProcessorSpec
from gdpruler_operator.kube import kinds
from gdpruler_operator.workload.connections import Tokens
from tests.operator.test_main import policy_where, secret_of
from tests.support.operator import link_of, operator, until

NOON = datetime.datetime(2027, 1, 1, 12, tzinfo=datetime.UTC)


def spec(generation):
    fields = {"store": "shop", "connectionSecret": "ours", "tokenGeneration": generation}
    return ProcessorSpec.model_validate(fields | {"tokenOverlap": "1h"})


@pytest.mark.parametrize(
    ("rotated_at", "overlaps"),
    [
        ("2027-01-01T11:01:00+00:00", True),
        ("2027-01-01T11:00:00+00:00", False),
        ("2028-01-01T12:00:00+00:00", False),
        ("2027-01-01T12:00:00", False),
        ("never", False),
    ],
)
@pytest.mark.parametrize("generation", [2, 3])
def test_the_old_token_lasts_for_the_overlap_even_if_another_rotation_waits(rotated_at, overlaps, generation):
    tokens = Tokens("new", 2, "old", rotated_at)
    assert tokens.advanced(spec(generation), (), NOON) == (tokens if overlaps else Tokens("new", 2))


def test_a_rotation_that_is_called_off_leaves_no_second_token():
    assert Tokens("old", 1, "new").advanced(spec(1), [hash_token("new")], NOON) == Tokens("old", 1)


def test_emptying_the_token_revokes_both():
    tokens = Tokens("", 2, "old", NOON.isoformat()).advanced(spec(2), (), NOON)
    assert tokens.current not in ("", "old")
    assert not tokens.second


def hashes(bundle):
    credential = bundle.controllers[0].spec.credential
    return set(credential.token_hashes) if credential else set()


@pytest.mark.parametrize("end", ["overlap", "deletion"])
@pytest.mark.slow
async def test_the_secret_never_has_a_token_that_an_enforcer_refuses(api, monkeypatch, end):
    monkeypatch.setattr("gdpruler_operator.reconciler.POLL_SECONDS", 0.05)
    monkeypatch.setattr("gdpruler_operator.reconciler.WORKLOAD_SECONDS", 0.05)

    def apply(**fields):
        api.apply(kinds.CONTROLLER, "api", store="shop", connectionSecret="ours", **fields)

    async def confirm(link, bundle):
        await link.send("report", state={"ready": True, "serial": bundle.serial, "keyGeneration": 1})

    api.apply_store()
    apply()
    async with operator(api):
        await api.run_pod()
        async with link_of(api, "shop-0") as link:
            await confirm(link, await policy_where(link, hashes))
            await api.reaches(kinds.CONTROLLER, "api", "InForce")
            old = secret_of(api, "ours")["token"]

            apply(tokenGeneration=2)
            bundle = await policy_where(link, lambda bundle: len(hashes(bundle)) == 2)
            await api.reaches(kinds.CONTROLLER, "api", "RotatingToken")
            await asyncio.sleep(0.3)
            assert secret_of(api, "ours")["token"] == old
            await confirm(link, bundle)
            await until(lambda: secret_of(api, "ours")["token"] != old)
            new = secret_of(api, "ours")["password"]
            both = {hash_token(old), hash_token(new)}
            assert hashes(bundle) == both
            bundle = await policy_where(link, bool)
            assert hashes(bundle) == both
            await confirm(link, bundle)
            await api.reaches(kinds.CONTROLLER, "api", "InForce")

            if end == "overlap":
                apply(tokenGeneration=2, tokenOverlap="0")
            else:
                del api.objects[kinds.SECRET, "ours"]
            bundle = await policy_where(link, lambda bundle: len(hashes(bundle)) == 1)
            assert hashes(bundle) & both == ({hash_token(new)} if end == "overlap" else set())
            assert "second-token" not in secret_of(api, "ours")
