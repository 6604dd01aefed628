"""Subscriptions and client-side caching give the very bytes that Redis and Valkey give."""

import random
import shutil
from contextlib import ExitStack

import pytest

from tests.support.dropin import OPEN_MANIFESTS, running_store
from tests.support.references import REFERENCE
from tests.support.servers import RedisServer
from tests.support.wire import Wire, plain

SERVERS = [REFERENCE, pytest.param("valkey-server", marks=pytest.mark.slow)]
CHANNELS, PATTERNS = ["a", "ab", "b"], ["a*", "?", "[bc]"]

pytestmark = pytest.mark.command_path


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("messages"), "rocksdb", OPEN_MANIFESTS) as store:
        yield store


@pytest.fixture(params=SERVERS)
def connect(request, tmp_path, store):
    """Gives a connection to each of the two servers."""
    if not shutil.which(request.param):
        pytest.skip(f"no {request.param} on PATH")
    with RedisServer(tmp_path, program=request.param) as server, ExitStack() as stack:

        def connect(protocol):
            theirs = stack.enter_context(Wire(server.port))
            theirs("hello", protocol)
            return theirs, stack.enter_context(store.wire("app", protocol))

        agree(connect(2), "flushall")
        yield connect


def until_pong(wire, *request):
    """The request's replies and whatever else has come, in no order: Redis has none among patterns."""
    if request:
        wire.send(*request)
    wire.send("ping", "end")
    replies = []
    while b"end" not in (plain(reply := wire.receive()) or b""):
        is_listing = request[:1] == ("pubsub",) and "channels" in request[1]
        replies.append((reply[0], sorted(plain(reply))) if is_listing and reply[0] == b"*" else reply)
    return sorted(replies, key=str)


def agree(wires, *request):
    expected, actual = (until_pong(wire, *request) for wire in wires)
    assert actual == expected, request
    return actual


@pytest.mark.parametrize("protocol", [2, 3])
def test_subscriptions(connect, protocol):
    chance, publisher, subscribers = random.Random(protocol), connect(protocol), [connect(2), connect(3)]
    delivered = 0
    for _ in range(400):
        scope, verb = chance.choice(["", "p", "s"]), chance.choice(["subscribe", "subscribe", "unsubscribe"])
        names = chance.sample(PATTERNS if scope == "p" else CHANNELS, chance.choice([1, 1, 2]))
        request = chance.choice([[scope + verb, *names]] * 6 + [["get", "absent"], ["ping"], ["subscribe"]])
        agree(chance.choice(subscribers), *request)
        agree(publisher, chance.choice(["publish", "spublish"]), chance.choice(CHANNELS), b"\r\n\xff")
        views = [["channels"], ["channels", "a*"], ["numpat"], ["numsub", "a", "c"], ["shardchannels"]]
        agree(publisher, "pubsub", *chance.choice([*views, ["shardnumsub", "b"], ["numpat", 1], ["nosuch"]]))
        delivered += sum(len(agree(subscriber)) for subscriber in subscribers)
    assert delivered > 300
    for wires in subscribers:
        for scope in ("p", "s", ""):
            assert len({len(until_pong(wire, f"{scope}unsubscribe")) for wire in wires}) == 1
            agree(wires, f"{scope}unsubscribe")
        agree(wires, "get", "absent")


def test_a_transaction_and_a_script_publish_in_order_and_only_if_they_run(connect):
    publisher, subscriber = connect(2), connect(2)
    agree(subscriber, "subscribe", "a")
    script = "redis.call('publish', 'a', 2) return redis.call('publish', 'a', 3)"
    for wire, listener in zip(publisher, subscriber, strict=True):
        for request in (["multi"], ["publish", "a", 0], ["discard"], ["multi"], ["publish", "a", 1]):
            wire(*request)
        wire("eval", script, 0)
        assert plain(wire("exec")) == [b"1", b"1"]
        assert [plain(listener.receive())[2] for _ in range(3)] == [b"1", b"2", b"3"]
    agree(subscriber)


@pytest.mark.parametrize(
    "options", ["", "noloop", "optin", "optout", "bcast", "bcast noloop prefix a", "bcast prefix b prefix ab"]
)
def test_client_side_caching(connect, options):
    chance, writer, reader, invalidated = random.Random(options), connect(2), connect(3), 0
    agree(reader, "client", "tracking", "on", *options.split())
    for _ in range(150):
        key, is_chosen = chance.choice(CHANNELS), "opt" in options and chance.random() < 0.5
        for wire in reader:
            if is_chosen:
                wire("client", "caching", "yes" if options == "optin" else "no")
        agree(reader, *chance.choice([["get", key], ["mget", key, "b"], ["exists", key], ["incr", key]]))
        agree(reader)
        agree(writer, *chance.choice([["set", key, 1], ["del", key], ["get", key]]))
        invalidated += len(agree(reader))
    assert invalidated > 10
    agree(reader, "client", "trackinginfo")


def test_the_options_of_tracking(connect):
    wires = connect(3)
    for request in [
        "caching yes",
        "getredir",
        "trackinginfo",
        "tracking maybe",
        "tracking on prefix a",
        "tracking on optin optout",
        "tracking on redirect 999999",
        "tracking on bcast optin",
        "tracking on bcast prefix a prefix ab",
        "tracking on optin",
        "caching no",
        "tracking on optout",
        "tracking on bcast",
        "getredir",
        "tracking off",
        "list id 999999",
        "list type master",
        "list type nosuch",
        "list nosuch",
    ]:
        agree(wires, "client", *request.split())


def test_invalidations_can_go_to_another_connection(connect):
    readers, listeners = connect(2), connect(2)
    for reader, listener in zip(readers, listeners, strict=True):
        reader("client", "tracking", "on", "redirect", listener("client", "id")[1])
    agree(listeners, "subscribe", "__redis__:invalidate")
    agree(readers, "get", "redirected")
    agree(readers, "set", "redirected", 1)
    assert plain(agree(listeners)[0]) == [b"message", b"__redis__:invalidate", [b"redirected"]]
