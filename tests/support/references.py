"""The servers that the enforcer is compared with, and exactly how each differs from Redis 8.4.

The enforcer is Redis 8.4, of which no build is to be had here. The nearest is 8.6, as `redis-server-8`. A
machine that has only Redis 7.0 compares the requests that 7.0 understands.
"""

import re
import shutil

from tests.support.requests import TEMPLATES
from tests.support.scripts import AGREEING_SINCE_7_2
from tests.support.wire import is_error, plain

REFERENCE = "redis-server-8" if shutil.which("redis-server-8") else "redis-server"


def _without_fields(reply, names):
    """Leave those fields out of a map, and out of the maps within it."""
    kind, content = reply
    if not isinstance(content, list):
        return reply
    places = {at for at, item in enumerate(content) if item[1] in names}
    kept = [item for at, item in enumerate(content) if at not in places and at - 1 not in places]
    return kind, [_without_fields(item, names) for item in kept]


def _as_double(text):
    """Return the number in a text that could be a double as some version writes it, or else the text."""
    is_long_or_fractional = len(text) > 16 or b"." in text or b"e" in text
    try:
        return repr(float(text)).encode() if is_long_or_fractional else text
    except ValueError:
        return text


def with_doubles_as_numbers(reply):
    kind, content = reply
    if isinstance(content, list):
        return kind, [with_doubles_as_numbers(item) for item in content]
    return (kind, _as_double(content)) if kind in b"$," and content else reply


def _as_map(pairs):
    return dict(zip(pairs[::2], pairs[1::2], strict=True))


class Redis86:
    """Redis 8.6 differs from 8.4 in these ways:

    - It has three more commands, and XINFO STREAM has six more fields.
    - XREADGROUP's CLAIM takes the entries of one millisecond in their order of delivery, and not by id.
    """

    NEWER_COMMANDS = (b"hotkeys", b"xcfgset", b"xidmprecord")
    OTHER_FIELDS = (
        *(b"idmp-duration", b"idmp-maxsize", b"pids-tracked"),
        *(b"iids-tracked", b"iids-added", b"iids-duplicates"),
    )

    def __init__(self, server):
        self.server = server
        self.commands = {name.decode().lower() for name in plain(server("command", "list"))}

    def understands(self, request):
        """Return whether the request means to this server what it means to Redis 8.4."""
        return True

    def needs_preparation(self, request):
        return request[0] == "xreadgroup" and "CLAIM" in request

    def prepare(self, request, other):
        """Do what it takes for the request to leave this server and the `other` alike."""
        for key in request[4:]:
            reply = self.server("xinfo", "stream", key, "full", "count", 0)
            if not is_error(reply):
                self._deliver_again_by_id(key, _as_map(plain(reply)))

    def _deliver_again_by_id(self, key, stream):
        ids = {id_ for id_, _ in stream[b"entries"]}
        for group in map(_as_map, stream[b"groups"]):
            for id_, consumer, delivered_ms, _ in group[b"pending"]:
                if id_ in ids:
                    # An entry keeps its place if its time stays the same, so it gets another one first.
                    for time_ms in (1, delivered_ms):
                        self.server(
                            "xclaim", key, group[b"name"], consumer, 0, id_, "time", time_ms, "justid"
                        )

    def bridged(self, name, reply):
        """Return a reply of either server without what differs between the versions."""
        return _without_fields(reply, self.OTHER_FIELDS) if name == "xinfo" else reply


class Redis70(Redis86):
    """Redis 7.0 differs from 8.4 in these ways:

    - It lacks commands and options, and XREAD's `+`. A script cannot call what could block.
    - It writes a double with 17 digits.
    - XINFO tells no time of a consumer's last activity, and miscounts a group's reads after a deletion.
    - A read or a claim that gets nothing makes no consumer.
    - XSETID accepts an id below the last deleted one.
    - BITCOUNT and BITPOS look at the key before they check their arguments.
    - Two errors are worded otherwise.
    """

    NEWER_COMMANDS = ()
    OTHER_FIELDS = (b"inactive", b"active-time", b"lag", b"entries-read")
    NEWER_WORDS = frozenset(
        {"IFEQ", "IFNE", "IFDEQ", "IFDNE", "DIFF", "DIFF1", "ANDOR", "ONE", "WITHSCORE", "NOVALUES"}
        | {"KEEPREF", "DELREF", "ACKED", "CLAIM"}
    )

    def understands(self, request):
        name, *arguments = request
        if (name in TEMPLATES and name not in self.commands) or not self.NEWER_WORDS.isdisjoint(arguments):
            return False
        if name == "eval":
            return arguments[0] not in AGREEING_SINCE_7_2
        if name in ("zrank", "zrevrank"):
            return len(arguments) == 2
        if name in ("bitcount", "bitpos") and arguments:
            return self._has_string(arguments[0])
        if name == "xsetid" and len(arguments) > 1:
            return not self._has_deletions(arguments[0])
        return name not in ("xread", "xreadgroup") or "+" not in arguments

    def _has_string(self, key):
        return self.server("type", key) == (b"+", b"string")

    def _has_deletions(self, key):
        reply = self.server("xinfo", "stream", key)
        return not is_error(reply) and _as_map(plain(reply))[b"max-deleted-entry-id"] != b"0-0"

    def needs_preparation(self, request):
        return request[0] in ("xreadgroup", "xclaim", "xautoclaim") and len(request) > 3

    def prepare(self, request, other):
        for key in request[4:] if request[0] == "xreadgroup" else request[1:2]:
            for server in (self.server, other):
                server("xgroup", "createconsumer", key, *request[2:4])

    def bridged(self, name, reply):
        kind, content = reply
        if is_error(reply):
            return kind, re.sub(
                rb"(?<=^ERR timeout is) (negative|out of range)|(?<=^ERR Unbalanced) .*", b"", content
            )
        if name.startswith(("z", "bz", "eval")):
            return with_doubles_as_numbers(reply)
        return super().bridged(name, reply)


class Valkey(Redis70):
    """Valkey parted from Redis at 7.2. It is compared as Redis 7.0 is, and an error only by its code."""

    def bridged(self, name, reply):
        kind, content = reply
        return (kind, content.split()[0]) if is_error(reply) else super().bridged(name, reply)


def reference_for(server):
    """Return the description of a server, which is a callable that takes a request."""
    about = plain(server("info", "server"))
    if b"valkey_version:" in about:
        return Valkey(server)
    return Redis70(server) if b"redis_version:7.0" in about else Redis86(server)
