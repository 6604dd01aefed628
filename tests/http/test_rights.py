"""Aliases, blocks and exact ids over HTTP, and the documents that show them."""

import pytest

from gdpruler.http.pages import render_document, words
from tests.support.front import call


def test_aliases_are_linked_listed_and_parted(up):
    def aliases(method, query="", body=None):
        return call(up, "shop-api", method, f"/v1/owners/zo%C3%AB/aliases{query}", body).json["aliases"]

    up.client("shop-api").mset({f"{owner}:x": 1 for owner in ("zoë", "a&1", "a2", "a3")})
    assert aliases("POST", body={"ids": ["a&1", "a2", "a3"]}) == aliases("GET") == ["a&1", "a2", "a3"]
    assert aliases("DELETE", "?alias=a%261") == ["a2", "a3"]
    assert aliases("DELETE", body={"ids": ["a2"]}) == ["a3"]
    assert aliases("DELETE") == []
    assert call(up, "analytics", "POST", "/v1/owners/a2/aliases", {"ids": ["a3"]}).json["reason"] == "role"


def test_an_erasure_can_block_and_be_exact(up):
    up.client("shop-api").set("kai:x", 1)
    for method, path in (("GET", "export"), ("POST", "erasure")):
        reply = call(up, "shop-api", method, f"/v1/owners/kai%20/{path}")
        assert (reply.status, "kai" in reply.json["message"]) == (400, True)
        assert call(up, "shop-api", method, f"/v1/owners/kai%20/{path}?exact=true").status == 200
    receipt = call(up, "shop-api", "POST", "/v1/owners/kai/erasure?block=1h").json
    assert (receipt["erased"], bool(receipt["blockedUntil"])) == (1, True)
    assert call(up, "shop-api", "PUT", "/v1/keys/kai:x", "v").json["reason"] == "erased"
    assert call(up, "shop-api", "POST", "/v1/owners/kai/consent", {"change": "UNBLOCK"}).status == 200
    assert call(up, "shop-api", "PUT", "/v1/keys/kai:x", "v").status == 200


def test_an_item_is_explained(up):
    path = "/v1/explanation/board:1?entity=shop-api"
    up.client("shop-api").sadd("board:1", "lou")
    up.client("shop-api").execute_command("GDPR.CONSENT", "lou", "RESTRICT")
    assert [call(up, "dpa", "GET", path + item).json["reason"] for item in ("", "&item=lou")] == [
        None,
        "restricted",
    ]


@pytest.mark.parametrize(
    ("method", "path", "body", "cause"),
    [
        ("POST", "aliases", {"ids": []}, "at least one id"),
        ("DELETE", "aliases", {"ids": []}, "at least one id"),
        ("POST", "aliases", {"ids": "d1"}, "expected a body"),
        ("POST", "aliases", {"ids": [7]}, "expected a body"),
        ("POST", "aliases", {"ids": ["\ud800"]}, "Unicode"),
        ("POST", "aliases", {"ids": [""]}, "owner's id"),
        ("DELETE", "aliases?alias=", None, "owner's id"),
        ("DELETE", "aliases?id=d1", None, "unknown parameter"),
        ("POST", "erasure?block=soon", None, "duration"),
        ("POST", "erasure?block=", None, "duration"),
        ("POST", "erasure?exact=maybe", None, "false, true"),
        ("POST", "erasure", {"block": "1h"}, "in the URL"),
    ],
)
def test_bad_input_changes_nothing(up, method, path, body, cause):
    up.client("shop-api").set("mia:x", 1)
    reply = call(up, "shop-api", method, f"/v1/owners/mia/{path}", body)
    assert (reply.status, cause in reply.json["message"]) == (400, True), reply.text
    assert up.client("shop-api").exists("mia:x")


def test_documents_of_an_earlier_enforcer_are_still_shown(up):
    def without(value, *names):
        if isinstance(value, dict):
            return {name: without(each, *names) for name, each in value.items() if name not in names}
        return [without(each, *names) for each in value] if isinstance(value, list) else value

    up.client("shop-api").set("ned:x", 1)
    up.client("recommender").get("ned:x")
    new = (
        "items",
        "aliases",
        "loggingOff",
        "held",
        "hold",
        "blockedUntil",
        "totals",
        "affected",
        "ownerFormat",
    )
    for kind, path, shown in (
        ("export", "owners/ned/export", "ned:x"),
        ("breach", "reports/breach?entity=recommender", "read 1 record (1 time)"),
        ("processing", "reports/processing", "profiles"),
    ):
        assert shown in render_document(kind, without(call(up, "shop-api", "GET", f"/v1/{path}").json, *new))
    assert (words.erased({"erased": 2}), words.receipt_notes({"erased": 2})) == ("2 records", [])
