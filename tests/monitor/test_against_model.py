"""The enforcer gives the plain model's answer to each random request, in every set-up."""

import pytest

from tests.support.inprocess import running
from tests.support.model_items import ItemRun
from tests.support.model_run import Run
from tests.support.setups import SETUPS, backend_of, limits_of, setups

ALL_INDEXES = ["owner", "purpose", "expiry", "share", "objection", "origin"]
STEPS = 2500


async def outcomes_of(kind, folder, setup, indexes):
    store = {"indexes": indexes, "limits": limits_of(setup)}
    with backend_of(folder, setup) as backend:
        async with running(folder, backend, {}, **store) as enforcer:
            run = kind(enforcer, f"{setup} {bool(indexes)}", store)
            await run.change_manifests(everything=True)
            for _ in range(STEPS):
                await run.step()
    return run.outcomes


@pytest.mark.parametrize(
    "indexes", [ALL_INDEXES, pytest.param([], marks=pytest.mark.slow)], ids=["indexed", "unindexed"]
)
@pytest.mark.parametrize("setup", SETUPS)
async def test_the_enforcer_agrees_with_the_model(tmp_path, setup, indexes):
    outcomes = await outcomes_of(Run, tmp_path, setup, indexes)
    assert len(outcomes) >= 9, f"too few kinds of outcome to prove much: {outcomes}"


@pytest.mark.parametrize("setup", setups("rocksdb-few"))
async def test_it_agrees_on_items_aliases_holds_and_blocks(tmp_path, setup):
    outcomes = await outcomes_of(ItemRun, tmp_path, setup, ALL_INDEXES)
    assert outcomes.keys() >= {None, "not_owner", "erased", "held", "restricted", "objection"}, outcomes
