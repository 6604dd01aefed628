import json

import pytest

from gdpruler.audit.receipts import verify_receipt
from tests.support.front import call, command, larger_shop, shared_data
from tests.support.servers import Up


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("up"), manifests=larger_shop(*shared_data())) as running:
        yield running


@pytest.fixture
def run(up):
    return lambda entity, *arguments, **options: command(
        *arguments, env={"GDPRULER_URL": up.url(entity)}, **options
    )


def test_query_prints_each_kind_of_reply(up, run):
    assert run("alice", "query", "-", input='query(put("alice:q", "a\\x1b[2J\\xff"))\n').stdout == "OK\n"
    assert run("alice", "query", "query(get(alice:q))").stdout_bytes == b"a\x1b[2J\xff\n"
    assert run("alice", "query", "query(get(alice:none))").stdout == "(nil)\n"
    assert run("alice", "query", "query(getm(alice:q))").stdout == "alice:q  a\\x1b[2J\\xff\n"
    assert "analytics, marketing" in run("dpa", "query", "query(getm(alice:q, metadata))").stdout
    assert run("dpa", "query", "query(getLogs(alice:q))").stdout.splitlines()[1].split()[1:3] == [
        "alice",
        "put",
    ]
    for text in ("query(get(alice:q))", "query(getm(alice:q))", "query(getm(alice:q, metadata))"):
        assert (
            json.loads(run("alice", "query", text, "--json").stdout)
            == call(up, "alice", "POST", "/v1/query", text).json
        )


def test_without_a_url_the_command_says_what_to_give():
    assert "GDPRULER_URL" in str(command("query", "query(get(a))", env={"GDPRULER_URL": None}).exception)


@pytest.mark.parametrize("key", ["alice:e", "bob:e", "carol:e", "review:alice", "review:carol"])
def test_offline_and_live_explanations_agree(up, run, key):
    up.client("shop-api").set(key, "v")
    for entity in ("alice", "shop-api", "recommender", "analytics", "dpa"):
        live = json.loads(run("dpa", "explain", key, entity, "--json").stdout)
        offline = json.loads(command("explain", key, entity, "--json", "-f", up.manifests).stdout)
        for explanation in (live, offline):
            del explanation["exists"]
            explanation["metadata"]["expires"] = bool(explanation["metadata"]["expires"])
        assert live == offline


def test_consent(run):
    assert "ads, analytics" in run("shop-api", "consent", "dan", "object", "analytics,ads").stdout
    assert run("web", "consent", "dan", "unobject", "ads").exception.reason == "role"
    assert run("web", "consent", "dan", "unobject", "ads", "--as-owner").exit_code == 0
    assert json.loads(run("dpa", "consent", "dan", "--json").stdout)["objections"] == ["analytics"]


def test_export_as_json_and_as_a_page(up, run, tmp_path):
    shop = up.client("shop-api")
    shop.mset({"eve:<i>": "<script>x</script>", "sess:topsecret": '{"user": "eve"}'})
    shop.hset("eve:address", "city", "Zürich")
    up.client("recommender").get("eve:<i>")
    values = [record["value"] for record in json.loads(run("shop-api", "export", "eve").stdout)["records"]]
    assert {"city": "Zürich"} in values and len(values) == 3
    page = tmp_path / "eve.html"
    assert run("shop-api", "export", "eve", "-o", page).exit_code == 0
    text = page.read_text()
    assert all(
        words in text for words in ("&lt;script&gt;x", "Zürich", "recommender", "Kept until", "contract")
    )
    assert not any(words in text for words in ("<script", "<i>", "topsecret"))
    assert page.stat().st_mode & 0o077 == 0
    assert run("dpa", "export", "eve").exception.reason == "role"


def test_export_to_another_redis(up, run, redis_server):
    up.client("shop-api").set("gil:x", "v")
    run("shop-api", "export", "--to", redis_server.url)
    assert redis_server.client().get("gil:x") == b"v"


def test_erase_gives_a_receipt_and_checks_the_file_first(up, run, tmp_path):
    up.client("shop-api").set("fay:x", "v")
    assert "cannot write" in str(run("shop-api", "erase", "fay", "-o", tmp_path / "no" / "r.json").exception)
    result = run("shop-api", "erase", "fay", "-o", tmp_path / "r.json")
    receipt = json.loads((tmp_path / "r.json").read_text())
    assert json.loads(result.stdout) == receipt
    assert verify_receipt(receipt, (up.data / "keys" / "audit.pub").read_text())["erased"] == 1


def test_reports_in_every_format(up, run):
    up.client("shop-api").set("hal:x", "v")
    up.client("analytics").get("hal:x")
    assert "DataPolicy profiles" in run("dpa", "report").stdout
    assert "<h1>Record of processing" in run("dpa", "report", "processing", "--format", "html").stdout
    breach = ("report", "breach", "--entity", "analytics", "--since", "1h")
    assert "analytics read 1 record of 1 owner" in run("dpa", *breach).stdout
    assert "<code>hal</code>" in run("dpa", *breach, "--format", "html").stdout
    assert json.loads(run("dpa", *breach, "--json").stdout)["owners"][0]["owner"] == "hal"
    assert "--entity" in str(run("dpa", "report", "breach").exception)


def test_the_reports_show_changes_items_and_holds(up, run):
    up.client("web").mset({"ida:x": "v", "ida:y": "v"})
    up.client("web").delete("ida:x")
    for form in ((), ("--format", "html")):
        breach = run("dpa", "report", "breach", "--entity", "web", *form).stdout
        assert "wrote 2 records (2 times)" in breach and "deleted all or part of 1 record (1 time)" in breach
        record = run("dpa", "report", *form).stdout
        assert all(
            words in record for words in ("no person", "format int", "at most 30 days after its", "tax ")
        )
    assert "tax &lt;law&gt;" in record


def test_aliases_blocks_and_caveats_in_plain_words(up, run):
    shop = up.client("shop-api")
    shop.mset({"jo:x": 1, "d7:x": 1, "d8:x": 1, "invoice:jo:1": 1})
    shop.sadd("board:fans", "jo", "kim")
    assert run("shop-api", "alias", "jo", "d7", "d8").stdout.split()[3::2] == ["d7", "d8"]
    assert json.loads(run("shop-api", "unalias", "jo", "d8", "--json").stdout)["aliases"] == ["d7"]
    assert "jo" in str(run("shop-api", "export", "Jo").exception)
    assert json.loads(run("shop-api", "export", "Jo", "--exact").stdout)["records"] == []
    assert "a similar id, whose data was not erased" in run("shop-api", "erase", "Jo", "--exact").stderr
    exported = run("shop-api", "export", "jo", "--format", "html")
    assert "an erasure spares 1 of these, because of: tax <law>" in exported.stderr
    assert all(
        words in exported.stdout
        for words in ("one entry of a shared collection", "board:fans", "tax &lt;law&gt;")
    )
    assert "kim" not in exported.stdout

    assert "no unit" in str(run("shop-api", "erase", "jo", "--block", "5").exception)
    erased = run("shop-api", "erase", "jo", "--block", "1h")
    for words in ("erased 2 records and 1 item", "kept 1 record under", "1 alias", "is refused until"):
        assert words in erased.stderr
    assert json.loads(erased.stdout)["blockedUntil"] in run("shop-api", "consent", "jo").stdout
    assert run("shop-api", "consent", "jo", "unblock").exit_code == 0
    assert shop.set("jo:x", 1)
    misspelt = run("shop-api", "consent", "jo", "withdraw", "Orders")
    assert misspelt.stderr.startswith("warning: ") and "warning" not in misspelt.stdout
