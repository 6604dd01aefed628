"""The engine's own encoding says what hiredis's would, and each reply reaches its request."""

import hiredis
import pytest

from gdpruler.errors import Unavailable
from gdpruler.storage.engines.redis_wire import EncodedCommands, ReplyQueue, in_order_of


def decoded(commands):
    reader = hiredis.Reader()
    data = commands.finish()
    reader.feed(data)
    requests = [reader.gets() for _ in range(commands.count)]
    assert data == b"".join(hiredis.pack_command(tuple(request)) for request in requests)
    return requests


@pytest.mark.parametrize("size", [0, 1, 4095, 4096, 100_000])
def test_a_write_is_one_atomic_request(size):
    key = b"k" * size
    value = b"\r" * size
    for puts, deletes, expected in (
        ({}, [], [[b"PING"]]),
        ({key: value}, [], [[b"MSET", key, value]]),
        ({}, [key, b"old"], [[b"DEL", key, b"old"]]),
        ({key: value}, [b"old"], [[b"MULTI"], [b"DEL", b"old"], [b"MSET", key, value], [b"EXEC"]]),
    ):
        commands = EncodedCommands()
        commands.add_write(puts, deletes, False)
        assert decoded(commands) == expected


def test_in_a_cluster_no_command_spans_slots():
    commands = EncodedCommands()
    commands.add_write_by_slot({b"{aa}1": b"x", b"{bb}1": b"y", b"{aa}2": b"z"}, [b"{cc}1", b"{bb}2"], False)
    assert decoded(commands) == [
        [b"MSET", b"{aa}1", b"x", b"{aa}2", b"z"],
        [b"MULTI"],
        [b"DEL", b"{bb}2"],
        [b"MSET", b"{bb}1", b"y"],
        [b"EXEC"],
        [b"DEL", b"{cc}1"],
    ]

    keys = [b"{aa}1", b"{bb}1", b"{aa}2"]
    commands = EncodedCommands()
    groups = commands.add_read_by_slot(keys)
    assert decoded(commands) == [[b"MGET", b"{aa}1", b"{aa}2"], [b"MGET", b"{bb}1"]]
    assert in_order_of(keys, groups, [[b"x", None], [b"y"]]) == [b"x", b"y", None]


def test_replies_reach_their_requests_until_one_is_an_error():
    queue = ReplyQueue()
    answers = []
    queue.expect(2, answers.append, True)
    queue.expect(1, answers.append, False)
    queue.expect(1, answers.append, True)
    for byte in b"+OK\r\n:0\r\n*2\r\n$1\r\nx\r\n$-1\r\n":
        assert queue.feed(bytes([byte]), True) is None
    assert answers == [[b"OK", 0], [b"x", None]]

    assert queue.feed(b"-OOM command not allowed\r\n", True) == "OOM"
    failure = Unavailable("the engine failed")
    queue.fail(failure)
    assert answers[2:] == [failure] and queue.is_empty
