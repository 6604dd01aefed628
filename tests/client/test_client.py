import asyncio
import inspect
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from gdpruler.client import (
    AsyncClient,
    AuthenticationError,
    Client,
    CommandError,
    Denied,
    Pins,
    Unavailable,
    Where,
    results,
)
from tests.support.front import larger_shop, shared_data
from tests.support.servers import Up, free_port


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("up"), manifests=larger_shop(*shared_data())) as running:
        yield running


class Awaited:
    """An AsyncClient behind blocking calls, so that one test covers both clients."""

    def __init__(self, client, runner):
        self._client, self._runner = client, runner

    def acting_for(self, owner):
        return Awaited(self._client.acting_for(owner), self._runner)

    def __getattr__(self, name):
        return lambda *args, **options: self._runner.run(getattr(self._client, name)(*args, **options))


@pytest.fixture(params=["sync", "async"])
def connect(request, up):
    opened = []
    with asyncio.Runner() as runner:

        def connect(entity=None, url=None):
            url = url or up.url(entity)
            opened.append(Client(url) if request.param == "sync" else Awaited(AsyncClient(url), runner))
            return opened[-1]

        yield connect
        for client in opened:
            client.close()


@pytest.fixture
def owner(request):
    return request.node.name.replace("[", "-").rstrip("]")


def assert_is(document, kind):
    assert kind.__required_keys__ <= document.keys() <= kind.__annotations__.keys()


def test_arguments_stay_data(connect, owner):
    client = connect("shop-api")
    key, value = owner.encode() + b':"),x\\', bytes(range(256)) + b'\\x41\\n")) & objExp(1ms'
    client.put(key, value)
    assert client.get(key) == value
    assert client.get_many(f"{owner}:") == {key: value}
    client.put(key, b"")
    assert client.get(key, purposes="orders") == b""
    assert (client.delete(key), client.get(key), client.metadata(key)) == (1, None, None)


def test_pins_and_filters(connect, owner):
    me, prefix = connect("web").acting_for(owner), f"{owner}:"
    soon = datetime.now(UTC) + timedelta(days=1)
    me.put(f"{prefix}a", "1", Pins(purposes=["orders"], share=[], origin="form", expires=soon))
    me.put(f"{prefix}b", "2", Pins(objections="analytics", expires=timedelta(days=30)))
    metadata = me.metadata(f"{prefix}a")
    assert (metadata["purposes"], metadata["share"], metadata["origin"]) == (["orders"], [], "form")
    assert datetime.fromisoformat(metadata["expires"]) == soon
    assert list(me.get_many(prefix, Where(expires_before="2d")).values()) == [b"1"]
    assert list(me.get_many(prefix, Where(objections=["analytics"], owner=owner)).values()) == [b"2"]
    assert me.pin_many(prefix, Pins(objections=["marketing"]), Where(monitor=False)) == 0
    assert me.pin_many(prefix, Pins(objections=["marketing"]), Where(origin="form")) == 1
    assert me.metadata_many(prefix)[f"{prefix}a".encode()]["objections"] == ["marketing"]
    assert me.delete_many(prefix, Where(expires_after="2d")) == 1


def test_rights_return_their_declared_types(connect, owner):
    shop, key = connect("shop-api"), f"{owner}:x"
    shop.put(key, "v")
    assert connect("recommender").get(key) == b"v"
    consent = shop.consent(owner, "OBJECT", "recommendations")
    explanation = shop.explain(key, "recommender", ["recommendations"])
    entries = shop.logs(key, since="1h", until=datetime.now(UTC) + timedelta(hours=1))
    assert (consent["objections"], explanation["reason"]) == (["recommendations"], "objection")
    assert [entry["operation"] for entry in entries] == ["put", "get", "explain"]
    assert owner in [row["owner"] for row in shop.breach_report("recommender", timedelta(hours=1))["owners"]]
    assert shop.processing_report()["regulators"] == ["dpa"]
    export, receipt = shop.export(owner), shop.erase(owner)
    assert receipt["erased"] == 1
    assert shop.logs(owner=owner)[-1]["operation"] == "erase"
    assert_is(consent, results.Consent)
    assert_is(explanation, results.Explanation)
    assert_is(entries[0], results.LogEntry)
    assert_is(export, results.Export)
    assert_is(export["records"][0], results.Record)
    assert_is(export["records"][0]["metadata"], results.Metadata)
    assert_is(export["recipients"][0], results.Recipient)
    assert_is(receipt, results.Receipt)


def test_aliases_items_holds_and_blocks(connect, up, owner):
    shop, device = connect("shop-api"), f"{owner}-device"
    for key in (f"{owner}:x", f"{device}:x", f"invoice:{owner}:1"):
        shop.put(key, "v")
    up.client("shop-api").zadd("board:1", {owner: 3, "someone": 1})
    up.client("shop-api").hset("board:2", owner, b"\xff")
    assert shop.alias(owner, [device.encode(), f"{owner}-old"])["aliases"][0].startswith((owner, "#"))
    linked = shop.unalias(owner, f"{owner}-old")
    assert linked == shop.alias(owner) == {"owner": owner, "aliases": [device]}
    with pytest.raises(CommandError, match="at least one id"):
        shop.unalias(owner, [])
    assert shop.explain("board:1", "shop-api", item=owner)["metadata"]["owner"] == owner
    assert shop.explain("board:2", "shop-api", ["orders"], item=owner, value="v")["allowed"]
    for request in (shop.export, shop.erase):
        with pytest.raises(CommandError, match=owner):
            request(owner.upper())
    assert shop.export(owner.upper(), exact=True)["records"] == []
    assert "similar_id" in shop.erase(owner.upper(), exact=True)["caveats"]

    export, receipt = shop.export(owner), shop.erase(owner, block=timedelta(hours=1), reference="DSR-1")
    assert [(item.get("name"), item["value"], item.get("score")) for item in export["items"]] == [
        (None, owner, 3),
        (owner, "/w==", None),
    ]
    assert (receipt["erased"], receipt["erasedItems"], receipt["aliases"]) == (2, 2, 1)
    assert receipt.keys() == results.Receipt.__annotations__.keys() - {"request"}
    with pytest.raises(Denied, match="erased"):
        shop.put(f"{owner}:x", "v")
    assert shop.consent(owner)["blockedUntil"] == receipt["blockedUntil"]
    assert shop.consent(owner, "UNBLOCK")["blockedUntil"] is None
    shop.put(f"{owner}:x", "v")
    for item in export["items"]:
        assert_is(item, results.Item)
    assert_is(receipt["held"][0], results.Spared)
    assert_is(shop.metadata(f"invoice:{owner}:1")["held"], results.HoldResult)


def test_acting_ends_with_the_call_even_if_it_fails(connect, owner):
    web = connect("web")
    web.put(f"{owner}:x", "v")
    assert web.acting_for(owner).consent(owner, "GRANT", ["marketing"])["granted"] == ["marketing"]
    with pytest.raises(Denied, match="not_owner"):
        web.acting_for("other").get(f"{owner}:x")
    assert web.get(f"{owner}:x") == b"v"
    with pytest.raises(Denied, match="role"):
        connect("shop-api").acting_for("other").delete(f"{owner}:x")
    assert web.get(f"{owner}:x") == b"v"


def test_views_share_a_pool_without_mixing_owners(up):
    def own(number):
        view = web.acting_for(f"pool{number}")
        view.put(f"pool{number}:x", "v")
        return list(view.get_many("pool"))

    with Client(up.url("web")) as web, ThreadPoolExecutor(8) as threads:
        assert list(threads.map(own, range(40))) == [[b"pool%d:x" % number] for number in range(40)]


def test_errors_are_typed(connect, up):
    with pytest.raises(Denied) as denial:
        connect("dpa").get("alice:x")
    assert (denial.value.reason, denial.value.message) == ("role", "this role may not do that")
    with pytest.raises(CommandError, match="column 7"):
        connect("dpa").query("query(fetch(x))")
    with pytest.raises(CommandError, match="time zone"):
        connect("dpa").logs(since=datetime(2027, 1, 1))
    with pytest.raises(AuthenticationError):
        connect(url=f"redis://dpa:wrong@127.0.0.1:{up.port}").logs()
    with pytest.raises(Unavailable):
        connect(url=f"redis://dpa:token@127.0.0.1:{free_port()}").logs()


@pytest.mark.parametrize("url", ["http://a:hunter2@127.0.0.1", "redis://a:hunter2/x@127.0.0.1", "hunter2"])
def test_a_bad_url_is_not_repeated(url):
    with pytest.raises(CommandError, match="must be redis://") as error:
        Client(url)
    assert "hunter2" not in str(error.value)


def test_both_clients_have_the_same_methods():
    def methods(kind):
        public = {name: member for name, member in inspect.getmembers(kind) if name[0] != "_"}
        return {
            name: str(inspect.signature(each)).replace("AsyncIterator", "Iterator")
            for name, each in public.items()
        }

    assert inspect.signature(Client) == inspect.signature(AsyncClient)
    assert methods(Client) == methods(AsyncClient)
