"""One request to several stores."""

import json
import re
import signal
from contextlib import ExitStack

import pytest
import typer

from gdpruler.cli.main import build
from tests.cli.in_process import gdpruler, run
from tests.support.evidence import manifests
from tests.support.servers import Up, free_port

pytestmark = pytest.mark.slow

NAMES = ("shop", "crm", "mail")


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    with ExitStack() as stack:
        yield [
            stack.enter_context(Up(tmp_path_factory.mktemp(name), "rocksdb", manifests())) for name in NAMES
        ]


@pytest.fixture
def listed(stores, tmp_path, monkeypatch):
    """The options for a file that gives each store's token in another way."""
    shop, crm, mail = stores
    monkeypatch.setenv("CRM_TOKEN", crm.token("shop-api"))
    monkeypatch.setenv("GDPRULER_URL", "never read")
    (tmp_path / "mail.token").write_text(mail.token("shop-api") + "\n")
    (tmp_path / "stores.yaml").write_text(
        "stores:\n"
        f"  - {{name: shop, url: '{shop.url('shop-api')}'}}\n"
        f"  - {{name: crm, url: 'redis://shop-api@127.0.0.1:{crm.port}', tokenEnv: CRM_TOKEN}}\n"
        f"  - {{name: mail, url: 'redis://shop-api@127.0.0.1:{mail.port}', tokenFile: mail.token}}\n"
    )
    return ["--stores", tmp_path / "stores.yaml"]


def urls(stores):
    return [word for up in stores for word in ("--url", up.url("shop-api"))]


def answers(result, field):
    return [each[field] for each in json.loads(result.stdout)["stores"]]


def test_an_erasure_goes_past_a_store_that_is_down_and_its_repeat_finishes_the_job(stores, tmp_path):
    for up in stores:
        up.client("shop-api").set("erin:cart", "v")
    command = ["erase", "erin", *urls(stores), "-o", tmp_path / "receipts"]
    stores[1].stop()
    try:
        failed = gdpruler(*command, code=1)
    finally:
        stores[1].start()
    first = answers(failed, "receipt")
    assert answers(failed, "ok") == [True, False, True] and first[1] is None
    assert f"not done in 1 of 3 stores: 127.0.0.1:{stores[1].port}" in failed.stderr

    addition = re.search(r"Run the same command again, and add: (.*)\n\Z", failed.stderr)[1]
    done = gdpruler(*command, *addition.split())
    second = answers(done, "receipt")
    assert (second[0], second[2]) == (first[0], first[2])
    assert [receipt["erased"] for receipt in second] == [1, 1, 1]
    assert len(list((tmp_path / "receipts").iterdir())) == 3
    for up in stores:
        assert up.client("shop-api").get("erin:cart") is None
        (file,) = (tmp_path / "receipts").glob(f"*{up.port}-*")
        gdpruler("audit", "verify-receipt", file, "--key", up.data / "keys" / "audit.pub", "--owner", "erin")
        assert up.token("shop-api") not in failed.stdout + failed.stderr + done.stdout + done.stderr


def test_a_store_that_hangs_or_refuses_stops_no_other(stores):
    stores[0].process.send_signal(signal.SIGSTOP)
    try:
        others = ["--url", stores[1].url("recommender"), *urls(stores[2:])]
        result = gdpruler("search", "nobody", "--json", "--timeout", "2", *urls(stores[:1]), *others, code=1)
    finally:
        stores[0].process.send_signal(signal.SIGCONT)
    hung, refused, fine = answers(result, "error")
    assert "Timeout" in hung and refused.startswith("NOPERM role") and fine is None


def test_an_id_that_only_some_stores_know_is_normal_and_one_that_none_knows_is_not(stores, listed):
    stores[0].client("shop-api").set("fay:cart", "v")
    for command in ("export", "erase"):
        assert "spelling" not in gdpruler(command, "fay", *listed).stderr
        assert gdpruler(command, f"no-{command}", *listed).stderr.count("spelling") == 1
    stores[1].client("shop-api").set("Gil:cart", "v")
    similar = gdpruler("erase", "gil", "--reference", "T-1", *listed, code=1)
    assert re.search("crm: FAILED: .*Gil", similar.stderr) and similar.stderr.endswith("command again\n")


def test_exports_come_as_one_document_or_as_a_file_for_each_store(stores, listed, tmp_path):
    for name, up in zip(NAMES, stores, strict=True):
        up.client("shop-api").set("hal:cart", name)
    exports = answers(gdpruler("export", "hal", "--reference", "T-2", *listed), "export")
    assert [(each["records"][0]["value"], each["reference"]) for each in exports] == [
        (n, "T-2") for n in NAMES
    ]
    gdpruler("export", "hal", "--format", "html", "-o", tmp_path / "hal", *listed)
    assert {file.name for file in (tmp_path / "hal").iterdir()} == {f"{name}.html" for name in NAMES}
    (tmp_path / "mail.token").write_text("wrong")
    again = gdpruler("export", "ida", "--format", "html", "-o", tmp_path / "hal", *listed, code=1)
    assert "mail.html is from an earlier run" in again.stderr
    assert "names a folder" in gdpruler("export", "hal", "-o", tmp_path / "a.html", *listed, code=1).stderr
    assert "one store" in gdpruler("export", "--to", "redis://127.0.0.1:1", *listed, code=1).stderr


def test_consent_and_the_search_reach_each_store(stores, listed):
    assert gdpruler("consent", "jo", "object", "orders", *listed).stdout.count("objections    orders") == 3
    assert [
        each["objections"] for each in answers(gdpruler("consent", "jo", "--json", *listed), "consent")
    ] == [["orders"]] * 3
    stores[2].client("shop-api").set("kim:note", "write to jo@example.org")
    found = gdpruler("search", "jo", "--term", "jo@example.org", *listed).stdout
    assert found.startswith("mail:\n") and "kim:note" in found


def test_one_url_takes_a_reference_and_is_given_none(stores):
    for command in (["export", "lee"], ["erase", "lee"]):
        assert "reference" not in json.loads(gdpruler(*command, *urls(stores[:1])).stdout)
        assert (
            json.loads(gdpruler(*command, "--reference", "T-3", *urls(stores[:1])).stdout)["reference"]
            == "T-3"
        )


def test_every_option_named_url_sees_a_second_one():
    def commands(command):
        yield command
        for each in getattr(command, "commands", {}).values():
            yield from commands(each)

    options = [each for command in commands(typer.main.get_command(build())) for each in command.params]
    assert {option.multiple for option in options if "--url" in option.opts} == {True}


@pytest.mark.parametrize("command", ["alias ann", "keys status", "audit show", "attest", "attest reference"])
def test_other_commands_refuse_a_second_url(command):
    result = run(*command.split(), *["--url", f"rediss://a:SECRET@127.0.0.1:{free_port()}"] * 2)
    assert result.returncode == 2 and "takes one" in result.stderr and "SECRET" not in result.stderr


@pytest.mark.parametrize(
    ("second", "cause"),
    [("", "is empty"), ("redis://a:123/SECRET@127.0.0.1", "percent-encode"), (None, "listed twice")],
)
def test_a_faulty_url_is_refused_before_anything_is_erased(stores, second, cause):
    stores[0].client("shop-api").set("max:cart", "v")
    second = stores[0].url("shop-api") if second is None else second
    result = gdpruler("erase", "max", *urls(stores[:1]), "--url", second, code=1)
    assert cause in result.stderr and "SECRET" not in result.stderr and "123" not in result.stderr[:20]
    assert stores[0].client("shop-api").get("max:cart") == b"v"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", ":1: expected `stores:`"),
        ("URL", ":1: expected `stores:`"),
        ("stores: []", ":1: expected `stores:`"),
        ("stores:\n- URL", ":2: a store is a mapping"),
        ("stores:\n- URL: x", ":2: unknown field"),
        ("stores:\n- url: URL\n  url: URL", ":3: duplicate key 'url'"),
        ("stores:\n- url: URL\n  cafile: a", ":3: cafile: unknown field; did you mean caFile?"),
        ("stores:\n- url: URL\ncaFile: a", ":3: only `stores`"),
        ("stores:\n- url: URL\n  caFile: a", ":2: certificate files need a rediss://"),
        ("stores:\n- url: URL\n  tokenEnv: PATH", ":2: the URL has a token already"),
        ("stores:\n- url: URL\n  tokenEnv: SECRET", ":2: the variable that tokenEnv names is not set"),
        ("stores:\n- url: URL\n  tokenFile: SECRET", ":2: tokenFile: cannot be read"),
        ("stores:\n- url: URL\n  name: URL", ":3: name: has 1 to 48"),
        (
            "stores:\n- {url: 'URL', name: Köln 1}\n- {url: 'redis://127.0.0.1:1', name: köln_1}",
            "listed twice",
        ),
        ("stores:\n- url: 'URL", "YAML syntax"),
    ],
)
def test_a_faulty_file_is_refused_by_its_line_and_shows_no_token(tmp_path, text, cause):
    file = tmp_path / "stores.yaml"
    file.write_text(text.replace("URL", f"redis://a:SECRET@127.0.0.1:{free_port()}"))
    message = gdpruler("erase", "ann", "--stores", file, code=1).stderr
    assert cause in message and "SECRET" not in message
