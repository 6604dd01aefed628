"""The console's single sign-on, against stand-ins that behave as Google, Entra and Okta are documented to."""

import html
import json
import re
import urllib.error
import urllib.request
import uuid
from base64 import b64encode
from contextlib import ExitStack

import pytest

from gdpruler.http.oidc import TOKEN_BYTES
from tests.support.front import call, larger_shop, resource
from tests.support.issuer import Entra, Google, Okta, Provider, secret_manifest
from tests.support.loopback import Page
from tests.support.servers import Up

SECRET = "Zq8~s3cret+/%41:="
PETRA = {"sub": "u1", "email": "petra@shop.example", "email_verified": True}


class BodyOnly(Provider):
    methods = ("client_secret_post",)


class NoUserinfo(Provider):
    def document(self, path):
        return {name: value for name, value in super().document(path).items() if name != "userinfo_endpoint"}


@pytest.fixture(scope="module")
def providers():
    with ExitStack() as running:
        kinds = (Google, Entra, Okta, BodyOnly, NoUserinfo)
        yield {kind: running.enter_context(kind(SECRET)) for kind in kinds}


@pytest.fixture(scope="module")
def up(tmp_path_factory, providers):
    def settings(kind):
        return {"issuer": providers[kind].url, "audience": "shop", "clientSecretRef": {"name": "sso"}}

    def officer(name, kind, **changes):
        oidc = settings(kind) | {"claim": "groups", "value": "privacy"} | changes
        return resource("PrivacyOfficer", name, credential={"oidc": oidc})

    by_address = {"claim": "email", "value": PETRA["email"]}
    manifests = larger_shop(
        secret_manifest("sso", SECRET),
        secret_manifest("rotated", "first-s3cret", key="value"),
        officer("google", Google, **by_address),
        officer("google-public", Google, clientSecretRef=None, **by_address),
        officer("google-rotated", Google, clientSecretRef={"name": "rotated", "key": "value"}, **by_address),
        officer("google-lacking", Google, clientSecretRef={"name": "absent"}, **by_address),
        officer("entra", Entra, claim="roles", nameClaim="oid"),
        officer("entra-groups", Entra, scopes=["email", "groups"]),
        officer("entra-typo", Entra, scopes=["emial"]),
        officer("okta", Okta, scopes=["email", "groups"]),
        officer("okta-unscoped", Okta),
        officer("body-only", BodyOnly),
        officer("no-userinfo", NoUserinfo),
        oidc=settings(Okta) | {"ownerClaim": "email"},
    )
    with Up(tmp_path_factory.mktemp("up"), manifests=manifests) as running:
        yield running
    assert "Traceback" not in running.output and "s3cret" not in running.output, running.output


@pytest.fixture
def provider(providers):
    """Gives a provider at which a person is signed in."""

    def with_person(kind, **claims):
        found = providers[kind]
        found.person = PETRA | claims
        found.client_secret = SECRET
        found.userinfo_calls = 0
        found.userinfo_page = None
        return found

    return with_person


class Browser:
    """Presses a button of the sign-in page, and follows where that leads."""

    def __init__(self, up, role):
        self._home = up.http
        self._opener = urllib.request.build_opener(urllib.request.HTTPCookieProcessor())
        self.page = self._open("/console/sso", f"entity={role}".encode())

    def _open(self, url, form=None):
        try:
            response = self._opener.open(self._home + url if url.startswith("/") else url, form)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            page = html.unescape(response.read().decode())
        assert "s3cret" not in f"{response.url}{response.headers}{page}"
        onward = response.headers["Refresh"]
        return self._open(onward.partition("url=")[2]) if onward else page

    @property
    def header(self):
        """The top of a page behind the sign-in, or nothing if the browser is not signed in."""
        found = re.search(r'(?s)<header class="top".*?</header>', self._open("/"))
        return found[0] if found else ""

    @property
    def refusal(self):
        assert not self.header
        return re.search(r'role="alert">(.*?)</p>', self.page)[1]


def test_google_needs_the_client_secret(up, provider):
    google = provider(Google)
    assert PETRA["email"] in Browser(up, "google").header
    assert google.userinfo_calls == 0
    assert "clientSecretRef" in Browser(up, "google-public").refusal
    provider(Google, email="sam@shop.example")
    assert "does not give this role" in Browser(up, "google").refusal


def test_a_missing_secret_is_named_before_anyone_is_sent_to_the_issuer(up, provider):
    google = provider(Google)
    google.scopes = None
    assert "lacks the client secret" in Browser(up, "google-lacking").refusal
    assert google.scopes is None and "the Secret absent is not among the files" in up.output


def test_a_new_secret_applies_at_once_and_signs_nobody_out(up, provider):
    google = provider(Google)
    google.client_secret = "first-s3cret"
    earlier = Browser(up, "google-rotated")
    google.client_secret = "second-s3cret"
    assert "invalid_client" in Browser(up, "google-rotated").refusal
    up.edit("all.yaml", lambda text: text.replace("first-s3cret", "second-s3cret"))
    assert Browser(up, "google-rotated").header and earlier.header


def test_an_issuer_that_rules_out_basic_gets_the_secret_in_the_body(up, provider):
    provider(BodyOnly, groups=["privacy"])
    assert Browser(up, "body-only").header


def test_entra_is_asked_for_profile_and_never_for_groups(up, provider):
    entra = provider(Entra, oid="oid-of-petra", roles=["privacy"], groups=["privacy"])
    assert "oid-of-petra" in Browser(up, "entra").header
    assert Browser(up, "entra-groups").header
    assert entra.scopes == ["openid", "email"]


def test_entras_own_numbers_explain_its_refusals(up, provider):
    entra = provider(Entra)
    assert "AADSTS650053: no scope 'emial'" in Browser(up, "entra-typo").refusal
    entra.client_secret = "another"
    assert "invalid_client, AADSTS7000215" in Browser(up, "entra").refusal


def test_200_groups_sign_in_and_more_are_refused_with_the_cause(up, provider):
    groups = ["privacy", *(f"shop.example/{uuid.UUID(int=number)}" for number in range(199))]
    entra = provider(Entra, groups=groups)
    assert len(entra.token("u1", groups=groups)) > TOKEN_BYTES
    assert Browser(up, "entra-groups").header
    provider(Entra, groups=[*groups, "one more"])
    assert "too many groups" in Browser(up, "entra-groups").refusal
    assert entra.userinfo_calls == 0


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"hasgroups": True}, "too many groups"),
        ({"_claim_names": {"groups": "src1"}}, "too many groups"),
        ({"_claim_names": "groups"}, "sent no groups claim"),
        ({}, "sent no groups claim"),
        ({"groups": []}, "does not give this role"),
    ],
)
def test_a_token_without_a_browser_is_judged_alone(up, provider, claims, cause):
    entra = provider(Entra)
    basic = b64encode(f"entra-groups:{entra.token('u1', **claims)}".encode()).decode()
    reply = call(up, None, "GET", "/v1/status", headers={"Authorization": f"Basic {basic}"})
    assert reply.status == 401 and cause in reply.json["message"]
    assert entra.userinfo_calls == 0


def test_oktas_groups_and_verified_address_come_from_userinfo(up, provider):
    provider(Okta, groups=["Everyone", "privacy"])
    assert PETRA["email"] in Browser(up, "okta").header
    assert "sent no groups claim" in Browser(up, "okta-unscoped").refusal
    provider(Okta, groups=["Everyone"])
    assert "does not give this role" in Browser(up, "okta").refusal


def test_an_owner_at_okta_is_known_by_an_address_only_if_it_is_verified(up, provider):
    provider(Okta)
    assert PETRA["email"] in Browser(up, "").header
    provider(Okta, email_verified=False)
    assert "not verified" in Browser(up, "").refusal


def answer(document, status=200):
    return Page(status, {}, json.dumps(document).encode())


@pytest.mark.parametrize(
    ("page", "cause"),
    [
        (answer({"sub": "u2", "groups": ["privacy"]}), "about another person"),
        (answer({"groups": ["privacy"]}), "about another person"),
        (answer(["privacy"]), "userinfo cannot be read"),
        (answer({"sub": "u1", "groups": ["privacy"]}, 403), "userinfo cannot be read: HTTP status 403"),
        (Page(200, {"Content-Type": "application/jwt"}, b"a.b.c"), "userinfo cannot be read"),
        (Page(302, {"Location": "/keys"}, b""), "userinfo cannot be read: HTTP status 302"),
    ],
)
def test_userinfo_that_is_in_doubt_signs_nobody_in(up, provider, page, cause):
    provider(Okta, groups=["privacy"]).userinfo_page = page
    assert cause in Browser(up, "okta").refusal


def test_an_issuer_without_userinfo_is_judged_by_its_token(up, provider):
    provider(NoUserinfo)
    assert "sent no groups claim" in Browser(up, "no-userinfo").refusal


def test_no_report_or_file_of_the_store_has_the_secret(up, provider):
    provider(Google)
    assert Browser(up, "google").header
    for path in ("status", "audit", "reports/processing"):
        reply = call(up, "dpa", "GET", f"/v1/{path}")
        assert reply.status == 200 and "s3cret" not in reply.text
    assert not [file for file in up.data.rglob("*") if file.is_file() and b"s3cret" in file.read_bytes()]
