"""Adding, ranging over and trimming the entries of a stream."""

from __future__ import annotations

from functools import partial
from typing import Final

from gdpruler.commands.arguments import arity_error, integer, syntax_error
from gdpruler.commands.spec import DELETE, READ, WRITE, Access, Handler
from gdpruler.commands.stream_deletion import ACKED, DELREF, REFERENCE_OPTIONS
from gdpruler.commands.stream_ids import range_end, range_start, shown, stream_id
from gdpruler.datatypes.consumer_groups import LAST_ID
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import NULL_ARRAY, OK, Reply
from gdpruler.datatypes.streams import Stream, id_text
from gdpruler.errors import CommandError

# With `~`, Redis trims whole nodes of this many entries, and unless LIMIT says otherwise at most 100 of them.
NODE_ENTRIES: Final = 100


class _Options:
    """The options of XADD and XTRIM, most of which say how to trim."""

    def __init__(self, arguments: list[bytes], *, is_xadd: bool) -> None:
        self.strategy = b""  # MAXLEN or MINID, in lower case
        self.threshold = 0
        self.is_approximate = False
        self.limit: int | None = None
        self.references = b""  # one of REFERENCE_OPTIONS
        self.creates = True
        self.end = 2  # the position after the options, where XADD has its id
        while self.end < len(arguments):
            word = arguments[self.end].lower()
            following = arguments[self.end + 1 : self.end + 3]
            if word in (b"maxlen", b"minid") and following:
                self._read_strategy(word, following)
            elif word == b"limit" and following:
                self.limit = _not_negative(following[0], "LIMIT")
                self.end += 1
            elif word in REFERENCE_OPTIONS and not self.references:
                self.references = word
            elif not is_xadd:
                raise syntax_error()
            elif word == b"nomkstream":
                self.creates = False
            else:
                _wanted_id(arguments[self.end])  # Redis reports a bad id before the errors below
                break
            self.end += 1
        if self.limit and not self.strategy:
            raise CommandError("syntax error, LIMIT cannot be used without specifying a trimming strategy")
        if not (is_xadd or self.strategy):
            raise CommandError("syntax error, XTRIM must be called with a trimming strategy")
        if self.limit is not None and not self.is_approximate:
            raise CommandError("syntax error, LIMIT cannot be used without the special ~ option")

    def _read_strategy(self, word: bytes, following: list[bytes]) -> None:
        if self.strategy:
            raise CommandError("syntax error, MAXLEN and MINID options at the same time are not compatible")
        self.strategy = word
        text = following[0]
        if len(following) == 2 and text in (b"~", b"="):
            self.is_approximate = text == b"~"
            text = following[1]
            self.end += 1
        self.threshold = _not_negative(text, "MAXLEN") if word == b"maxlen" else stream_id(text)
        self.end += 1

    def trim(self, stream: Stream) -> int:
        """Trim the stream as the options say, and return how many entries have gone."""
        if not self.strategy:
            return 0
        size = len(stream)
        excess = max(size - self.threshold, 0) if self.strategy == b"maxlen" else stream.rank(self.threshold)
        if self.is_approximate:
            excess = self._approximated(excess, size)
        if not excess:
            return 0
        if self.references == ACKED:
            # MAXLEN goes on past the entries that must stay, until the stream is short enough.
            among = size if self.strategy == b"maxlen" else excess
            return _trim_acknowledged(stream, excess, among)
        if self.references == DELREF:
            removed = stream.trim_among(stream.ids(0, excess))
            stream.groups.forget(removed)
            return len(removed)
        return stream.trim(excess)

    def _approximated(self, excess: int, size: int) -> int:
        """Return how many entries `~` trims. Redis cuts into a node only where it must look at each entry."""
        limit = NODE_ENTRIES * NODE_ENTRIES if self.limit is None else self.limit
        if 0 < limit < size:
            excess = min(excess, limit - limit % NODE_ENTRIES)
        if excess == size or self.references in (DELREF, ACKED):
            return excess
        return excess - excess % NODE_ENTRIES


def _trim_acknowledged(stream: Stream, count: int, among: int) -> int:
    """Remove up to `count` of the oldest `among` entries, but none that a group still needs."""
    groups = stream.groups.all()
    for group in groups:
        among = min(among, stream.rank(group.last_id + 1))
    unneeded: list[int] = []
    start = 0
    size = count
    while start < among and len(unneeded) < count:
        ids = stream.ids(start, min(start + size, among))
        are_needed = gathered(map(partial(stream.groups.is_needed, groups), ids))
        unneeded += [id_ for id_, is_needed in zip(ids, are_needed, strict=True) if not is_needed]
        start += size
        size *= 4  # a miss starts the walk again
    return len(stream.trim_among(unneeded[:count]))


def _not_negative(text: bytes, name: str) -> int:
    number = integer(text)
    if number < 0:
        raise CommandError(f"The {name} argument must be >= 0.")
    return number


def _wanted_id(text: bytes) -> int | None:
    """Return the id that XADD was given, with 0 for an open sequence number, or None for `*`."""
    if text == b"*":
        return None
    return stream_id(text[:-1] + b"0" if text.endswith(b"-*") else text)


def _next_id(text: bytes, wanted: int, last_id: int) -> int:
    id_ = last_id + 1 if text.endswith(b"*") and wanted >> 64 == last_id >> 64 else wanted
    if id_ <= last_id or id_ >> 64 != wanted >> 64:
        raise CommandError("The ID specified in XADD is equal or smaller than the target stream top item")
    return id_


def xadd_accesses(arguments: list[bytes]) -> list[Access]:
    rights = READ | WRITE
    if len(arguments) > 5 and arguments[2] != b"*" and _Options(arguments, is_xadd=True).strategy:
        rights |= DELETE
    return [(arguments[1], rights, None)]


def xadd(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    key = arguments[1]
    options = None if arguments[2] == b"*" else _Options(arguments, is_xadd=True)
    id_at = 2 if options is None else options.end
    fields = arguments[id_at + 1 :]
    if not fields or len(fields) % 2:
        raise arity_error("xadd")
    id_argument = arguments[id_at]
    wanted = _wanted_id(id_argument)
    if wanted == 0 and not id_argument.endswith(b"*"):
        raise CommandError("The ID specified in XADD must be greater than 0-0")
    stream = keyspace.collection(key, Stream)
    if options is not None and not options.creates and keyspace.get(key) is None:
        return None
    last_id = stream.counters.last_id
    if last_id == LAST_ID:
        raise CommandError("The stream has exhausted the last possible ID, unable to add more items")
    id_ = max(keyspace.now << 64, last_id + 1) if wanted is None else _next_id(id_argument, wanted, last_id)
    stream.append(id_, fields)
    trimmed = 0 if options is None else options.trim(stream)
    keyspace.update(key, stream, "xadd")
    if trimmed:
        keyspace.notify(key, "xtrim")
    return id_text(id_)


def xtrim(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    options = _Options(arguments, is_xadd=False)
    stream = keyspace.collection(arguments[1], Stream)
    removed = options.trim(stream)
    if removed:
        keyspace.update(arguments[1], stream, "xtrim")
    return removed


def xlen(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return len(keyspace.collection(arguments[1], Stream))


def xrange(*, reverse: bool) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        low = range_start(arguments[3] if reverse else arguments[2])
        high = range_end(arguments[2] if reverse else arguments[3])
        count = None
        for at in range(4, len(arguments), 2):
            if arguments[at].lower() != b"count" or at + 1 == len(arguments):
                raise syntax_error()
            count = max(integer(arguments[at + 1]), 0)
        stream = keyspace.collection(arguments[1], Stream)
        if count == 0 and keyspace.get(arguments[1]):
            return NULL_ARRAY
        start = stream.rank(low)
        stop = stream.rank(high + 1)
        return shown(stream.read(start, stop, count or len(stream), reverse=reverse))

    return handler


def xsetid(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    last_id = stream_id(arguments[2])
    added = None
    max_deleted = 0
    for at in range(3, len(arguments), 2):
        word = arguments[at].lower() if at + 1 < len(arguments) else b""
        if word == b"entriesadded":
            added = integer(arguments[at + 1])
            if added < 0:
                raise CommandError("entries_added must be positive")
        elif word == b"maxdeletedid":
            max_deleted = stream_id(arguments[at + 1])
            if max_deleted > last_id:
                raise _too_small("ID", "provided max_deleted_entry_id")
        else:
            raise syntax_error()
    stream = keyspace.collection(arguments[1], Stream)
    if keyspace.get(arguments[1]) is None:
        raise CommandError("no such key")
    if last_id < stream.counters.max_deleted:
        raise CommandError("The ID specified in XSETID is smaller than current max_deleted_entry_id")
    if last_id < stream.id_at(len(stream) - 1):
        raise _too_small("ID", "target stream top item")
    if added is None:
        added = stream.counters.added
    elif added < len(stream):
        raise _too_small("entries_added", "target stream length")
    stream.set_counters(last_id, max_deleted or stream.counters.max_deleted, added)
    keyspace.amend(arguments[1], stream)
    keyspace.notify(arguments[1], "xsetid")
    return OK


def _too_small(what: str, bound: str) -> CommandError:
    return CommandError(f"The {what} specified in XSETID is smaller than the {bound}")
