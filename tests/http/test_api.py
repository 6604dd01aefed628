import base64
import re
import socket
import time
from urllib.parse import quote

import pytest
import redis
import yaml
from prometheus_client.parser import text_string_to_metric_families

from gdpruler.audit.checkpoints import open_checkpoint
from gdpruler.audit.receipts import verify_receipt
from gdpruler.audit.witness import check_successor
from gdpruler.client import results
from gdpruler.http import data, operations, rights
from tests.support.front import call
from tests.support.servers import eventually


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.mark.parametrize(
    "key", [b"carol:a/b/../c", b"carol:\xff\x00\n?#%{x}+ ", b"carol:" + b"\xfe" * 4090], ids=len
)
def test_keys_and_values_are_binary_safe(up, key):
    path, value = f"/v1/keys/{quote(key, safe='')}", bytes(range(256))
    assert call(up, "shop-api", "PUT", path, value).json == {"result": "OK"}
    assert up.client("shop-api").get(key) == value
    reply = call(up, "shop-api", "GET", path)
    assert (reply.body, reply.headers["Content-Type"]) == (value, "application/octet-stream")
    assert [call(up, "shop-api", "DELETE", path).json["result"] for _ in range(2)] == [1, 0]
    assert call(up, "shop-api", "GET", path).status == 404


def test_database_ttl_purpose_and_acting(up):
    assert call(up, "web", "PUT", "/v1/keys/dave:x?db=3&ttl=1h&as=dave&purpose=orders", "v").status == 200
    assert 3500 < up.client("web", db=3).ttl("dave:x") <= 3600
    assert call(up, "web", "GET", "/v1/keys/dave:x").status == 404
    assert call(up, "web", "GET", "/v1/keys/dave:x?db=3&as=erin").json["reason"] == "not_owner"
    assert call(up, "shop-api", "GET", "/v1/keys/dave:x?db=3&as=dave").json["reason"] == "role"
    assert (
        call(up, "web", "GET", "/v1/keys/dave:x?db=3&purpose=ads").json["reason"] == "purpose_not_registered"
    )
    assert call(up, "dpa", "GET", "/v1/metadata/dave:x?db=3").json["owner"] == "dave"
    explained = call(up, "dpa", "GET", "/v1/explanation/alice:x?entity=analytics&for=analytics").json
    assert (explained["allowed"], explained["reason"]) == (False, "objection")


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "words"),
    [
        ("POST", "/v1/query", "query(get(", 400, "column 11"),
        ("POST", "/v1/query", "", 400, "column 1"),
        ("POST", "/v1/query", '{"query": 1}', 400, "expected"),
        ("POST", "/v1/query", '{"query": "\\ud800"}', 400, "Unicode"),
        ("POST", "/v1/query", '{"a":' * 50_000, 400, "not JSON"),
        ("GET", "/v1/query", None, 405, "Method"),
        ("GET", "/v1/nothing", None, 404, "Not Found"),
        ("GET", "/v1/keys/a:b?ass=alice", None, 400, "unknown parameter"),
        ("GET", "/v1/keys/a:b?db=16", None, 400, "0 to 15"),
        ("GET", "/v1/keys/a:b?as=", None, 400, "owner's id"),
        ("GET", "/v1/keys/a:" + "b" * 4096, None, 400, "4096"),
        ("PUT", "/v1/keys/a:b?ttl=90", "v", 400, "no unit"),
        ("PUT", "/v1/keys/nowhere", "v", 403, "no DataPolicy"),
        ("POST", "/v1/owners/a/consent", '{"change": "FORGET"}', 400, "expected GRANT"),
        ("POST", "/v1/owners/a/consent", '{"change": "OBJECT", "items": "ads"}', 400, "expected a body"),
        ("GET", "/v1/owners/a/erasure", None, 405, "Method"),
        ("GET", "/v1/audit?since=yesterday", None, 400, "duration"),
        ("GET", "/v1/audit?since=1h&until=2h", None, 400, "ends before"),
        ("GET", "/v1/audit?limit=0", None, 400, "limit"),
        ("GET", "/v1/audit?owner=a&owner=b", None, 400, "only once"),
        ("GET", "/v1/attestation?nonce=00", None, 404, "outside a TEE"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_requests_name_the_cause(up, method, path, body, status, words):
    reply = call(up, "shop-api", method, path, body)
    assert (reply.status, reply.json.keys()) == (status, {"reason", "message"})
    assert words in reply.json["message"]


def test_a_collection_is_not_a_string(up):
    up.client("shop-api").hset("fay:h", "f", "v")
    assert call(up, "shop-api", "GET", "/v1/keys/fay:h").status == 409


def exchange(up, request):
    with socket.create_connection(("127.0.0.1", up.http_port), 30) as link:
        link.sendall(request)
        return link.recv(4096)


def test_a_large_body_is_refused_before_it_arrives(up):
    head = f"PUT /v1/keys/a:b HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {up.token('web')}\r\n".encode()
    assert b" 413 " in exchange(up, head + b"Content-Length: 9999999999\r\n\r\n")
    chunk = b"x" * ((1 << 20) + 1)
    assert b" 413 " in exchange(
        up, head + b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (len(chunk), chunk)
    )
    assert b" 415 " in exchange(up, head + b"Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\nx")


def test_a_malformed_request_leaves_nothing_in_the_process_log(up):
    assert b" 400 " in exchange(
        up, b"GET /v1/keys/zelda:secret\x01 HTTP/9\r\nAuthorization Bearer hunter2\r\n\r\n"
    )
    assert call(up, None, "GET", "/healthz").status == 200
    assert "zelda" not in up.output and "hunter2" not in up.output


def test_the_openapi_file_has_every_route_and_says_which_are_open(up):
    document = yaml.safe_load(call(up, None, "GET", "/openapi.yaml").body)
    listed = {
        (m.upper(), p): op
        for p, item in document["paths"].items()
        for m, op in item.items()
        if m != "parameters"
    }
    routes = [*data.routes, *rights.routes, *operations.routes]
    assert set(listed) == {(route.method, re.sub(r":[^}]*", "", route.path)) for route in routes}
    for (method, path), operation in listed.items():
        status = call(up, None, method, re.sub(r"\{\w+\}", "alice", path)).status
        assert (status == 401) == ("security" not in operation), path
    for name, schema in document["components"]["schemas"].items():
        assert schema["properties"].keys() == getattr(results, name).__annotations__.keys()


def test_basic_credentials_can_declare_a_purpose(up):
    def status(login):
        encoded = base64.b64encode(f"{login}:{up.token('recommender')}".encode()).decode()
        return call(up, None, "GET", "/v1/keys/gus:x", headers={"Authorization": f"Basic {encoded}"}).status

    assert [status(login) for login in ("recommender+recommendations", "recommender+ads", "dpa")] == [
        404,
        403,
        401,
    ]


@pytest.mark.parametrize(
    "headers", [{"Origin": "http://other.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}]
)
def test_requests_from_other_sites_are_refused(up, headers):
    assert (
        call(up, "alice", "POST", "/v1/owners/alice/erasure", headers=headers).json["reason"] == "cross_site"
    )


def test_a_large_result_streams_whole(up):
    values = {f"big:{n:04}": f"{n}".ljust(4000, "é") for n in range(700)}
    up.client("shop-api").mset({**values, "big:raw": b"\xff"})
    reply = call(up, "shop-api", "POST", "/v1/query", {"query": 'query(getm("big:"))'})
    assert reply.headers["Transfer-Encoding"] == "chunked"
    records = {record.pop("key"): record for record in reply.json["result"]}
    assert records.pop("big:raw") == {"value": "/w==", "valueEncoding": "base64"}
    assert records == {key: {"value": value} for key, value in values.items()}
    assert len(call(up, "shop-api", "GET", "/v1/owners/big/export").json["records"]) == 701


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_the_log_pages_without_loss_or_repeats(up, order):
    keys = [f"{order}:{n}" for n in range(25)]
    for key in keys:
        up.client("shop-api").set(key, "v")
    seen, after = [], ""
    while after is not None:
        page = call(up, "dpa", "GET", f"/v1/audit?owner={order}&order={order}&limit=7{after}").json
        seen += [entry["key"] for entry in page["entries"] if entry["operation"] != "getlogs"]
        after = None if page["next"] is None else f"&after={page['next']}"
    assert seen == (keys if order == "oldest" else keys[::-1])


def test_the_log_is_filtered_and_confined(up):
    up.client("shop-api").mset({"alice:log": 1, "review:hal": 2})
    call(up, "analytics", "GET", "/v1/keys/alice:log")
    call(up, "analytics", "GET", "/v1/keys/review:hal")

    def entries(entity, query):
        return call(up, entity, "GET", f"/v1/audit?{query}").json["entries"]

    assert [e["reason"] for e in entries("dpa", "key=alice:log&outcome=denied&since=1h")] == ["objection"]
    assert [e["key"] for e in entries("dpa", "entity=analytics&outcome=would-deny")] == ["review:hal"]
    assert entries("dpa", "until=1h") == entries("bob", "key=alice:log") == []
    assert {entry["owner"] for entry in entries("alice", "")} == {"alice"}
    assert call(up, "bob", "GET", "/v1/audit?owner=alice").json["reason"] == "not_owner"
    assert call(up, "analytics", "GET", "/v1/audit").json["reason"] == "role"


def test_an_owner_does_not_learn_another_owners_id(up):
    up.client("alice").set("alice:nosy", "v")
    call(up, "bob", "GET", "/v1/keys/alice:nosy")
    assert call(up, "dpa", "GET", "/v1/audit?key=alice:nosy").json["entries"][-1]["entity"] == "bob"
    for reply in (
        call(up, "alice", "GET", "/v1/audit"),
        call(up, "alice", "POST", "/v1/query", "query(getLogs())"),
    ):
        assert "not_owner" in reply.text and "bob" not in reply.text


def test_an_owner_with_an_oidc_token_exercises_every_right(up, idp):
    owner, me = "auth0|é/1", bearer(idp.token("auth0|é/1"))
    base = f"/v1/owners/{quote(owner, safe='')}"
    up.client("shop-api").mset({f"{owner}:cart": "<b>tea</b>", "ida:cart": "hers"})
    assert up.client("recommender").get(f"{owner}:cart")
    withdraw = {"change": "WITHDRAW", "items": ["recommendations"]}
    consent = call(up, None, "POST", f"{base}/consent", withdraw, me).json
    assert consent["withdrawn"] == ["recommendations"]
    assert call(up, "shop-api", "GET", f"{base}/consent").json == consent
    assert call(up, "shop-api", "POST", f"{base}/consent", withdraw | {"change": "GRANT"}).status == 403
    export = call(up, None, "GET", f"{base}/export", headers=me).json
    assert [record["value"] for record in export["records"]] == ["<b>tea</b>"]
    assert [recipient["entity"] for recipient in export["recipients"]] == ["recommender"]
    assert "&lt;b&gt;tea" in call(up, None, "GET", f"{base}/export?format=html", headers=me).text
    for method, path in (
        ("GET", "owners/ida/export"),
        ("POST", "owners/ida/erasure"),
        ("GET", "keys/ida:cart"),
    ):
        assert call(up, None, method, f"/v1/{path}", headers=me).json["reason"] == "not_owner"
    receipt = call(up, None, "POST", f"{base}/erasure", headers=me).json
    assert verify_receipt(receipt, (up.data / "keys" / "audit.pub").read_text())["erased"] == 1


def test_an_oidc_subject_is_never_the_entity_of_that_name(up, idp):
    assert call(up, None, "GET", "/v1/status", headers=bearer(idp.token("shop-api"))).status == 403
    assert call(up, None, "GET", "/v1/audit", headers=bearer(idp.token("alice", aud="other"))).status == 401


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.slow
def test_an_oidc_token_signs_in_over_resp_until_it_expires(up, idp, protocol):
    token = idp.token("jo", exp=time.time() + 4)
    client = redis.Redis(
        port=up.port, password=token, protocol=protocol, retry=None, single_connection_client=True
    )
    assert client.set("jo:x", "1")
    with pytest.raises(redis.exceptions.NoPermissionError):
        client.set("alice:x", "1")

    def is_signed_out():
        try:
            return not client.get("jo:x")
        except redis.AuthenticationError:
            return True

    eventually(is_signed_out)


def test_checkpoints_verify_and_extend_each_other(up):
    key = (up.data / "keys" / "audit.pub").read_text()
    old = call(up, None, "GET", "/v1/checkpoint").body
    up.client("shop-api").set("kim:x", "1")
    size = open_checkpoint(old, key).size
    answer = call(up, "dpa", "GET", f"/v1/checkpoint/proof?from={size}").json
    proof = list(map(base64.b64decode, answer["proof"]))
    assert check_successor(old, answer["checkpoint"].encode(), proof, key).size > size


def test_metrics_count_and_name_nobody(up):
    def scrape():
        text = call(up, None, "GET", "/metrics").text
        assert "alice" not in text
        families = text_string_to_metric_families(text)
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    up.client("alice").set("alice:metrics", "1")
    before, denials = scrape(), ("gdpruler_denied_requests_total", "objection")
    call(up, "analytics", "GET", "/v1/keys/alice:metrics")
    call(up, None, "GET", "/alice")
    after = scrape()
    assert after[denials] == before.get(denials, 0) + 1
    assert after["gdpruler_ready",] == after["gdpruler_audit_writable",] == 1
    assert after["gdpruler_records",] == call(up, "dpa", "GET", "/v1/status").json["records"]
