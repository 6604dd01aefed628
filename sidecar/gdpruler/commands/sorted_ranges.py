"""Sorted-set commands on a range of ranks, scores or members."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.commands.arguments import index_range, integer, name_of, syntax_error
from gdpruler.commands.generic import store_result
from gdpruler.commands.sorted_sets import listing
from gdpruler.commands.spec import Handler
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import parse_double
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.sorted_sets import Scored, SortedSet, sorted_set_of
from gdpruler.errors import CommandError

# Arguments are checked before the key is looked up, so a range is parsed first and located later.
Locate = Callable[[SortedSet], tuple[int, int]]
By = Callable[[bytes, bytes], Locate]


def by_rank(low: bytes, high: bytes) -> Locate:
    start = integer(low)
    end = integer(high)
    return lambda members: index_range(start, end, len(members))


def _score_bound(text: bytes) -> tuple[float, bool]:
    """Return the score, and whether it is excluded."""
    number, _, _ = text.removeprefix(b"(").partition(b"\0")
    score = parse_double(number.lstrip(), saturate=True) if number else 0.0
    if score is None:
        raise CommandError("min or max is not a float")
    return score, text.startswith(b"(")


def by_score(low: bytes, high: bytes) -> Locate:
    least, open_below = _score_bound(low)
    most, open_above = _score_bound(high)

    def locate(members: SortedSet) -> tuple[int, int]:
        start = members.count_below(least, or_equal=open_below)
        return start, max(start, members.count_below(most, or_equal=not open_above))

    return locate


def by_member(low: bytes, high: bytes, reverse: bool = False) -> Locate:
    if not all(text in (b"-", b"+") or text.startswith((b"(", b"[")) for text in (low, high)):
        raise CommandError("min or max not valid string range item")

    def is_below(member: bytes) -> bool:
        if low in (b"-", b"+"):
            return low == b"+"
        return member <= low[1:] if low.startswith(b"(") else member < low[1:]

    def is_above(member: bytes) -> bool:
        if high in (b"-", b"+"):
            return high == b"-"
        return member >= high[1:] if high.startswith(b"(") else member > high[1:]

    if reverse:
        return lambda members: members.between_members(is_above, is_below, True)
    return lambda members: members.between_members(is_below, is_above, False)


def count(by: By) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        locate = by(arguments[2], arguments[3])
        members = keyspace.collection(arguments[1], SortedSet)
        start, stop = locate(members)
        return members.count_between(start, stop)

    return handler


def remove(by: By) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        locate = by(arguments[2], arguments[3])
        members = keyspace.collection(arguments[1], SortedSet)
        start, stop = locate(members)
        removed = members.cut(start, stop)
        if removed:
            keyspace.update(arguments[1], members, name_of(arguments))
        return removed

    return handler


class _RangeQuery:
    """The arguments of ZRANGE and its relatives, from the key on."""

    def __init__(self, words: list[bytes], by: By | None, reverse: bool | None, *, storing: bool) -> None:
        """Options choose `by` and `reverse` only where the command leaves them open, with None."""
        self.key = words[0]
        self.with_scores = False
        self.offset = 0
        self.limit = -1
        at = 3
        while at < len(words):
            word = words[at].lower()
            if word == b"withscores" and not storing:
                self.with_scores = True
            elif word == b"limit" and at + 2 < len(words):
                self.offset = integer(words[at + 1])
                self.limit = integer(words[at + 2])
                at += 2
            elif word == b"rev" and reverse is None:
                reverse = True
            elif word == b"byscore" and by is None:
                by = by_score
            elif word == b"bylex" and by is None:
                by = by_member
            else:
                raise syntax_error()
            at += 1
        self.reverse = bool(reverse)
        self.is_by_rank = by is None or by is by_rank
        self.locate = self._range(by, words[1], words[2])

    def _range(self, by: By | None, first: bytes, second: bytes) -> Locate:
        if self.is_by_rank:
            if self.limit != -1:
                raise CommandError(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
                )
            return by_rank(first, second)
        low = second if self.reverse else first
        high = first if self.reverse else second
        if by is by_score:
            return by_score(low, high)
        if self.with_scores:
            raise CommandError("syntax error, WITHSCORES not supported in combination with BYLEX")
        return by_member(low, high, self.reverse)

    def select(self, keyspace: Keyspace) -> list[Scored]:
        members = keyspace.collection(self.key, SortedSet)
        start, stop = self.locate(members)
        if not self.is_by_rank:
            if self.offset < 0:
                return []
            return members.page(start, stop, self.offset, self.limit, reverse=self.reverse)
        if not self.reverse:
            return members.slice(start, stop)
        entries = members.slice(len(members) - stop, len(members) - start)
        entries.reverse()
        return entries


def read(by: By | None = None, *, reverse: bool | None = None) -> Handler:
    def handler(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
        query = _RangeQuery(arguments[1:], by, reverse, storing=False)
        return listing(query.select(keyspace), query.with_scores)

    return handler


def zrangestore(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    entries = _RangeQuery(arguments[2:], None, None, storing=True).select(keyspace)
    return store_result(keyspace, arguments[1], sorted_set_of(entries), "zrangestore")
