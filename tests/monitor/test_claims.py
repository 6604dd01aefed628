"""What userinfo may add to an ID token."""

import itertools

import pytest

from gdpruler.errors import AuthenticationError
from gdpruler.monitor.auth.claims import member_named_by, owner_named_by, with_userinfo
from gdpruler.resources.issuers import Oidc, StaffOidc

ISSUER = {"issuer": "https://sso.example", "audience": "shop"}
STAFF = StaffOidc(**ISSUER, claim="realm.roles", value="privacy", name_claim="name")


def test_userinfo_adds_only_what_is_needed_and_replaces_nothing():
    token = {"sub": "u1", "exp": 1, "name": "Petra", "realm": {"id": 7}}
    userinfo = {"sub": "u1", "exp": 2, "name": "Sam", "realm": {"roles": ["privacy"]}, "other": 1}
    claims = with_userinfo(token, userinfo, STAFF)
    assert claims == token | {"realm.roles": ["privacy"]}
    assert member_named_by(claims, STAFF) == "Petra"
    with pytest.raises(AuthenticationError, match="does not give this role"):
        member_named_by(with_userinfo({"sub": "u1", "realm": {"roles": []}}, userinfo, STAFF), STAFF)


@pytest.mark.parametrize(("ours", "theirs"), [(None, None), ("", ""), ("1", 1), ("u1", "U1"), ("u1", ["u1"])])
def test_both_must_name_the_same_subject(ours, theirs):
    with pytest.raises(AuthenticationError, match="another person"):
        with_userinfo({"sub": ours}, {"sub": theirs}, STAFF)


def test_an_address_counts_only_if_one_source_has_both_it_and_its_flag():
    settings = Oidc(**ISSUER, owner_claim="email")
    sources = [
        {name: value for name, value in (("email", address), ("email_verified", flag)) if value is not None}
        for address in (None, "a@shop.example", "b@shop.example")
        for flag in (None, False, True)
    ]
    accepted = []
    for token, userinfo in itertools.product(sources, repeat=2):
        claims = with_userinfo({"sub": "u1"} | token, {"sub": "u1"} | userinfo, settings)
        try:
            address = owner_named_by(claims, settings).decode()
        except AuthenticationError:
            continue
        accepted.append((token, userinfo))
        assert {"email": address, "email_verified": True} in (token, userinfo)
        assert token.get("email", address) == address
        assert token != {"email": address, "email_verified": False}
    assert ({"email": "a@shop.example"}, {"email": "a@shop.example", "email_verified": True}) in accepted
