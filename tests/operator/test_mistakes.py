"""What the operator makes of likely mistakes, and what it tells of them in a store's status."""

import re

import pytest

from gdpruler.keyring import Keyring
from gdpruler_operator.crds.status import COLUMNS, status_schema
from gdpruler_operator.kube import kinds
from gdpruler_operator.status.conditions import condition_of, timestamp
from tests.operator.test_main import policy_where, put_secret
from tests.support import logs
from tests.support.operator import SHOP, claim, link_of, next_of, operator, until


@pytest.fixture(autouse=True)
def no_patience(monkeypatch):
    monkeypatch.setattr("gdpruler_operator.status.writer.RELINKING_SECONDS", 0)


async def shown(api, name, reason):
    """Wait until a condition of the store has this reason, and return the condition."""
    await until(lambda: condition_of(api.find(kinds.STORE, "shop"), name).get("reason") == reason)
    return condition_of(api.find(kinds.STORE, "shop"), name)


def annotate_as_told(api, condition):
    key, value = re.search(r"annotate the store (\S+)=([^\s;]+)", condition["message"]).groups()
    store = api.find(kinds.STORE, "shop")
    store["metadata"].setdefault("annotations", {})[key] = value
    api.put(kinds.STORE, store)


def restore_keys(api, keyring):
    """Apply the keys of a store of 0.2.0, as the guide saves them."""
    put_secret(api, SHOP.key_secret, root=keyring.root, engine="redis", **{"keyring.json": keyring.wrap()})


async def serve_once(api, folder):
    """Link as the store's pod, and hand in a checkpoint of its log."""
    await api.run_pod()
    async with link_of(api, "shop-0") as link:
        origin = (await next_of(link, "keys")).fields["origin"]
        async with logs.running(folder, origin=origin) as log:
            await logs.write(log, 2)
        note, _ = await log.prove(0)
        await link.send("report", state={}, log={"from": 0, "checkpoint": note.decode(), "proof": []})
        while not (await next_of(link, "confirm")).fields["size"]:
            pass
    await until(lambda: "shop-0.claim" in api.find(kinds.CONFIG_MAP, SHOP.witness_map)["data"])


async def test_a_lost_data_claim_is_degraded_until_that_very_loss_is_accepted(api, tmp_path):
    api.apply_store()
    restore_keys(api, logs.KEYRING)
    first = api.put(kinds.CLAIM, claim("data-shop-0"))
    async with operator(api):
        await serve_once(api, tmp_path)
        await shown(api, "Degraded", "NoWarning")
        first["metadata"]["deletionTimestamp"] = timestamp()
        api.put(kinds.CLAIM, first)
        assert "back up now" in (await shown(api, "Degraded", "ClaimDeleted"))["message"]

    # While no operator runs, so that only what it has stored can tell.
    api.put(kinds.CLAIM, claim("data-shop-0"))
    async with operator(api):
        lost = await shown(api, "Degraded", "DataLost")
        assert lost["status"] == "True"
        async with link_of(api, "shop-0") as link:
            await policy_where(link, lambda bundle: bundle.has_lost_data)
            annotate_as_told(api, lost)
            await policy_where(link, lambda bundle: not bundle.has_lost_data)
        await shown(api, "Degraded", "NoWarning")
        await until(lambda: "DataLossAccepted" in api.events)

        api.put(kinds.CLAIM, claim("data-shop-0"))
        assert (await shown(api, "Degraded", "DataLost"))["message"] != lost["message"]


async def test_restored_keys_get_the_stores_label_and_lose_the_copy_that_kubectl_made(api):
    api.apply_store()
    restore_keys(api, Keyring.create("shop"))
    secret = api.find(kinds.SECRET, SHOP.key_secret)
    copy = {"kubectl.kubernetes.io/last-applied-configuration": str(secret["data"])}
    secret["metadata"] |= {"labels": {"team": "a"}, "annotations": copy | {"note": "b"}}
    api.put(kinds.SECRET, secret)
    async with operator(api):
        await api.run_pod()
        adopted = api.find(kinds.SECRET, SHOP.key_secret)
        assert adopted["metadata"]["labels"] == {"team": "a", "gdpruler.io/store": "shop"}
        assert adopted["metadata"]["annotations"] == {"note": "b"}
        assert adopted["data"]["root"] == secret["data"]["root"]


async def test_the_keys_are_to_be_saved_after_the_first_start_and_each_rotation(api):
    api.apply_store()
    async with operator(api):
        for generation in (1, 2):
            api.apply_store(keys={"generation": generation})
            unsaved = await shown(api, "KeysSaved", "KeysNotSaved")
            assert SHOP.key_secret in unsaved["message"]
            await shown(api, "Degraded", "NoWarning")
            annotate_as_told(api, unsaved)
            assert (await shown(api, "KeysSaved", "Acknowledged"))["status"] == "True"
        assert api.events.count("KeysNotSaved") == 2


def set_enforcer_status(api, state, **ended):
    pod = api.find(kinds.POD, "shop-0")
    container = {"name": "enforcer", "state": state, "lastState": {"terminated": ended}}
    pod["status"]["containerStatuses"] = [container]
    api.put(kinds.POD, pod)


async def test_the_status_says_why_a_container_ended(api):
    crashing = {"waiting": {"reason": "CrashLoopBackOff"}}
    api.apply_store()
    async with operator(api):
        await api.run_pod(ready=False)
        set_enforcer_status(api, crashing, reason="Error", message="starting\nit has no evidence\n")
        assert (await shown(api, "Stalled", "CrashLoopBackOff"))["message"].endswith(": it has no evidence")

        set_enforcer_status(api, crashing, reason="OOMKilled", finishedAt=timestamp())
        assert "pod.enforcer.resources" in (await shown(api, "Stalled", "OOMKilled"))["message"]
        set_enforcer_status(api, {"running": {}}, reason="OOMKilled", finishedAt=timestamp())
        await shown(api, "Ready", "AwaitingAttestation")
        await shown(api, "Degraded", "OOMKilled")
        set_enforcer_status(api, {"running": {}}, reason="OOMKilled", finishedAt="2020-01-01T00:00:00Z")
        await shown(api, "Degraded", "NoWarning")


async def test_a_restore_shows_why_it_fails_and_then_which_backup_it_used(api):
    api.apply_store(restoreFrom={"s3": {"bucket": "kept", "prefix": "prdo"}})
    restore_keys(api, Keyring.create("shop"))
    async with operator(api):
        await api.run_pod()
        async with link_of(api, "shop-0") as link:
            bundle = await policy_where(link, bool)
            await link.send("failed", message="there is nothing under the prefix prdo")
            await link.send("report", state={"ready": False, "trouble": "it is restoring a backup"})
            assert "the prefix prdo" in (await shown(api, "Stalled", "EnforcerFailed"))["message"]
            report = {"ready": True, "serial": bundle.serial, "keyGeneration": 1, "restoredFrom": "monday"}
            await link.send("report", state=report)
            assert (await api.reaches(kinds.STORE, "shop", "Serving"))["restoredFrom"] == "monday"
        status = await api.reaches(kinds.STORE, "shop", "AwaitingAttestation")
    assert status["restoredFrom"] == "monday"
    # The API server drops a field that the schema lacks, and the operator would write it for ever.
    assert status.keys() <= status_schema(kinds.STORE)["properties"].keys()


async def test_a_smaller_size_is_shown_as_impossible(api):
    api.apply_store(storage={"size": "512Mi"})
    restore_keys(api, Keyring.create("shop"))
    api.put(kinds.CLAIM, claim("data-shop-0"))
    async with operator(api):
        assert "back to 1Gi" in (await shown(api, "Degraded", "VolumeCannotShrink"))["message"]
        api.apply_store(storage={"size": "1024Mi"})
        await shown(api, "Degraded", "NoWarning")


def test_kubectl_get_shows_degraded():
    shown_by_default = {each["name"]: each for each in COLUMNS[kinds.STORE] if "priority" not in each}
    assert shown_by_default["Degraded"]["jsonPath"] == '.status.conditions[?(@.type=="Degraded")].status'


def memory_limits(api):
    pod = api.find(kinds.STATEFUL_SET, "shop")["spec"]["template"]["spec"]
    containers = pod["containers"] + pod["initContainers"]
    return [each["resources"].get("limits", {}).get("memory") for each in containers]


async def test_a_new_store_has_memory_limits_also_when_it_is_made_again(api):
    api.apply_store()
    for _ in range(2):
        async with operator(api):
            await api.run_pod()
            await shown(api, "MemoryLimited", "Limited")
            assert memory_limits(api) == ["2048Mi", "1024Mi"]
        del api.objects[kinds.STATEFUL_SET, "shop"]


async def test_an_earlier_releases_store_gets_no_limit_that_it_may_not_fit_and_is_told_so(api):
    api.apply_store()
    restore_keys(api, Keyring.create("shop"))
    async with operator(api):
        unlimited = await shown(api, "MemoryLimited", "NoMemoryLimit")
        assert memory_limits(api) == [None, None]
        assert "pod.enforcer.resources.limits.memory and pod.redis" in unlimited["message"]
        await shown(api, "Degraded", "NoWarning")
        limited = {"resources": {"limits": {"memory": "8Gi"}}}
        api.apply_store(pod={"enforcer": limited, "redis": limited})
        await shown(api, "MemoryLimited", "Limited")
