"""The meaning of a query: its operation, who asks, what it pins and what it filters by."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.policy.expressions import RELATIONS
from gdpruler.policy.filters import EXPIRY, OWNER, TIME, Filter
from gdpruler.policy.names import check_name, check_purpose
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.syntax import Predicate, QueryParser, Word
from gdpruler.policy.times import Time, parse_time, parse_time_ahead
from gdpruler.resources.fields import name_of_key


class _Signature(NamedTuple):
    fewest_arguments: int
    most_arguments: int
    usage: str


OPERATIONS = {
    "get": _Signature(1, 1, "get(key)"),
    "put": _Signature(2, 2, "put(key, value)"),
    "delete": _Signature(1, 1, "delete(key)"),
    "getm": _Signature(0, 2, 'getm(prefix, "data" or "metadata")'),
    "putm": _Signature(1, 1, "putm(prefix), or putm(prefix, objObj(...), ...)"),
    "deletem": _Signature(1, 1, "deletem(prefix)"),
    "getlogs": _Signature(0, 1, "getLogs() or getLogs(key)"),
}
FIELDS = {
    "objown": OWNER,
    "objowner": OWNER,
    "objexp": EXPIRY,
    "objpur": "purposes",
    "objorig": "origin",
    "objshare": "share",
    "objobj": "objections",
    "objobjections": "objections",
}
FILTERS = {f"{name}is": field for name, field in FIELDS.items()}
SESSION_KEY = ("sessionkey", "sessionkeyis")
SWITCHES = ("monitor", "encryption")
# The authors' traces write these for "every record". Each gives the operation, and whether it is on metadata.
PLACEHOLDERS = {
    ("get", b"__GDPRuler_data"): ("getm", False),
    ("getm", b"__GDPRuler_data"): ("getm", False),
    ("delete", b"__GDPRuler_data"): ("deletem", False),
    ("getm", b"__GDPRuler_metadata"): ("getm", True),
    ("putm", b"__GDPRuler_metadata"): ("putm", False),
    ("getlogs", b"__regulator_log"): ("getlogs", False),
}
MIRRORED = {"eq": "eq", "le": "ge", "lt": "gt", "ge": "le", "gt": "lt"}


@dataclass
class Query:
    operation: str
    key: bytes | None = None  # the prefix, for bulk operations
    value: bytes = b""
    metadata: bool = False
    session_key: bytes | None = None
    owner: bytes | None = None
    pins: Pins = NO_PINS
    expiry: Time | None = None
    filters: list[Filter] = field(default_factory=list)

    @property
    def purposes(self) -> frozenset[str] | None:
        """What `objPurIs` names, if it is there."""
        named = [f.value for f in self.filters if f.field == "purposes" and f.is_plain]
        return frozenset().union(*named) if named else None


def parse_query(text: bytes, value_limit: int = limits.VALUE_BYTES) -> Query:
    # An escape takes four bytes to write one.
    if len(text) > 4 * (value_limit + limits.KEY_BYTES) + limits.QUERY_BYTES:
        raise CommandError("the query is longer than the limit")
    return _PredicateReader(QueryParser(text)).read(value_limit)


def _name(argument: Word | Predicate) -> str:
    if isinstance(argument, Predicate):
        return argument.name.lower()
    return argument.text.decode(errors="replace").lower()


def _processor(text: str) -> str:
    return check_name(name_of_key(text) if "_" in text and re.fullmatch(r"\w+", text, re.ASCII) else text)


def _resolve_placeholder(query: Query, predicates: list[Predicate]) -> None:
    """Turn a query on one of the authors' placeholders into the bulk operation that it means.

    Only their dialect has sessionKeyIs. Anywhere else a placeholder is an ordinary key, which a user of an
    application might choose.
    """
    meant = PLACEHOLDERS.get((query.operation, query.key or b""))
    if meant and any(each.name.lower() == "sessionkeyis" for each in predicates):
        query.operation, query.metadata = meant
        query.key = None if query.operation == "getlogs" else b""


class _PredicateReader:
    def __init__(self, parser: QueryParser) -> None:
        self.parser = parser
        self.seen: set[str] = set()

    def read(self, value_limit: int) -> Query:
        predicates = self.parser.predicates()
        operations = [each for each in predicates if each.name.lower() == "query"]
        if len(operations) != 1 or operations[0].negated:
            raise self.parser.error("exactly one query(...)", operations[-1].offset if operations else 0)
        query, inner_predicates = self._operation(operations[0])
        others = [each for each in predicates if each is not operations[0]] + inner_predicates
        _resolve_placeholder(query, others)
        self._check_sizes(query, value_limit)
        for predicate in others:
            self._predicate(query, predicate)
        return query

    def _check_sizes(self, query: Query, value_limit: int) -> None:
        key_bytes = len(query.key or b"")
        if key_bytes > limits.KEY_BYTES:
            raise CommandError(f"a key has at most {limits.KEY_BYTES} bytes")
        if len(query.value) > value_limit:
            raise CommandError(f"a value has at most {value_limit} bytes")
        if len(self.parser.text) > 4 * (key_bytes + len(query.value)) + limits.QUERY_BYTES:
            raise CommandError(f"a query has at most {limits.QUERY_BYTES} bytes besides its key and value")

    def _operation(self, predicate: Predicate) -> tuple[Query, list[Predicate]]:
        """Read `query(...)`. Return the query so far, and the predicates that stand inside a putm."""
        call = predicate.arguments[0] if len(predicate.arguments) == 1 else None
        if isinstance(call, Word):
            call = Predicate(call.text.decode(errors="replace"), [], call.offset)
        if call is None or call.name.lower() not in OPERATIONS:
            offset = (call or predicate).offset
            raise self.parser.error("get, put, delete, getm, putm, deletem or getLogs", offset)
        query = Query(call.name.lower())
        inner_predicates = []
        if query.operation == "putm":
            after_prefix = call.arguments[1:]
            inner_predicates = [each for each in after_prefix if isinstance(each, Predicate)]
            further_words = [each for each in after_prefix if isinstance(each, Word)]
            call = call._replace(arguments=[*call.arguments[:1], *further_words])
        self._read_arguments(query, call)
        return query, inner_predicates

    def _read_arguments(self, query: Query, call: Predicate) -> None:
        words = self._words(call)
        signature = OPERATIONS[query.operation]
        if not signature.fewest_arguments <= len(words) <= signature.most_arguments:
            raise self.parser.error(signature.usage, call.offset)
        query.key = words[0] if words else None
        if query.operation == "put":
            query.value = words[1]
        elif len(words) == 2:
            if words[1].lower() not in (b"data", b"metadata"):
                raise self.parser.error('"data" or "metadata"', call.arguments[1].offset)
            query.metadata = words[1].lower() == b"metadata"
        elif query.operation == "getlogs":
            query.key = query.key or None

    def _predicate(self, query: Query, call: Predicate) -> None:
        name = call.name.lower()
        writes = query.operation in ("put", "putm")
        if name in RELATIONS:
            self._add(query, self._comparison(call), call)
        elif name in FILTERS:
            name = FILTERS[name]
            self._add(query, Filter(name, self._value(name, call), None, call.negated), call)
        elif name in SWITCHES and (call.negated or not writes):
            self._add(query, Filter(name, self._value(name, call), None, call.negated), call)
            self.seen.add(name)
        elif name in SESSION_KEY:
            self._require_once("sessionkey", call)
            query.session_key = self._single(call)
        elif name in FIELDS or name in SWITCHES:
            name = FIELDS.get(name, name)
            self._require_once(name, call)
            if not writes:
                expected = f"{call.name}Is: {call.name} sets metadata, in put and putm"
                raise self.parser.error(expected, call.offset)
            self._set(query, name, call)
        else:
            raise self.parser.error("a known predicate, such as sessionKey, objPur or objPurIs", call.offset)

    def _require_once(self, name: str, call: Predicate) -> None:
        """Refuse a predicate that sets something if it is negated, or sets it for the second time."""
        if call.negated:
            raise self.parser.error("a filter after `!`", call.offset)
        if name in self.seen:
            raise self.parser.error(f"{call.name} only once", call.offset)
        self.seen.add(name)

    def _set(self, query: Query, name: str, call: Predicate) -> None:
        if name == OWNER:
            query.owner = self._single(call)
        elif name == EXPIRY:
            query.expiry = self._value(name, call)
        elif name == "origin":
            query.pins = query.pins._replace(origin=self._text(self._single(call), call))
        else:
            query.pins = query.pins._replace(**{name: self._value(name, call)})

    def _add(self, query: Query, wanted: Filter, call: Predicate) -> None:
        if query.operation == "getlogs":
            one_owner = wanted.field == OWNER and len(wanted.value) == 1
            if wanted.negated or not (one_owner or wanted.field in (TIME, "purposes")):
                raise self.parser.error("objOwnIs(owner), objPurIs or a comparison of `time`", call.offset)
        elif wanted.field == TIME:
            raise self.parser.error("objExpIs: `time` filters only getLogs", call.offset)
        query.filters.append(wanted)

    def _comparison(self, call: Predicate) -> Filter:
        relation = call.name.lower()
        if len(call.arguments) == 2:
            left, right = call.arguments
            if _name(left) == TIME and isinstance(right, Predicate) and _name(right) == "objexpis":
                # The authors' le(time, objExpIs(t)) compares the record's time of expiry with t.
                return Filter(EXPIRY, self._value(EXPIRY, right), relation, call.negated)
            for subject, other, how in ((left, right, relation), (right, left, MIRRORED[relation])):
                name = _name(subject)
                compared = name if name in (TIME, *SWITCHES) else FILTERS.get(name)
                if compared is None:
                    continue
                ordered = compared not in (OWNER, "origin", *SWITCHES)
                if not ordered and how != "eq":
                    raise self.parser.error(f"eq: {compared} has no order", call.offset)
                value = self._value(compared, Predicate(call.name, [other], call.offset))
                return Filter(compared, value, how if ordered else None, call.negated)
        raise self.parser.error(f'a field and a value, as in {relation}(objExpIs, "30d")', call.offset)

    def _value(self, name: str, call: Predicate) -> Any:
        if name == OWNER:
            # Never split: an id may hold a comma, and a filter for one owner must not reach another.
            return frozenset(self._words(call))
        if name in SWITCHES:
            word = self._single(call).lower()
            if word not in (b"true", b"false"):
                raise self.parser.error("true or false", call.arguments[0].offset)
            return word == b"true"
        if name in (EXPIRY, TIME):
            text = self._text(self._single(call), call)
            parse = parse_time if name == TIME else parse_time_ahead
            try:
                return parse(f"{text}s" if text.isdigit() and call.name.lower() == "objexp" else text)
            except CommandError as error:
                raise self.parser.error(
                    str(error).removeprefix("expected "), call.arguments[0].offset
                ) from None
        texts = [self._text(word, call) for word in self._words(call)]
        if name == "origin":
            return frozenset(texts)
        items = frozenset(item.strip(" []") for text in texts for item in text.split(",")) - {""}
        try:
            return frozenset(map(_processor if name == "share" else check_purpose, items))
        except CommandError as error:
            raise self.parser.error(str(error).removeprefix("expected "), call.offset) from None

    def _words(self, call: Predicate) -> list[bytes]:
        for argument in call.arguments:
            if isinstance(argument, Predicate):
                raise self.parser.error("a plain argument; quote one that holds brackets", argument.offset)
        return [argument.text for argument in call.arguments if isinstance(argument, Word)]

    def _single(self, call: Predicate) -> bytes:
        words = self._words(call)
        if len(words) != 1 or not words[0]:
            raise self.parser.error(f"one argument for {call.name}", call.offset)
        return words[0]

    def _text(self, word: bytes, call: Predicate) -> str:
        try:
            return word.decode()
        except UnicodeDecodeError:
            raise self.parser.error("UTF-8 text", call.offset) from None
