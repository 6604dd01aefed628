"""How manifests, Secrets and the command line name a bucket. No server is needed."""

import json
import subprocess
import sys

import pytest
from pydantic import ValidationError

from gdpruler.cli.locations import location_at
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.health import ITEMS_FORMAT
from gdpruler.resources.buckets import BucketCredentials
from gdpruler.resources.locations import Location, RestoreFrom
from tests.support.buckets import AzureServer, google_account, opened
from tests.support.inprocess import running
from tests.support.relay import PrivateCa
from tests.support.s3 import KEY
from tests.support.servers import free_port

AZURE = {"account": "shop", "container": "kept"}


@pytest.mark.parametrize(
    ("url", "place"),
    [
        ("s3://kept/a/b", {"s3": {"bucket": "kept", "prefix": "/a/b"}}),
        ("gs://kept", {"gcs": {"bucket": "kept"}}),
        ("az://shop/kept/a", {"azure": AZURE | {"prefix": "a"}}),
        ("https://s3.example/kept", {"s3": {"endpoint": "https://s3.example", "bucket": "kept"}}),
    ],
)
def test_the_command_line_takes_a_place_as_status_shows_it(url, place):
    assert location_at(url).stored() == place
    assert Location.model_validate(place).url == url


def test_a_url_carries_further_fields(tmp_path):
    pem = PrivateCa(tmp_path).pem
    (tmp_path / "ca.crt").write_text(pem)
    spec = location_at(f"s3://kept?region=eu-west-1&addressing=VirtualHost&caBundle={tmp_path}/ca.crt").s3
    assert (spec.region, spec.addressing, spec.ca_bundle) == ("eu-west-1", "VirtualHost", pem)
    assert location_at("https://shop.blob.core.windows.net/kept").stored() == {"azure": AZURE}


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("az://kept", "container: "),
        ("gs://kept?region=eu", "region: "),
        ("s3://kept?addressing=host", "addressing: "),
        ("s3://kept?caBundle=/absent", "cannot be read"),
        ("https://shop.blob.core.windows.net/kept?sv=1&sig=hidden", "takes only endpoint"),
        ("https://user:hidden@s3.example/kept", "endpoint: "),
        ("ftp://host/kept", "endpoint: "),
        ("https://[/kept", "no bucket"),
    ],
)
def test_a_wrong_url_is_refused_and_not_quoted(url, cause):
    with pytest.raises(CommandError, match=cause) as refusal:
        location_at(url)
    assert "hidden" not in str(refusal.value)


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ({}, "exactly one"),
        ({"gcs": {"bucket": "kept"}, "azure": AZURE}, "exactly one"),
        ({"gcs": {"bucket": "gs://kept"}}, "a bucket's name"),
        ({"gcs": {"bucket": "kept", "caBundle": "/etc/ca.crt"}}, "PEM certificates"),
        ({"azure": AZURE | {"account": "shop.example/"}}, "a storage account's name"),
        ({"azure": AZURE | {"container": "a--b"}}, "a container's name"),
        ({"azure": AZURE | {"endpoint": "https://shop.example/?sig=1"}}, "must be a URL"),
        (
            {"s3": {"bucket": "kept", "endpoint": "http://127.0.0.1:1", "addressing": "VirtualHost"}},
            "host name",
        ),
    ],
)
def test_a_wrong_place_is_refused(place, cause):
    with pytest.raises(ValidationError, match=cause):
        Location.model_validate(place)


@pytest.mark.parametrize(
    ("key", "content"),
    [
        ("GOOGLE_SERVICE_ACCOUNT_KEY", "hidden"),
        ("GOOGLE_SERVICE_ACCOUNT_KEY", '["hidden"]'),
        ("GOOGLE_SERVICE_ACCOUNT_KEY", '{"type": "authorized_user", "refresh_token": "hidden"}'),
        (
            "GOOGLE_SERVICE_ACCOUNT_KEY",
            '{"client_email": "a", "private_key_id": "b", "private_key": "hidden"}',
        ),
        ("AZURE_STORAGE_ACCOUNT_KEY", "AccountName=shop;AccountKey=hidden"),
        ("AZURE_STORAGE_SAS_TOKEN", "hidden"),
        ("AZURE_STORAGE_SAS_TOKEN", "https://shop.example/kept?sv=1&sig=hidden"),
    ],
)
def test_a_malformed_key_is_named_and_not_quoted(key, content, elsewhere):
    kind, names = ("gcs", {"bucket": "kept"}) if key.startswith("GOOGLE") else ("azure", AZURE)
    place = {kind: names | {"endpoint": elsewhere.url, "secretRef": {"name": "bucket"}}}
    with pytest.raises(Unavailable, match=f"^{key} in the Secret bucket is not") as refusal:
        opened(place, {key: content})
    assert "hidden" not in str(refusal.value)


def test_a_key_file_that_windows_has_saved_is_read(elsewhere):
    ((key, text),) = google_account("tester")[1].items()
    place = {"gcs": {"bucket": "kept", "endpoint": elsewhere.url, "secretRef": {"name": "bucket"}}}
    assert opened(place, {key: "\ufeff" + text.replace("\n", "\r\n")}).url == f"{elsewhere.url}/kept"


def test_what_0_2_0_could_be_sent_has_no_new_field():
    secret = {name: text.encode() for name, text in (KEY | AzureServer.key).items()}
    sent = json.loads(BucketCredentials.from_secret(secret).model_dump_json(exclude_defaults=True))
    assert sent.keys() == {"accessKeyId", "secretAccessKey"}
    place = {"s3": {"bucket": "kept", "region": "eu-west-1", "secretRef": {"name": "bucket"}}}
    assert RestoreFrom.model_validate(place | {"backup": "first"}).stored() == place
    assert Location.model_validate(place).is_known_to_0_2_0


@pytest.mark.parametrize(
    ("kind", "fields"),
    [("gcs", {"bucket": "kept"}), ("azure", AZURE), ("s3", {"bucket": "kept", "checksum": False})],
)
async def test_the_ledger_gets_no_place_that_an_older_enforcer_cannot_read(tmp_path, kind, fields):
    place = Location.model_validate({kind: fields | {"secretRef": {"name": "absent"}}})
    async with running(tmp_path, "rocksdb", {}) as enforcer:
        enforcer.health.set_store_format(ITEMS_FORMAT)
        with pytest.raises(Unavailable, match="every enforcer of the store is upgraded"):
            await enforcer.enforcer.parts.ledger_copies.follow(place)
        assert not enforcer.store.ledger.backup_places


def test_only_a_bucket_loads_its_library():
    code = (
        "import sys, gdpruler.cli.backup, gdpruler.cli.audit, gdpruler.runtime.assembly; print(*sys.modules)"
    )
    assert "obstore" not in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_a_refused_connection_is_not_taken_for_an_answer():
    place = {"bucket": "kept", "endpoint": f"http://127.0.0.1:{free_port()}", "secretRef": {"name": "bucket"}}
    with pytest.raises(Unavailable, match=r"it cannot be reached$"):
        opened({"s3": place}, KEY).get("anything", 0, 1)
