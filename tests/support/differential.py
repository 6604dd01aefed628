"""Sends the same requests to Redis and to another server, and compares the replies byte for byte.

These are all of the permitted differences, beside those between versions, which `references` names. Redis
itself leaves the first group open:
- The order of KEYS, SMEMBERS, set algebra, a large hash, a scan, and a geo search with no ASC or DESC.
- How a scan is divided. Each scan is followed to its end, and the whole is compared. From a cursor that no
  server gave out, a scan may return any part of that whole.
- Which members a random draw picks, and SORT BY NOSORT of a set. They must be as many, and really exist.
- Clocks: TIME, the times in XINFO, XPENDING and XREADGROUP, and a TTL by as long as the comparison has run.
- Where the nodes of a stream end, which XINFO tells and which decides what `~` trims of a large stream,
  or by MINID of one whose last entry was deleted.

The enforcer chooses the second group:
- A script that calls a forbidden command gets an error that names the command.
- A geo search has all its arguments checked before its source is read, since they name the keys to decide on.
  A faulty argument therefore gets the error that Redis gives for it when the source is no obstacle.
- SET with GET and a digest of the wrong length gets only the error. Redis sends the value before it.
- A double has the fewest digits that read back as it. Redis's algorithm misses those for a few doubles, and
  its ZSCAN of a skip list writes 17. So positions and the scores of a scan are compared as numbers.
- What release 0.2.0 accepted, as Redis 7.0 does, is still accepted: a scan's cursor that is empty or
  negative, and a bound or a weight of SORT that is hexadecimal or begins with a space.
"""

import random
import re
import time
from functools import partial
from itertools import pairwise

from tests.support.field_requests import FIELD_TICKS_PER_SECOND, assert_same_times, is_ordered_by_lifetime
from tests.support.references import reference_for, with_doubles_as_numbers
from tests.support.requests import POOLS, TEMPLATES, damage, filling, generate
from tests.support.wire import is_error, plain

# Redis then notices a timeout at once, and keeps every short hash in insertion order.
REDIS_OPTIONS = ["--hz", 500, "--hash-max-listpack-value", 8192]

# The numbers say how many consecutive replies make one element.
_UNORDERED = {"keys": 1, "smembers": 1, "sdiff": 1, "sinter": 1, "sunion": 1}
_UNORDERED_WHEN_LARGE = {"hkeys": 1, "hvals": 1, "hgetall": 2}
_SCANS = {"scan": 1, "sscan": 1, "hscan": 2, "zscan": 2}
# For each random draw, the command that lists what it may pick: alone, and with values or scores.
_DRAWS = {
    "spop": ["smembers"],
    "srandmember": ["smembers"],
    "hrandfield": ["hkeys"],
    "zrandmember": ["zrange", 0, -1],
}
_DRAWS_OF_PAIRS = {"hrandfield": ["hgetall"], "zrandmember": ["zrange", 0, -1, "withscores"]}
_TICKS_PER_SECOND = {"ttl": 1, "expiretime": 1, "pttl": 1000, "pexpiretime": 1000}
_SEARCHES = ("georadius", "geosearch")
_ERRORS_OF_THE_DATA = (b"ERR could not decode requested zset member", b"WRONGTYPE")
_DUMPS = {
    b"string": ["get"],
    b"hash": ["hgetall"],
    b"set": ["smembers"],
    b"list": ["lrange", 0, -1],
    b"zset": ["zrange", 0, -1, "withscores"],
    b"stream": ["xrange", "-", "+"],
}
_SCAN_OF_TYPE = {b"hash": "hscan", b"set": "sscan", b"zset": "zscan"}
# Fields of XINFO that tell a time, or how Redis lays a stream out.
_OPEN_FIELDS = (b"idle", b"seen-time", b"radix-tree-keys", b"radix-tree-nodes")
# These tell a time, or -1 for never.
_TIMES_OR_NEVER = (b"inactive", b"active-time")
_DELIVERING = ("xreadgroup", "xclaim", "xautoclaim")


def _grouped(items, width):
    return [tuple(items[at : at + width]) for at in range(0, len(items), width)]


def _sorted(reply, width):
    kind, items = reply
    return kind, sorted(_grouped(items, width))


def _shape(reply):
    kind, content = reply
    if is_error(reply):
        return reply
    if isinstance(content, list):
        return kind, [_shape(item) for item in content]
    return kind, content is None


def _flattened(reply):
    """Return the strings in a reply, however they are nested."""
    _, content = reply
    if isinstance(content, list):
        return [string for item in content for string in _flattened(item)]
    return [] if content is None else [content]


def _without_times(reply, field=None):
    """Blank the times in a reply about a stream. A pending or claimed entry ends with a time and a count."""
    kind, content = reply
    if not isinstance(content, list):
        is_time = field in _OPEN_FIELDS or (field in _TIMES_OR_NEVER and content != b"-1")
        return kind, None if is_time else content
    items = [_without_times(item, before[1]) for before, item in pairwise([(b"", None), *content])]
    is_pending = len(items) in (3, 4) and [kind for kind, _ in (items[0], *items[-2:])] == [b"$", b":", b":"]
    return kind, [*items[:-2], None, items[-1]] if is_pending else items


def _without_refused_name(reply):
    kind, content = reply
    if content is None:
        return reply
    if isinstance(content, list):
        return kind, [_without_refused_name(item) for item in content]
    content = re.sub(rb"(read-only scripts): '\w+'", rb"\1.", content)
    return kind, re.sub(rb"(from script): '\w+'", rb"\1", content)


def comparable(name, reply, large=False):
    """Return the reply to the command `name` without what may differ between two servers."""
    if name.startswith("eval"):
        return _without_refused_name(reply)
    if name in ("xinfo", "xpending", "xreadgroup"):
        return _without_times(reply)
    _, content = reply
    if is_error(reply) or content is None:
        return reply
    if name in _UNORDERED:
        return _sorted(reply, _UNORDERED[name])
    if large and name in _UNORDERED_WHEN_LARGE:
        return _sorted(reply, _UNORDERED_WHEN_LARGE[name])
    if name in _SCANS:
        cursor, found = content
        return cursor, _sorted(found, _SCANS[name])
    if name in _DRAWS or name in ("randomkey", "time"):
        return _shape(reply)
    return reply


def _assert_same(request, expected, actual):
    assert actual == expected, (
        f"{str(request)[:400]}\nredis: {str(expected)[:400]}\nother: {str(actual)[:400]}"
    )


def _cursor_place(request):
    return 1 if request[0] == "scan" else 2


def _with_cursor(request, cursor):
    at = _cursor_place(request)
    return [*request[:at], cursor, *request[at + 1 :]]


def _scanned(server, request, first_reply):
    """Follow a scan to its end, and return its elements in sorted order."""
    cursor, found = plain(first_reply)
    while cursor != b"0":
        cursor, more = plain(server(*_with_cursor(request, cursor)))
        found += more
    return sorted(_grouped(found, 1 if "NOVALUES" in request else _SCANS[request[0]]))


def _search_without_source(request):
    """Return the geo search in a form of which Redis checks every argument, whatever data it has."""
    name = request[0]
    if len(request) < 5:
        return request  # Too few arguments for any search, which Redis says first.
    if name == "geosearchstore":
        return [name, request[1], "no such key", *request[3:]]
    if "bymember" in name:
        return [name.replace("bymember", ""), "no such key", 0, 0, *request[3:]]
    return [name, "no such key", *request[2:]]


def _is_answered_twice(request):
    return "GET" in request and any(
        word in ("IFDEQ", "IFDNE") and len(str(digest)) != 16 for word, digest in pairwise(request)
    )


def _has_lenient_cursor(request):
    at = _cursor_place(request)
    return request[0] in _SCANS and len(request) > at and request[at] in ("", "-1")


class Pair:
    """Two servers with the same contents. Each is a callable that takes a request and returns the reply."""

    def __init__(self, redis, other, *, large=False):
        self.redis = redis
        self.other = other
        self.reference = reference_for(redis)
        self.large = large
        self.succeeded = set()
        self._started = time.monotonic()

    def check(self, *request):
        """Send the request to both servers, assert that they agree, and return Redis's reply.

        A request that cannot be compared goes to neither, and gives None.
        """
        name = request[0]
        if not self.compares(request):
            return None
        if self.reference.needs_preparation(request):
            self.reference.prepare(request, self.other)
        if name in ("dbsize", "randomkey"):
            self.redis("scan", 0, "count", 100_000)  # Redis counts an expired key until it meets it.
        if name in _SCANS:
            expected = self._check_scan(request)
        elif name in _DRAWS and len(request) > 1:
            expected = self._check_draw(request)
        elif name == "randomkey":
            expected = self._check_choice(request, ["keys", "*"])
        elif "NOSORT" in request and self.redis("type", request[1]) == (b"+", b"set"):
            expected = self._check_unsorted_set(request)
        elif name.startswith(_SEARCHES):
            expected = self._check_search(request)
        elif name in _TICKS_PER_SECOND:
            expected = self._check_expiry(request)
        elif name in FIELD_TICKS_PER_SECOND:
            expected, actual = self._replies(request)
            assert_same_times(request, expected, actual, time.monotonic() - self._started + 1)
        else:
            expected, actual = self._replies(request)
            unordered = self.large or is_ordered_by_lifetime(self.redis, request)
            _assert_same(request, comparable(name, expected, unordered), comparable(name, actual, unordered))
        if not is_error(expected):
            self.succeeded.add(name)
        if name in _DELIVERING:
            time.sleep(
                0.001
            )  # CLAIM goes by the millisecond of delivery, which two must share on both or none
        return expected

    def compares(self, request):
        if "~" in request and (self.large or ("MINID" in request and self._ends_in_deletion(request[1]))):
            return False
        if _is_answered_twice(request) or _has_lenient_cursor(request) or self._has_lenient_weight(request):
            return False
        return self.reference.understands(request)

    def _ends_in_deletion(self, key):
        reply = self.redis("xinfo", "stream", key)
        if is_error(reply):
            return False
        stream = dict(_grouped(plain(reply), 2))
        last_entry = stream[b"last-entry"]
        return last_entry is not None and last_entry[0] != stream[b"last-generated-id"]

    def _has_lenient_weight(self, request):
        if request[0] != "sort_ro" or "BY" not in request[2:-1]:
            return False
        pattern = request[request.index("BY") + 1]
        weights = _flattened(self.redis("sort_ro", request[1], "by", "nosort", "get", pattern))
        return any(weight[:1].isspace() for weight in weights)

    def missed(self, names):
        """Return those of the commands that Redis has, but has never carried out."""
        return set(names) & self.reference.commands - self.succeeded

    def _replies(self, request):
        return self._ask(self.redis, *request), self._ask(self.other, *request)

    def _ask(self, server, *request):
        return self.bridged(request[0], server(*request))

    def bridged(self, name, reply):
        """Return the reply without what differs between versions, or in the last digits of a double."""
        has_long_doubles = name.startswith(("geo", "zscan"))
        return self.reference.bridged(name, with_doubles_as_numbers(reply) if has_long_doubles else reply)

    def _check_scan(self, request):
        expected, actual = self._replies(request)
        if is_error(expected) or is_error(actual):
            _assert_same(request, expected, actual)
            return expected
        from_the_start = _with_cursor(request, 0)
        # Redis may return an element twice while it resizes a table.
        redis = partial(self._ask, self.redis)
        whole = sorted(set(_scanned(redis, from_the_start, redis(*from_the_start))))
        found = _scanned(partial(self._ask, self.other), request, actual)
        if int(request[_cursor_place(request)] or 0) == 0:
            _assert_same(request, whole, found)
        else:
            _assert_same(request, [element for element in whole if element in found], found)
        return expected

    def _check_choice(self, request, listing):
        """Check a request whose reply is any choice among what `listing` returns."""
        candidates = _flattened(self.redis(*listing))
        expected, actual = self._replies(request)
        _assert_same(request, _shape(expected), _shape(actual))
        assert is_error(actual) or set(_flattened(actual)) <= set(candidates), (request, actual)
        return expected

    def _check_unsorted_set(self, request):
        """The reply is any part of the same request's without its LIMIT."""
        unlimited = [request[0], request[1], "BY", "NOSORT"]
        for word, following in pairwise(request):
            if word == "GET":
                unlimited += [word, following]
        return self._check_choice(request, unlimited)

    def _check_draw(self, request):
        name, key, *options = request
        has_pairs = len(options) == 2 and name in _DRAWS_OF_PAIRS
        width = 2 if has_pairs else 1
        command, *rest = _DRAWS_OF_PAIRS[name] if has_pairs else _DRAWS[name]
        candidates = _grouped(_flattened(self._ask(self.redis, command, key, *rest)), width)
        expected, actual = self._replies(request)
        _assert_same(request, _shape(expected), _shape(actual))
        if is_error(expected):
            return expected
        drawn = _grouped(_flattened(actual), width)
        assert set(drawn) <= set(candidates), (request, actual)
        may_repeat = bool(options) and int(options[0]) < 0
        assert may_repeat or len(set(drawn)) == len(drawn), (request, actual)
        if name == "spop":
            self._pop_the_same_members(key, _flattened(expected), _flattened(actual))
            self.check("pttl", key)
        return expected

    def _pop_the_same_members(self, key, popped_by_redis, popped_by_other):
        # The draws can differ only if members are left, so Redis's set is never empty, and keeps its TTL.
        if set(popped_by_redis) != set(popped_by_other):
            self.redis("sadd", key, *popped_by_redis)
            self.redis("srem", key, *popped_by_other)

    def _check_search(self, request):
        actual = self.other(*request)
        if is_error(actual) and not actual[1].startswith(_ERRORS_OF_THE_DATA):
            expected = self.redis(*_search_without_source(request))
        else:
            expected = self.redis(*request)
        expected = self.bridged(request[0], expected)
        actual = self.bridged(request[0], actual)
        is_ordered = "ASC" in request or "DESC" in request
        if not is_ordered and expected[0] == actual[0] == b"*":
            _assert_same(request, _sorted(expected, 1), _sorted(actual, 1))
        else:
            _assert_same(request, expected, actual)
        return expected

    def _check_expiry(self, request):
        expected, actual = self._replies(request)
        if expected[0] == actual[0] == b":" and int(expected[1]) > 0 and int(actual[1]) > 0:
            slack = (time.monotonic() - self._started + 1) * _TICKS_PER_SECOND[request[0]]
            assert abs(int(expected[1]) - int(actual[1])) <= slack, (request, expected, actual)
        else:
            _assert_same(request, expected, actual)
        return expected

    def check_contents(self):
        """Compare every key of the selected database, read whole and also scanned in small steps."""
        step = 200 if self.large else 3
        self.check("scan", 0, "count", 5)
        for key in plain(self.check("keys", "*")):
            kind = plain(self.check("type", key))
            command, *rest = _DUMPS[kind]
            self.check("pfcount" if key.startswith(b"hll") else command, key, *rest)
            if kind in _SCAN_OF_TYPE:
                self.check(_SCAN_OF_TYPE[kind], key, 0, "count", step)
            if kind == b"hash":
                fields = plain(self.redis("hkeys", key))
                self.check("hpexpiretime", key, "fields", len(fields), *fields)
            if kind == b"stream":
                self.check("xinfo", "stream", key, "full", "count", 0)
            self.check("pttl", key)

    def run(self, seed, steps, *, pools=POOLS, size=6, refill=150, names=tuple(TEMPLATES)):
        """Check `steps` random requests, three in ten of them faulty, and refill the keys now and then."""
        chance = random.Random(seed)
        for step in range(steps):
            if step % refill == 0:
                self.check_contents()
                for request in filling(chance, pools, size):
                    self.check(*request)
            request = generate(chance, chance.choice(names), pools)
            if chance.random() < 0.3:
                request = damage(chance, request)
            self.check(*request)
        self.check_contents()
