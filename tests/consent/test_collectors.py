"""A processor with `collectsConsent`, and references on changes of consent."""

import json

import pytest

from gdpruler.monitor.health import ITEMS_FORMAT
from tests.support.consent import RESOURCES, manifests, send
from tests.support.front import call
from tests.support.inprocess import ask, running
from tests.support.servers import Up


async def test_a_collector_changes_its_purposes_and_gains_nothing_else(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, banner, mailer = [await enforcer.connect(name) for name in ("app", "banner", "mailer")]
        await app("SET", "cy:a", "1")
        await app("GDPR.CONSENT", "cy", "OBJECT", "analytics")
        assert await mailer("GET", "cy:a") == "NOPERM consent_missing"
        reply = await ask(banner, "GDPR.CONSENT", "cy", "GRANT", "marketing")
        assert reply == {"owner": "cy", "granted": ["marketing"], "withdrawn": [], "objections": []}
        assert await ask(banner, "GDPR.CONSENT", "cy") == reply
        assert await mailer("GET", "cy:a") == b"1"
        await banner("GDPR.CONSENT", "cy", "WITHDRAW", "marketing.email")
        assert await mailer("GET", "cy:a") == "NOPERM consent_missing"

        changes = ["WITHDRAW service", "GRANT marketing service", "UNOBJECT analytics", "SHARE mailer"]
        changes += ["UNSHARE marketing", "RETAIN 1d", "RESTRICT", "UNRESTRICT", "UNBLOCK"]
        others = ["GDPR.EXPORT cy", "GDPR.ERASE cy", "GDPR.ALIAS cy 7", "GDPR.AS cy", "GDPR.CHOICES EXPORT 0"]
        for request in [*(f"GDPR.CONSENT cy {change}" for change in changes), *others]:
            assert await banner(*request.split()) == "NOPERM role", request
        assert await banner("GET", "cy:a") == "NOPERM purpose_not_registered"
        for request in ("GDPR.CONSENT cy", "GDPR.CONSENT cy WITHDRAW marketing"):
            assert await mailer(*request.split()) == "NOPERM role"

        assert "warnings" in await ask(app, "GDPR.CONSENT", "CY", "WITHDRAW", "marketing")
        assert "warnings" not in await ask(banner, "GDPR.CONSENT", "Cy", "WITHDRAW", "marketing")
        await app("GDPR.ERASE", "cy", "BLOCK", "1h")
        assert await banner("GDPR.CONSENT", "cy", "GRANT", "marketing") == "NOPERM erased"


@pytest.mark.parametrize(
    ("objectors", "is_lifted"),
    [(["banner"], True), (["ann"], False), (["banner", "app"], False), (["ann", "banner"], False)],
)
async def test_it_lifts_only_what_collectors_alone_have_objected_to(tmp_path, objectors, is_lifted):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        for name in objectors:
            await ask(await enforcer.connect(name), "GDPR.CONSENT", "ann", "OBJECT", "marketing")
        await enforcer.restart()
        banner = await enforcer.connect("banner")
        reply = await banner("GDPR.CONSENT", "ann", "UNOBJECT", "marketing")
        assert (reply != "NOPERM role") == is_lifted
        assert (await ask(banner, "GDPR.CONSENT", "ann"))["objections"] == (
            [] if is_lifted else ["marketing"]
        )


async def test_it_lifts_no_objection_of_a_manifest_an_alias_or_an_import(tmp_path):
    resources = RESOURCES | {("DataOwner", "ann"): {"objections": ["marketing"]}}
    async with running(tmp_path, "rocksdb", resources) as enforcer:
        app, banner = [await enforcer.connect(name) for name in ("app", "banner")]
        for owner in ("ann", "cy", "di"):
            await banner("GDPR.CONSENT", owner, "OBJECT", "marketing")
        await app("GDPR.CONSENT", "device", "OBJECT", "marketing")
        await app("GDPR.ALIAS", "cy", "device")
        await app("GDPR.UNALIAS", "cy")
        await banner("GDPR.CONSENT", "ed", "UNOBJECT", "marketing")
        await send(app, ("di", "OBJECT", "marketing", 1000), ("ed", "OBJECT", "marketing", 1000))
        for owner in ("ann", "cy", "di", "ed"):
            assert await banner("GDPR.CONSENT", owner, "UNOBJECT", "marketing") == "NOPERM role", owner


async def test_collecting_and_importing_wait_for_an_upgrade(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, banner = [await enforcer.connect(name) for name in ("app", "banner")]
        enforcer.health.set_store_format(ITEMS_FORMAT)
        assert await banner("GDPR.CONSENT", "cy", "GRANT", "marketing") == "TRYAGAIN"
        assert await app("GDPR.CHOICES", "IMPORT", "[]") == "TRYAGAIN"


def test_a_reference_is_in_the_reply_and_the_log(tmp_path):
    with Up(tmp_path, "rocksdb", manifests()) as up:
        app = up.client("app")
        reply = app.execute_command("GDPR.CONSENT", "cy", "OBJECT", "reference", "x", "REFERENCE", " T-1 ")
        assert json.loads(reply)["reference"] == "T-1"
        assert json.loads(reply)["objections"] == ["reference", "x"]
        for words in (["REFERENCE", "T"], ["OBJECT", "x", "REFERENCE"], ["OBJECT", "x", "REFERENCE", "a\nb"]):
            with pytest.raises(Exception, match=r"(?i)reference"):
                app.execute_command("GDPR.CONSENT", "cy", *words)

        body = {"change": "GRANT", "items": ["marketing"], "reference": "banner-v3"}
        assert call(up, "banner", "POST", "/v1/owners/cy/consent", body).json["reference"] == "banner-v3"
        for wrong in (7, ""):
            assert (
                call(up, "banner", "POST", "/v1/owners/cy/consent", body | {"reference": wrong}).status == 400
            )
        entries = call(up, "app", "GET", "/v1/requests?owner=cy").json["entries"]
        assert [entry["details"]["reference"] for entry in entries] == ["banner-v3", "T-1"]
