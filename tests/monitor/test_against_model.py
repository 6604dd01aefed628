"""The enforcer gives the plain model's answer to each random request, in several set-ups."""

import pytest

from tests.support.inprocess import running
from tests.support.model_items import ItemRun
from tests.support.model_run import Run
from tests.support.model_shared import SharedRun
from tests.support.model_together import TogetherRun
from tests.support.setups import backend_of, limits_of, setups

ALL_INDEXES = ["owner", "purpose", "expiry", "share", "objection", "origin"]
STEPS = 2500


async def outcomes_of(kind, folder, setup, indexes, seed=0):
    store = {"indexes": indexes, "limits": limits_of(setup)}
    with backend_of(folder, setup) as backend:
        async with running(folder, backend, {}, **store) as enforcer:
            run = kind(enforcer, f"{setup} {bool(indexes)} {seed}", store)
            await run.change_manifests(everything=True)
            for _ in range(STEPS):
                await run.step()
    return run.outcomes


@pytest.mark.parametrize("setup", setups("rocksdb-all", "late-few", slow=["redis-none", "rocksdb-few"]))
async def test_the_enforcer_agrees_with_the_model(tmp_path, setup):
    outcomes = await outcomes_of(Run, tmp_path, setup, ALL_INDEXES)
    assert len(outcomes) >= 9, f"too few kinds of outcome to prove much: {outcomes}"


@pytest.mark.slow
@pytest.mark.parametrize("setup", ["rocksdb-all", "redis-few"])
async def test_it_agrees_without_indexes(tmp_path, setup):
    outcomes = await outcomes_of(Run, tmp_path, setup, [])
    assert len(outcomes) >= 9, f"too few kinds of outcome to prove much: {outcomes}"


@pytest.mark.parametrize("setup", setups("rocksdb-few", slow=["rocksdb-all", "redis-none", "late-few"]))
async def test_it_agrees_on_items_aliases_holds_and_blocks(tmp_path, setup):
    outcomes = await outcomes_of(ItemRun, tmp_path, setup, ALL_INDEXES)
    assert outcomes.keys() >= {None, "not_owner", "erased", "held", "restricted", "objection"}, outcomes


@pytest.mark.parametrize("setup", setups("rocksdb-few", slow=["rocksdb-all", "redis-none", "late-few"]))
async def test_it_agrees_on_co_owners_and_joint_items(tmp_path, setup):
    outcomes = await outcomes_of(SharedRun, tmp_path, setup, ALL_INDEXES)
    assert outcomes.keys() >= {None, "not_owner", "erased", "restricted", "objection"}, outcomes


@pytest.mark.parametrize(
    ("setup", "seed"),
    [
        ("rocksdb-few", 0),
        *[pytest.param("rocksdb-all", seed, marks=pytest.mark.slow) for seed in (1, 2)],
        pytest.param("rocksdb-none", 3, marks=pytest.mark.slow),
    ],
)
async def test_it_agrees_where_all_the_rules_meet(tmp_path, setup, seed):
    outcomes = await outcomes_of(TogetherRun, tmp_path, setup, ALL_INDEXES, seed)
    assert outcomes.keys() >= {None, "erased", "held", "restricted", "objection", "moved", "restored"}, (
        outcomes
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", [Run, ItemRun, SharedRun])
async def test_it_agrees_on_further_seeds(tmp_path, kind, seed):
    await outcomes_of(kind, tmp_path, "rocksdb-all", ALL_INDEXES, seed)
