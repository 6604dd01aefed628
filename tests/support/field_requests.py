"""Templates for the commands on the lifetimes of hash fields, and what Redis leaves open in their replies.

Redis keeps a short hash with lifetimes in their order, so the order of its fields is not compared. A time is
compared to within as long as the comparison has run.
"""

import shutil

import pytest

from tests.support.wire import is_error, plain

REDIS_8 = "redis-server-8"
needs_redis_8 = pytest.mark.skipif(
    not shutil.which(REDIS_8),
    reason="no redis-server-8 on PATH: .ci/tools fetches one where there is micromamba",
)

_FIELDS = "FIELDS,1,member|FIELDS,2,member,member|FIELDS,4,member,member,member,member"
_PAIRS = "FIELDS,1,member,value|FIELDS,3,member,value,member,value,member,value"
_TIME = "EX,ttl|PX,millis|EXAT,when|PXAT,whenms"
# GT and LT get only instants: of two equal spans, the later would depend on when each request arrives.
FIELD_SYNTAX = {
    "hexpire": f"hash ttl NX|XX? {_FIELDS} NX|XX?",
    "hpexpire": f"hash millis NX|XX? {_FIELDS}",
    "hexpireat": f"hash when NX|XX|GT|LT? {_FIELDS} GT|LT?",
    "hpexpireat": f"hash whenms GT|LT|GT|LT|NX|XX? {_FIELDS}",
    "httl hpttl hexpiretime hpexpiretime hpersist hgetdel": f"hash {_FIELDS}",
    "hgetex": f"hash {_TIME}|PERSIST? {_FIELDS} {_TIME}|PERSIST|KEEPTTL?",
    "hsetex": f"hash FNX|FXX? {_TIME}|KEEPTTL? {_PAIRS} {_TIME}|KEEPTTL|FXX?",
}
FIELD_COMMANDS = [name for names in FIELD_SYNTAX for name in names.split()]
FIELD_TICKS_PER_SECOND = {"httl": 1, "hexpiretime": 1, "hpttl": 1000, "hpexpiretime": 1000}


def is_ordered_by_lifetime(redis, request):
    """Return whether the request lists a hash whose fields Redis has put in the order of their lifetimes."""
    if request[0] not in ("hgetall", "hkeys", "hvals") or len(request) != 2:
        return False
    return redis("object", "encoding", request[1]) == (b"$", b"listpackex")


def assert_same_times(request, expected, actual, seconds):
    """Compare the replies to HTTL or its like. What is a time may differ by so many seconds."""
    if is_error(expected) or is_error(actual):
        assert actual == expected, request
        return
    slack = seconds * FIELD_TICKS_PER_SECOND[request[0]]
    for theirs, ours in zip(map(int, plain(expected)), map(int, plain(actual)), strict=True):
        assert abs(theirs - ours) <= (slack if min(theirs, ours) > 0 else 0), (request, expected, actual)
