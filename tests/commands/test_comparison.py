"""The comparison with Redis notices faults in the commands whose replies it cannot compare byte for byte."""

import pytest

from tests.support.differential import Pair
from tests.support.memory_keyspace import MemoryKeyspace

MEMBERS = [f"member{number}" for number in range(1000)]  # enough for a scan to take several steps
SYNTAX_ERROR = (b"-", b"ERR syntax error")


def replying(reply):
    return lambda server, request: reply


def scan_reply(*members):
    return b"*", [(b"$", b"0"), (b"*", [(b"$", member) for member in members])]


def losing_the_ttl(server, request):
    server("persist", request[1])
    return server(*request)


def ending_the_scan_early(server, request):
    _, (_, found) = server(*request)
    return b"*", [(b"$", b"0"), found]


FAULTS = {
    "spop set 2": losing_the_ttl,
    "sscan set 0 count 100": ending_the_scan_early,
    "sscan set 18446744073709551615": replying(scan_reply(b"invented")),
    "sscan set 7": replying(scan_reply(b"member1", b"member1")),
    "hrandfield hash 1 withvalues": replying((b"*", [(b"$", b"field"), (b"$", b"invented")])),
    "randomkey": replying((b"$", b"invented")),
    "sort_ro set BY NOSORT LIMIT 0 1": replying((b"*", [(b"$", b"invented")])),
    "georadius absent 11 48 5 km": replying(SYNTAX_ERROR),
    "georadius hash 11 48 5 km": replying(SYNTAX_ERROR),
    "georadiusbymember geo nobody 5 km": replying(SYNTAX_ERROR),
    "georadiusbymember absent nobody 5 miles": replying(SYNTAX_ERROR),
    "geosearch hash frommember home byradius -1 km": replying(SYNTAX_ERROR),
}


@pytest.mark.parametrize("text", FAULTS)
def test_a_planted_fault_is_noticed(redis_wire, text):
    request = tuple(text.split())
    keyspace = MemoryKeyspace()
    pair = Pair(redis_wire, keyspace)
    pair.check("sadd", "set", *MEMBERS)
    pair.check("expire", "set", 1000)
    pair.check("hset", "hash", "field", "value")
    pair.check("geoadd", "geo", 11, 48, "home")
    pair.check(*request)

    def faulty_server(*asked):
        return FAULTS[text](keyspace, asked) if asked == request else keyspace(*asked)

    with pytest.raises(AssertionError):
        Pair(redis_wire, faulty_server).check(*request)
