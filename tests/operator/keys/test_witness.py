import pytest

from gdpruler_operator.keys.witness import ACCEPT_LOG, ITSELF, Witness
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiError
from gdpruler_operator.kube.cache import ObjectCache
from tests.support import logs
from tests.support.operator import SHOP


def witness_on(api, **known):
    """As a new leader would find it."""
    cache = ObjectCache(lambda *_: None)
    if stored := api.find(kinds.CONFIG_MAP, SHOP.witness_map):
        cache.put(kinds.CONFIG_MAP, stored)
    return Witness(SHOP, logs.KEYRING, api, cache, **known), cache


async def grow(witness, folder, **options):
    async with logs.running(folder, **options) as log:
        await logs.write(log, 2)
    note, proof = await log.prove(witness.size("shop-0"))
    witness.observe("shop-0", note.decode(), proof)


@pytest.mark.parametrize("change", ["checkpoint", "signature", "all"])
async def test_a_change_while_no_operator_ran_is_a_fault_until_it_is_accepted(api, tmp_path, change):
    first, _ = witness_on(api)
    await grow(first, tmp_path)
    await first.save([])
    assert witness_on(api, was_signed=True, has_served=True)[0].faults() == {}
    if change == "all":
        del api.objects[kinds.CONFIG_MAP, SHOP.witness_map]
    else:
        del api.objects[kinds.CONFIG_MAP, SHOP.witness_map]["data"][change.replace("check", "shop-0.check")]
    await witness_on(api, was_signed=True, has_served=True)[0].save([])

    later, _ = witness_on(api, was_signed=True, has_served=True)
    assert list(later.faults()) == [ITSELF]
    assert later.accept({"metadata": {"annotations": {ACCEPT_LOG: later.incident(ITSELF)}}}) == [ITSELF]
    assert later.faults() == {}


async def test_the_unsigned_witness_of_the_first_release_is_taken_over(api, tmp_path):
    first, _ = witness_on(api)
    await grow(first, tmp_path)
    data = {"format": "1", "audit.pub": logs.KEY, "shop-0.checkpoint": first.checkpoint("shop-0")}
    api.put(kinds.CONFIG_MAP, SHOP.child(kinds.CONFIG_MAP, SHOP.witness_map, data=data))
    upgraded, _ = witness_on(api, has_served=True)
    await upgraded.save([])
    later, _ = witness_on(api, was_signed=True)
    assert (later.faults(), later.size("shop-0")) == ({}, first.size("shop-0"))


async def test_a_leader_with_an_older_view_never_writes_over_a_newer_checkpoint(api, tmp_path):
    old, _ = witness_on(api)
    await grow(old, tmp_path)
    await old.save([])
    new, cache = witness_on(api)
    await grow(old, tmp_path)
    await old.save([])
    new._data.update(note="something to save")
    with pytest.raises(ApiError, match="modified"):
        await new.save([])
    cache.put(kinds.CONFIG_MAP, api.find(kinds.CONFIG_MAP, SHOP.witness_map))
    await new.save([])
    assert witness_on(api)[0].checkpoint("shop-0") == old.checkpoint("shop-0")


@pytest.mark.parametrize(("suffix", "fits"), [("/restored-1a2b", True), ("1", False)])
async def test_a_restored_pod_has_a_log_of_its_own_and_is_told_to_restore_only_once(
    api, tmp_path, suffix, fits
):
    witness, _ = witness_on(api)
    witness.begin_restore(2)
    assert witness.restore_order("shop-0")["shards"] == 2
    await grow(witness, tmp_path, origin=logs.ORIGIN + suffix)
    assert (not witness.faults()) == (witness.restore_order("shop-0") is None) == fits
    witness.end_restore()
    assert witness.restore_order("shop-1") is None


@pytest.mark.parametrize("end", ["retire", "restore"])
async def test_the_claim_of_a_removed_or_restored_pod_is_no_loss(api, tmp_path, end):
    witness, _ = witness_on(api)
    assert not witness.note_data_claims({"shop-0": "never served"})
    await grow(witness, tmp_path)
    assert witness.note_data_claims({"shop-0": "first"})
    assert list(witness.data_losses({"shop-0": "second"})) == ["shop-0"]
    if end == "retire":
        witness.retire("shop-0")
    else:
        witness.begin_restore(1)
    assert witness.data_losses({"shop-0": "second"}) == {}
