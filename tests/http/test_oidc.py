import asyncio
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from gdpruler.errors import AuthenticationError, Unavailable
from gdpruler.http import oidc
from gdpruler.monitor.auth.claims import owner_named_by
from gdpruler.resources.issuers import Oidc
from tests.support.issuer import Issuer


@pytest.fixture
def issuer():
    with Issuer() as running:
        yield running


class Verifier:
    def __init__(self, issuer, **settings):
        self.now = 0
        self.settings = Oidc(issuer=issuer.url, audience="shop", **settings)
        self._verify = oidc.TokenVerifier(lambda: self.now)

    def __call__(self, token):
        claims = asyncio.run(self._verify(token, self.settings, self.settings.audience))
        return owner_named_by(claims, self.settings), claims["exp"]


@pytest.mark.parametrize("kid", ["rsa", "ec"])
def test_a_good_token_names_its_owner_and_expiry(issuer, kid):
    expiry = int(time.time()) + 60
    assert Verifier(issuer)(issuer.token("zoë", kid=kid, exp=expiry)) == ("zoë".encode(), expiry)


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"iss": "https://other.example"}, "(?i)issuer"),
        ({"aud": "another-app"}, "(?i)audience"),
        ({"aud": None}, "aud"),
        ({"aud": None, "client_id": "another-app"}, "audience"),
        ({"aud": "another-app", "client_id": "shop"}, "audience"),
        ({"exp": 1}, "expired"),
        ({"exp": None}, "exp"),
        ({"nbf": 2**33}, "not yet valid"),
        ({"sub": ""}, "sub claim"),
        ({"sub": ["alice"]}, "sub claim"),
        ({"algorithm": "RS512"}, "algorithm"),
        ({"algorithm": "HS256", "key": "s" * 32}, "algorithm"),
        ({"kid": "ec", "key": ec.generate_private_key(ec.SECP256R1())}, "not signed"),
        ({"kid": "rsa", "key": ec.generate_private_key(ec.SECP256R1())}, "not signed"),
    ],
)
def test_a_bad_token_is_refused_with_the_cause(issuer, claims, cause):
    with pytest.raises(AuthenticationError, match=cause):
        Verifier(issuer)(issuer.token("alice", **claims))


def test_clock_leeway_does_not_lengthen_a_token(issuer):
    with pytest.raises(AuthenticationError, match="expired"):
        Verifier(issuer)(issuer.token("alice", exp=int(time.time()) - 2))


@pytest.mark.parametrize(
    "token", ["", "a.b.c", b"\xff.\xfe.", "x" * 20_000, jwt.encode({"sub": "a"}, None, "none")]
)
def test_junk_never_reaches_the_issuer(issuer, token):
    with pytest.raises(AuthenticationError):
        Verifier(issuer)(token)
    assert issuer.fetches == 0


def test_an_email_must_be_verified(issuer):
    verify = Verifier(issuer, owner_claim="email")
    for flag in (True, "true"):
        assert verify(issuer.token("1", email="a@example.org", email_verified=flag))[0] == b"a@example.org"
    for flag in (None, False, "false", 1):
        with pytest.raises(AuthenticationError, match="not verified"):
            verify(issuer.token("1", email="a@example.org", email_verified=flag))


def test_cognitos_access_tokens_and_nested_claims(issuer):
    assert Verifier(issuer)(issuer.token("alice", aud=None, client_id="shop"))[0] == b"alice"
    assert Verifier(issuer, owner_claim="shop.id")(issuer.token("1", shop={"id": 7}))[0] == b"7"


def test_only_googles_tokens_may_state_their_issuer_without_the_scheme(issuer):
    # With `jwks_uri` nothing is discovered, so only the stand-in is called.
    verify = Verifier(issuer)
    verify.settings = Oidc(
        issuer="https://accounts.google.com", audience="shop", jwks_uri=f"{issuer.url}/keys"
    )
    for stated in ("https://accounts.google.com", "accounts.google.com"):
        assert verify(issuer.token("alice", iss=stated))[0] == b"alice"
    with pytest.raises(AuthenticationError, match=r"(?i)issuer"):
        verify(issuer.token("alice", iss="google.com"))
    verify.settings = Oidc(issuer="https://sso.example", audience="shop", jwks_uri=f"{issuer.url}/keys")
    with pytest.raises(AuthenticationError, match=r"(?i)issuer"):
        verify(issuer.token("alice", iss="sso.example"))


def test_rotated_keys_are_followed_without_flooding_the_issuer(issuer):
    verify = Verifier(issuer)
    old = issuer.token("alice")
    verify(old)
    issuer.keys = {"next": ec.generate_private_key(ec.SECP256R1())}
    for _ in range(5):
        with pytest.raises(AuthenticationError):
            verify(issuer.token("alice", kid="next"))
    assert issuer.fetches == 1
    verify.now += oidc.RETRY_SECONDS + 1
    assert verify(issuer.token("alice", kid="next"))[0] == b"alice"
    with pytest.raises(AuthenticationError):
        verify(old)


def test_known_keys_outlast_a_short_outage_only(issuer):
    verify = Verifier(issuer)
    verify(issuer.token("alice"))
    issuer.broken = True
    verify.now += oidc.REFRESH_SECONDS + 1
    assert verify(issuer.token("alice"))[0] == b"alice"
    verify.now += oidc.STALE_SECONDS
    with pytest.raises(Unavailable):
        verify(issuer.token("alice"))


def test_changed_settings_apply_at_once(issuer):
    verify = Verifier(issuer)
    verify(issuer.token("alice"))
    verify.settings = Oidc(issuer=issuer.url, audience="another-app")
    with pytest.raises(AuthenticationError):
        verify(issuer.token("alice"))
