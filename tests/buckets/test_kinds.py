"""What every kind of bucket must do alike, against a server of each kind."""

import json
import random
import time

import pytest

from gdpruler.buckets import Missing
from gdpruler.buckets.folder import FolderBucket
from gdpruler.cli.locations import bucket_at
from gdpruler.errors import Unavailable
from tests.support.buckets import SERVERS, AzureServer, GcsServer, google_account, opened
from tests.support.relay import PrivateCa, Relay, pass_on, refusal

pytestmark = pytest.mark.slow


@pytest.fixture(params=SERVERS, ids=lambda server: server.kind)
def server(request, running):
    return running(request.param)


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except Missing:
        return "missing"


def test_random_calls_give_what_a_folder_gives(server, tmp_path):
    random_ = random.Random(26)
    both = (server.bucket("random/calls"), FolderBucket(tmp_path))
    folders = ["a", "a/b", "a/b-c", "ab", "a/b/2026-01-01t0000z"]
    for _ in range(250):
        folder = random_.choice(folders)
        name = f"{folder}/{random_.choice(['0.seg', 'shop-0.mark', '1_f'])}"
        content = random_.randbytes(random_.choice([0, 1, 100, 70_000]))
        start, length = random_.choice([0, 0, 1, 99, 100, 10**6]), random_.choice([1, 100, 1 << 28])
        calls = [("put", name, content), ("get", name, start, length), ("delete", name)]
        calls += [("list", folder), ("list", ""), ("list", "absent")]
        method, *arguments = random_.choices(calls, [5, 8, 2, 1, 1, 1])[0]
        actual, expected = (outcome(getattr(bucket, method), *arguments) for bucket in both)
        assert actual == expected, (method, name, start, length)
    for bucket in both:
        for folder in folders:
            bucket.put(f"{folder}/last", b"")
    assert [both[0].folders(folder) for folder in ("", "a", "absent")] == [["a", "ab"], ["b", "b-c"], []]
    assert "random" in both[0].surroundings().folders("")


def test_a_missing_bucket_is_not_taken_for_an_empty_one(server):
    bucket = server.bucket(**{"container" if server.kind == "azure" else "bucket": "absent"})
    for call in (lambda: bucket.get("name", 0, 1), lambda: bucket.list(""), lambda: bucket.folders("")):
        with pytest.raises(Unavailable, match=r"NoSuchBucket|ContainerNotFound"):
            call()


def test_the_command_line_opens_it_with_the_variables(server, monkeypatch):
    server.bucket("by/hand").put("name", b"content")
    server.export_key(monkeypatch)
    assert bucket_at(server.url("by/hand")).get("name", 0, 100) == b"content"


def test_the_manifest_and_its_secret_win_over_every_variable(server, elsewhere, monkeypatch, tmp_path):
    (tmp_path / "token").write_text("ambient")
    google_file = json.loads(google_account("another")[1]["GOOGLE_SERVICE_ACCOUNT_KEY"])
    (tmp_path / "google.json").write_text(json.dumps(google_file | {"gcs_base_url": elsewhere.url}))
    urls = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "GOOGLE_BASE_URL", "AZURE_STORAGE_ENDPOINT"]
    urls += ["AZURITE_BLOB_STORAGE_URL", "AZURE_AUTHORITY_HOST", "AWS_CONTAINER_CREDENTIALS_FULL_URI"]
    words = ["AWS_SESSION_TOKEN", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_BUCKET"]
    words += ["GOOGLE_BEARER_TOKEN", "GOOGLE_BUCKET", "AZURE_STORAGE_TOKEN", "AZURE_STORAGE_ACCOUNT_NAME"]
    words += ["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_CONTAINER_NAME"]
    flags = [
        "AWS_SKIP_SIGNATURE",
        "GOOGLE_SKIP_SIGNATURE",
        "AZURE_SKIP_SIGNATURE",
        "AZURE_STORAGE_USE_EMULATOR",
    ]
    variables = (
        dict.fromkeys(urls, elsewhere.url) | dict.fromkeys(words, "ambient") | dict.fromkeys(flags, "true")
    )
    variables["AZURE_FEDERATED_TOKEN_FILE"] = str(tmp_path / "token")
    variables["GOOGLE_SERVICE_ACCOUNT"] = str(tmp_path / "google.json")
    for name, value in (variables | AzureServer.wrong_key).items():
        monkeypatch.setenv(name, value)
    with in_front_of(server) as relay:
        bucket = server.bucket("ambient", endpoint=endpoint_through(relay, server))
        bucket.put("name", b"content")
        assert bucket.list("") == {"name": 7}
    assert not any("ambient" in value for each in relay.requests for value in each.headers.values())


def test_a_secret_that_fails_is_not_replaced_by_variables_that_would_work(server, monkeypatch):
    server.bucket("guarded").put("name", b"content")
    server.export_key(monkeypatch)
    location = server.location("guarded")
    for content in (None, {"ca.crt": "only that"}, {"AWS_ACCESS_KEY_ID": "half of a key"}):
        with pytest.raises(Unavailable, match=f"no Secret bucket with {next(iter(server.key))}"):
            opened(location, content)
    for other in SERVERS:
        if other.kind != server.kind and other.key:
            with pytest.raises(Unavailable, match=next(iter(server.key))):
                opened(location, other.key)
    bucket = opened(location, server.wrong_key)
    calls = [("put", "name", b""), ("get", "name", 0, 1), ("list", ""), ("delete", "name")]
    for method, *arguments in calls:
        with pytest.raises(
            Unavailable, match=r"/guarded: (SignatureDoesNotMatch|Auth\w+|it answered HTTP 40[13])$"
        ):
            getattr(bucket, method)(*arguments)
    assert server.bucket("guarded").get("name", 0, 100) == b"content"


def test_a_private_ca_comes_from_the_manifest_or_the_secret(server, monkeypatch, tmp_path):
    ca = PrivateCa(tmp_path)
    with in_front_of(server, ca) as relay:
        location = server.location("private", endpoint=endpoint_through(relay, server))
        with pytest.raises(Unavailable, match="its certificate is not trusted"):
            opened(location, server.key).put("name", b"")
        opened(location, server.key | {"ca.crt": ca.pem}).put("name", b"content")
        server.export_key(monkeypatch)
        location[server.kind] |= {"secretRef": None, "caBundle": ca.pem}
        assert opened(location).get("name", 0, 100) == b"content"


def in_front_of(server, ca=None):
    return Relay(getattr(server, "answer", lambda request: pass_on(request, server.port)), ca)


def endpoint_through(relay, server):
    return f"{relay.url}/tester" if server.kind == "azure" else relay.url


def test_a_second_write_to_one_name_waits_out_googles_limit(running):
    server, written_at = running(GcsServer), {}

    def limiting(request):
        if time.monotonic() < written_at.get(request.target, 0) + 0.9:
            return refusal(429, "SlowDown")
        written_at[request.target] = time.monotonic()
        return server.answer(request)

    with Relay(limiting) as relay:
        bucket = server.bucket("limited", endpoint=relay.url)
        bucket.put("mark", b"1")
        bucket.put("mark", b"2")
    assert server.bucket("limited").get("mark", 0, 1) == b"2"


def test_a_token_for_google_is_signed_again_before_it_expires(running, monkeypatch):
    server = running(GcsServer)
    with in_front_of(server) as relay:
        bucket = server.bucket("renewed", endpoint=relay.url)
        with monkeypatch.context() as earlier:
            earlier.setattr("gdpruler.buckets.gcs.time.time", lambda now=time.time(): now - 3500)  # noqa: B008
            bucket.put("first", b"")
        time.sleep(0.2)  # obstore keeps even an old token for a tenth of a second
        bucket.put("second", b"")
    assert len({request.headers["authorization"] for request in relay.requests}) == 2


def test_a_shared_access_signature_opens_azure_and_is_never_shown(running):
    server = running(AzureServer)
    token = server.sas_token("rwdlc")
    bucket = opened(server.location("shared"), {"AZURE_STORAGE_SAS_TOKEN": f"?{token}\n"})
    bucket.put("name", b"content")
    assert (bucket.list(""), bucket.get("name", 0, 100)) == ({"name": 7}, b"content")
    reader = opened(server.location("shared"), {"AZURE_STORAGE_SAS_TOKEN": server.sas_token("rl")})
    for call in (lambda: reader.put("name", b""), lambda: reader.delete("name")):
        with pytest.raises(Unavailable, match=r"/shared: (Authorization\w+|it answered HTTP 403)$"):
            call()
    for _ in range(2):
        bucket.delete("name")
    assert bucket.list("") == {}
