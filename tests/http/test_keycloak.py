"""The manual's recipe for Keycloak, with a real one and a real browser."""

import pytest

from tests.support.browser import chromium, expect, needs_chromium, tabs
from tests.support.front import call, larger_shop, resource
from tests.support.issuer import secret_manifest
from tests.support.keycloak import keycloak, needs_keycloak
from tests.support.servers import Up, free_port

pytestmark = [needs_chromium, needs_keycloak, pytest.mark.slow]

# These characters arrive only if they are escaped as the standard says.
CLIENT_SECRET = "k3y+cl0ak/%41:s3cret="
PASSWORD = "correct horse"


def person(name, *roles):
    return {
        "username": name,
        "enabled": True,
        "firstName": name,
        "lastName": "Example",
        "email": f"{name}@shop.example",
        "emailVerified": True,
        "realmRoles": roles,
        "credentials": [{"type": "password", "value": PASSWORD}],
    }


def client(name, console, *mappers):
    return {
        "clientId": name,
        "secret": CLIENT_SECRET,
        "publicClient": False,
        "redirectUris": [f"{console}/console/sso/callback"],
        "attributes": {"pkce.code.challenge.method": "S256"},
        "protocolMappers": mappers,
    }


def roles_in(place):
    return {
        "name": "roles",
        "protocol": "openid-connect",
        "protocolMapper": "oidc-usermodel-realm-role-mapper",
        "config": {
            "claim.name": "realm_access.roles",
            "multivalued": "true",
            "id.token.claim": str(place == "id token").lower(),
            "userinfo.token.claim": str(place == "userinfo").lower(),
        },
    }


def test_an_officer_signs_in_through_keycloak_with_a_client_secret(tmp_path):
    port = free_port()
    # To a browser, localhost and 127.0.0.1 are two sites, as an issuer and a console are.
    site = f"http://localhost:{port}"

    def officer(name, **changes):
        oidc = {"issuer": f"{site}/realms/shop", "audience": "gdpruler", "clientSecretRef": {"name": "sso"}}
        oidc |= {"claim": "realm_access.roles", "value": "privacy"}
        return resource("PrivacyOfficer", name, credential={"oidc": oidc | changes})

    manifests = larger_shop(
        secret_manifest("sso", CLIENT_SECRET),
        secret_manifest("outdated", "an earlier secret"),
        officer("privacy-team", claim="groups", scopes=["email", "microprofile-jwt"]),
        officer("by-token", audience="roles-in-token"),
        officer("by-userinfo", audience="roles-in-userinfo"),
        officer("by-default"),
        officer("outdated", clientSecretRef={"name": "outdated"}),
    )
    up = Up(tmp_path, manifests=manifests)
    realm = {
        "realm": "shop",
        "enabled": True,
        "roles": {"realm": [{"name": "privacy"}, {"name": "sales"}]},
        "users": [person("petra", "privacy"), person("sam", "sales")],
        "clients": [
            client("gdpruler", up.http),
            client("roles-in-token", up.http, roles_in("id token")),
            client("roles-in-userinfo", up.http, roles_in("userinfo")),
        ],
    }
    with keycloak(tmp_path, port, realm), up, chromium() as browser, tabs(browser, up.http, site) as open_tab:

        def sign_in(role, name):
            page = open_tab()
            page.get_by_role("button", name=f"Sign in as {role}").click()
            page.get_by_label("Username or email").fill(name)
            page.get_by_label("Password", exact=True).fill(PASSWORD)
            page.keyboard.press("Enter")
            expect(page.locator("header.top, .notice.bad")).to_be_visible()
            assert CLIENT_SECRET not in page.content()
            return page

        up.client("shop-api").set("olga:cart", "hers")
        for role in ("privacy-team", "by-token", "by-userinfo"):
            page = sign_in(role, "petra")
            expect(page.locator("header.top")).to_contain_text("petra@shop.example")
            page.goto("/console/owner?id=olga")
            expect(page.locator("#records")).to_contain_text("olga:cart")
        for role, name, cause in (
            ("privacy-team", "sam", "does not give this role"),
            ("by-default", "petra", "sent no realm_access.roles claim"),
            ("outdated", "petra", "clientSecretRef"),
        ):
            page = sign_in(role, name)
            expect(page.get_by_role("alert")).to_contain_text(cause)
            assert page.goto("/console/log").status == 401
        logged = call(up, "dpa", "GET", "/v1/audit?entity=privacy-team&owner=olga").json["entries"]
        assert {entry["person"] for entry in logged} == {"petra@shop.example"}
    assert CLIENT_SECRET not in up.output and "Traceback" not in up.output, up.output
