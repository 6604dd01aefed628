"""The user that a store's pods run as, and their identity in the cloud."""

import json
from dataclasses import replace

import pytest

from gdpruler.resources.confidential import Confidential
from gdpruler_operator.kube import kinds
from gdpruler_operator.workload.doctor import doctor_pod
from tests.support import operator as support
from tests.support.operator import operator, until

IDS = {"runAsUser", "runAsGroup", "fsGroup"}
ROLE = {"eks.amazonaws.com/role-arn": "arn:aws:iam::111122223333:role/backups"}


def template(api):
    live = api.find(kinds.STATEFUL_SET, "shop")
    return live and live["spec"]["template"]


def named_ids(pod):
    holders = [pod, *pod["containers"], *pod.get("initContainers", [])]
    return {name: value for each in holders for name, value in each["securityContext"].items() if name in IDS}


def assign_users(monkeypatch):
    monkeypatch.setattr(support, "CONFIG", replace(support.CONFIG, platform_assigns_users=True))


async def test_where_the_platform_assigns_users_a_new_store_names_none(api, monkeypatch):
    assign_users(monkeypatch)
    api.apply_store()
    async with operator(api):
        pod = (await until(lambda: template(api)))["spec"]
    assert named_ids(pod) == {}
    assert pod["securityContext"]["runAsNonRoot"]
    assert named_ids(doctor_pod(Confidential(tee="simulated"), "image", [], {})["spec"]) == {}


async def test_a_store_keeps_the_user_that_owns_its_files(api, monkeypatch):
    api.apply_store()
    async with operator(api):
        assert named_ids((await until(lambda: template(api)))["spec"]) == dict.fromkeys(IDS, 65532)
    assign_users(monkeypatch)
    api.apply_store(pod={"labels": {"changed": "yes"}})
    async with operator(api):
        await until(lambda: "changed" in template(api)["metadata"]["labels"])
    assert named_ids(template(api)["spec"]) == dict.fromkeys(IDS, 65532)


async def test_a_role_is_given_and_taken_away_and_each_time_the_pods_are_replaced(api):
    def annotations():
        return api.find(kinds.SERVICE_ACCOUNT, "shop-enforcer")["metadata"].get("annotations", {})

    api.apply_store()
    async with operator(api):
        plain = await until(lambda: template(api))
        account = api.find(kinds.SERVICE_ACCOUNT, "shop-enforcer")
        account["metadata"]["annotations"] = {"another/controller": "its own"}
        api.put(kinds.SERVICE_ACCOUNT, account)
        api.apply_store(pod={"serviceAccountAnnotations": ROLE})
        await until(lambda: template(api) != plain)
        assert ROLE.items() <= annotations().items()
        with_role = template(api)
        assert with_role["metadata"]["annotations"]["eks.amazonaws.com/skip-containers"] == "redis"
        api.apply_store(pod={"serviceAccountAnnotations": {"azure.workload.identity/client-id": "client"}})
        await until(lambda: template(api)["metadata"]["annotations"] != with_role["metadata"]["annotations"])
        assert template(api)["metadata"]["labels"]["azure.workload.identity/use"] == "true"
        assert not ROLE.keys() & annotations().keys()
    api.apply_store()
    async with operator(api):
        await until(lambda: template(api) == plain)
    assert annotations() == {"another/controller": "its own"}


@pytest.mark.parametrize(
    ("place", "key", "field"),
    [
        ({"gcs": {"bucket": "kept"}}, "GOOGLE_SERVICE_ACCOUNT_KEY", "serviceAccountKey"),
        ({"azure": {"account": "shop", "container": "kept"}}, "AZURE_STORAGE_SAS_TOKEN", "sasToken"),
    ],
)
async def test_an_enforcer_gets_the_key_of_each_kind_of_bucket(api, place, key, field):
    ((kind, names),) = place.items()
    api.put(kinds.SECRET, {"metadata": {"name": "bucket"}, "data": {key: "a2V5", "other": "bm8="}})
    api.apply_store(backup={"to": {kind: names | {"secretRef": {"name": "bucket"}}}})
    async with operator(api):
        await api.run_pod()
        async with support.link_of(api, "shop-0") as link:
            message = await support.next_of(link, "policy")
    assert json.loads(message.payload)["bucketSecrets"] == {"bucket": {field: "key"}}
