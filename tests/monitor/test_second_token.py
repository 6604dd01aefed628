"""An entity has two tokens during a rotation."""

import pytest

from gdpruler.resources.credentials import Credential, hash_token
from gdpruler.resources.validation import validate
from tests.support.inprocess import bundle_of, running


def app_with(token, second=None):
    credential = {"tokenSha256": hash_token(token), "secondTokenSha256": second and hash_token(second)}
    return {("DataController", "app"): {"purposes": ["orders"], "credential": credential}}


async def test_both_sign_in_and_dropping_the_old_one_ends_only_its_connections(tmp_path):
    async with running(tmp_path, "rocksdb", app_with("old")) as store:
        old = await store.connect()
        new = await store.connect()
        assert await old("AUTH", "app", "old") == b"OK"
        assert await new("AUTH", "app", "new") == "WRONGPASS"

        await store.apply(bundle_of(app_with("new", "old")))
        assert await new("AUTH", "app", "new") == b"OK"
        assert await old("DBSIZE") == 0

        await store.apply(bundle_of(app_with("new")))
        assert await old("DBSIZE") == "NOAUTH"
        assert await new("DBSIZE") == 0


def test_it_cannot_be_anothers_token():
    bundle = bundle_of(app_with("new", "token-of-mailer") | {("DataProcessor", "mailer"): {}})
    (fault,) = validate(bundle.entities, check_rule=lambda _: None)
    assert "has the same token" in str(fault)


@pytest.mark.parametrize(
    "fields",
    [
        {"secretRef": {"name": "app"}, "secondTokenSha256": hash_token("old")},
        {"tokenSha256": hash_token("new"), "secondTokenSha256": hash_token("")},
    ],
)
def test_it_needs_a_first_token_and_is_not_empty(fields):
    with pytest.raises(ValueError, match=r"goes only with tokenSha256|empty token"):
        Credential.model_validate(fields)
