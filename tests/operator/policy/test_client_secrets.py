"""Which client secrets the operator gives to enforcers, under both custodies."""

import base64
import logging

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.custody.controller_key import public_pem
from gdpruler.attestation.custody.signed_list import SignedList
from gdpruler.attestation.verifier import Verifier
from gdpruler.cli.unsealer import Unsealer
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.faults import parse_resource
from gdpruler_operator.kube import kinds
from tests.support.operator import SHOP, link_of, next_of, operator

pytestmark = pytest.mark.slow

ISSUER = "https://sso.example"


@pytest.fixture(autouse=True)
def _polling_often(monkeypatch):
    monkeypatch.setattr("gdpruler_operator.reconciler.POLL_SECONDS", 0.05)
    monkeypatch.setattr("gdpruler_operator.reconciler.SIGNED_LIST_SECONDS", 0.05)


def put_secret(api, name, value, issuer=ISSUER):
    metadata = {"name": name, "annotations": {"gdpruler.io/issuer": issuer} if issuer else {}}
    api.put(kinds.SECRET, {"metadata": metadata, "data": {"client-secret": base64.b64encode(value).decode()}})


def oidc(name, issuer=ISSUER, **reference):
    return {"issuer": issuer, "audience": "shop", "clientSecretRef": {"name": name, **reference}}


def apply_officer(api, name, settings):
    credential = {"oidc": settings | {"claim": "groups", "value": "privacy"}}
    return api.apply(kinds.BY_NAME["PrivacyOfficer"], name, store="shop", credential=credential)


def status_of_officer(api, name, reason):
    return api.reaches(kinds.BY_NAME["PrivacyOfficer"], name, reason)


async def policy_where(link, condition):
    while not condition(bundle := Bundle.model_validate_json((await next_of(link, "policy")).payload)):
        pass
    return bundle


def secrets_by_name(bundle):
    """What an enforcer would send for each officer, and for the store's owners."""
    issuers = {each.metadata.name: each.spec.credential.oidc for each in bundle.officers}
    issuers["shop"] = bundle.store.spec.oidc
    found = {name: bundle.client_secrets.get(each.client_secret_id) for name, each in issuers.items() if each}
    return {name: secret for name, secret in found.items() if secret}


async def test_a_secret_is_followed_as_it_comes_changes_and_goes(api, caplog):
    caplog.set_level(logging.DEBUG)
    api.apply_store(oidc=oidc("sso"))
    apply_officer(api, "team", oidc("sso"))
    async with operator(api):
        await api.run_pod()
        assert f"gdpruler.io/issuer={ISSUER}" in str(await status_of_officer(api, "team", "SecretNotFound"))
        await api.reaches(kinds.STORE, "shop", "SecretNotFound")
        async with link_of(api, "shop-0") as link:
            first = await policy_where(link, lambda bundle: bundle.officers)
            for value in ("first-s3cret", "second-s3cret"):
                put_secret(api, "sso", f"{value}\n".encode())
                bundle = await policy_where(link, lambda bundle: bundle.client_secrets)
                assert secrets_by_name(bundle) == {"team": value, "shop": value}
                assert bundle.digest == first.digest
            await link.send("report", state={"ready": True, "serial": bundle.serial, "keyGeneration": 1})
            await status_of_officer(api, "team", "InForce")
            await api.reaches(kinds.STORE, "shop", "Serving")
            put_secret(api, "sso", b"\xffs3cret")
            await policy_where(link, lambda bundle: not bundle.client_secrets)
            assert "ASCII" in str(await status_of_officer(api, "team", "SecretNotFound"))
    assert "s3cret" not in f"{api.objects}{api.events}{caplog.text}"


async def test_a_secret_goes_only_to_the_issuer_that_it_names(api):
    api.apply_store()
    put_secret(api, "sso", b"ours")
    put_secret(api, "unmarked", b"another application's", issuer=None)
    apply_officer(api, "team", oidc("sso"))
    refused = {
        "elsewhere": oidc("sso", "https://other.example"),
        "unmarked": oidc("unmarked"),
        "keys": oidc(SHOP.key_secret, key="keyring.json"),
    }
    for name, settings in refused.items():
        apply_officer(api, name, settings)
    async with operator(api):
        await api.run_pod()
        for name in refused:
            await status_of_officer(api, name, "SecretNotFound")
        async with link_of(api, "shop-0") as link:
            bundle = await policy_where(link, lambda bundle: len(bundle.officers) == 4)
    assert secrets_by_name(bundle) == {"team": "ours"} and len(bundle.client_secrets) == 1


async def test_the_previous_release_can_read_a_bundle_that_needs_no_client_secret(api):
    api.apply_store(oidc={"issuer": ISSUER, "audience": "shop"})
    async with operator(api):
        await api.run_pod()
        async with link_of(api, "shop-0") as link:
            assert b"clientSecret" not in (await next_of(link, "policy")).payload


async def test_under_owner_custody_the_signed_resources_decide(api):
    key = Ed25519PrivateKey.generate()
    bodies = [
        api.apply_store(keys={"custody": "Owner", "controllerKey": public_pem(key.public_key())}),
        apply_officer(api, "team", oidc("sso")),
    ]
    store, team = (
        parse_resource({**body, "metadata": {"name": body["metadata"]["name"], "namespace": "n"}})
        for body in bodies
    )
    signed = api.put(kinds.CONFIG_MAP, SignedList.of(str(SHOP), 7, [store, team]).manifest(key))["data"]
    put_secret(api, "other", b"unsigned")
    apply_officer(api, "unsigned", oidc("other"))
    async with operator(api):
        await api.reaches(kinds.STORE, "shop", "Sealed")
        unsealer = Unsealer(str(SHOP), key, store.spec.confidential, Verifier(True))
        await unsealer.unseal(f"http://127.0.0.1:{api.port}", signed, Bundle.of(store, [team]))
        await api.run_pod()
        await status_of_officer(api, "unsigned", "NotSigned")
        await status_of_officer(api, "team", "SecretNotFound")
        async with link_of(api, "shop-0") as link:
            put_secret(api, "sso", b"first")
            bundle = await policy_where(link, lambda bundle: bundle.client_secrets)
            assert list(bundle.client_secrets.values()) == ["first"]
            # An edit that nobody signed redirects nothing, and a new value needs no signature.
            apply_officer(api, "team", oidc("other"))
            await status_of_officer(api, "team", "NotSigned")
            put_secret(api, "sso", b"second")
            bundle = await policy_where(link, lambda bundle: "second" in bundle.client_secrets.values())
            assert secrets_by_name(bundle) == {"team": "second"} and len(bundle.client_secrets) == 1
