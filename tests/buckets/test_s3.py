"""Where servers with S3's API differ. A relay in front of SeaweedFS plays each of them."""

import base64
import hashlib

import pytest

from gdpruler.errors import Unavailable
from tests.support.buckets import S3Server, opened
from tests.support.loopback import Page
from tests.support.relay import Relay, pass_on, refusal

pytestmark = pytest.mark.slow

CHECKSUM = "x-amz-checksum-sha256"


@pytest.fixture
def server(running):
    return running(S3Server)


def refusing(server, is_refused, page):
    return Relay(lambda request: page if is_refused(request) else pass_on(request, server.port))


def checksums(relay):
    return [CHECKSUM in request.headers for request in relay.requests]


def test_a_bucket_with_object_lock_gets_its_checksum(server):
    with refusing(server, lambda each: CHECKSUM not in each.headers, refusal(400, "InvalidRequest")) as relay:
        server.bucket("locked", endpoint=relay.url).put("name", b"content")
        (request,) = relay.requests
        assert base64.b64decode(request.headers[CHECKSUM]) == hashlib.sha256(b"content").digest()
        with pytest.raises(Unavailable, match="InvalidRequest"):
            server.bucket("locked", endpoint=relay.url, checksum=False).put("name", b"content")


@pytest.mark.parametrize(
    "error", [(400, "InvalidArgument"), (403, "SignatureDoesNotMatch"), (501, "NotImplemented")]
)
def test_a_manifest_of_0_2_0_goes_on_working_where_the_checksum_is_refused(server, error):
    is_locked = False
    with refusing(server, lambda each: (CHECKSUM in each.headers) != is_locked, refusal(*error)) as relay:
        with pytest.raises(Unavailable, match=error[1]):
            server.bucket("plain", endpoint=relay.url, checksum=True).put("name", b"content")
        relay.requests.clear()
        server.bucket("plain", endpoint=relay.url, checksum=False).put("name", b"content")
        assert checksums(relay) == [False]
        bucket = server.bucket("plain", endpoint=relay.url)
        bucket.put("name", b"first")
        relay.requests.clear()
        bucket.put("name", b"second")
        assert checksums(relay) == [False]
        is_locked = True
        bucket.put("name", b"third")
    assert server.bucket("plain").get("name", 0, 100) == b"third"


def test_a_write_that_arrives_damaged_is_not_repeated_without_its_checksum(server):
    with (
        Relay(lambda request: refusal(400, "BadDigest")) as relay,
        pytest.raises(Unavailable, match="BadDigest"),
    ):
        server.bucket(endpoint=relay.url).put("name", b"content")
    assert checksums(relay) == [True]


def test_a_delete_needs_no_bulk_delete(server):
    with refusing(server, lambda each: each.method == "POST", refusal(400, "NotImplemented")) as relay:
        bucket = server.bucket("pruned", endpoint=relay.url)
        bucket.put("name", b"content")
        bucket.delete("name")
        assert bucket.list("") == {}


def test_the_buckets_name_can_go_into_the_host(server, monkeypatch):
    host = f"kept.localhost:{server.port}"

    def by_host_only(request):
        if request.headers["host"] != host:
            return refusal(403, "PathStyleNotAllowed")
        return pass_on(request._replace(target=request.target.removeprefix(f"http://{host}")), server.port)

    # As a proxy, the relay spares the name a look-up.
    with Relay(by_host_only) as relay, monkeypatch.context() as patch:
        for name in ("no_proxy", "NO_PROXY", "HTTP_PROXY"):
            patch.delenv(name, raising=False)
        patch.setenv("http_proxy", relay.url)
        endpoint = f"http://localhost:{server.port}"
        with pytest.raises(Unavailable, match="PathStyleNotAllowed"):
            server.bucket("hosted", endpoint=endpoint).list("")
        server.bucket("hosted", endpoint=endpoint, addressing="VirtualHost").put("name", b"content")
    assert server.bucket("hosted").list("") == {"name": 7}


@pytest.mark.parametrize(
    ("page", "advice"),
    [
        (Page(301, {}, b""), "in another region: give its `region`"),
        (
            refusal(400, "AuthorizationHeaderMalformed", "<Region>eu-west-1</Region>"),
            "in the region eu-west-1",
        ),
    ],
)
def test_a_wrong_region_is_named_as_the_cause(server, page, advice, monkeypatch):
    with refusing(server, lambda each: "/eu-west-1/" not in each.headers["authorization"], page) as relay:
        with pytest.raises(Unavailable, match=advice):
            server.bucket(endpoint=relay.url).list("")
        monkeypatch.setenv("AWS_REGION", "ap-south-1")
        assert server.bucket(endpoint=relay.url, region="eu-west-1").get("ready", 0, 3) == b"yes"


@pytest.mark.parametrize("variable", ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"])
def test_a_variable_gives_the_endpoint_that_a_manifest_leaves_out(server, variable, monkeypatch):
    monkeypatch.setenv(variable, server.endpoint)
    bucket = server.bucket(endpoint=None)
    # Before any request, which would otherwise go to Amazon.
    assert server.endpoint in bucket._store.config.values()
    assert bucket.get("ready", 0, 3) == b"yes"


def test_the_secrets_own_session_token_is_sent(server):
    with Relay(lambda request: Page(200, {"etag": '"1"'}, b"")) as relay:
        opened(server.location(endpoint=relay.url), server.key | {"AWS_SESSION_TOKEN": "own"}).put(
            "name", b""
        )
    assert relay.requests[0].headers["x-amz-security-token"] == "own"
