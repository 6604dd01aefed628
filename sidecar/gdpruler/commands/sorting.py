"""SORT. The keys that BY and GET patterns name are read as separate commands, each decided by the monitor."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from itertools import product, starmap

from gdpruler.commands.arguments import integer, syntax_error
from gdpruler.commands.generic import store_result
from gdpruler.commands.spec import READ, WRITE, Access
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.keyspace import Keyspace, wrong_type
from gdpruler.datatypes.lists import List, list_of
from gdpruler.datatypes.numbers import parse_double
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.sets import Set, in_redis_order
from gdpruler.datatypes.sorted_sets import SortedSet
from gdpruler.errors import CommandError


@dataclass
class _SortOptions:
    descending: bool = False
    alphabetic: bool = False
    unsorted: bool = False
    offset: int = 0
    count: int = -1
    by: bytes | None = None
    gets: list[bytes] = field(default_factory=list)
    store: bytes | None = None


def _options(arguments: list[bytes]) -> _SortOptions:
    options = _SortOptions()
    at = 2
    while at < len(arguments):
        word = arguments[at].lower()
        values = arguments[at + 1 : at + 3]
        if word in (b"asc", b"desc"):
            options.descending = word == b"desc"
        elif word == b"alpha":
            options.alphabetic = True
        elif word == b"limit" and len(values) == 2:
            options.offset = integer(values[0])
            options.count = integer(values[1])
        elif word == b"store" and values and arguments[0].lower() == b"sort":
            options.store = values[0]
        elif word == b"by" and values:
            options.by = values[0]
            options.unsorted |= b"*" not in values[0]
        elif word == b"get" and values:
            options.gets.append(values[0])
        else:
            raise syntax_error()
        at += {b"limit": 3, b"store": 2, b"by": 2, b"get": 2}.get(word, 1)
    # The monitor checks where data moves before a command runs, when these keys are not yet known.
    if options.store is not None and any(b"*" in pattern for pattern in [options.by or b"", *options.gets]):
        raise CommandError("gdpruler does not support STORE together with a BY or GET pattern")
    return options


def accesses(arguments: list[bytes]) -> list[Access]:
    store = _options(arguments).store
    source: Access = (arguments[1], READ, None)
    return [source] if store is None else [source, (store, WRITE, None)]


def _fetch(keyspace: Keyspace, pattern: bytes, element: bytes) -> bytes | None:
    """Return the string or the hash field that a BY or GET pattern names for an element."""
    if pattern == b"#":
        return element
    head, star, tail = pattern.partition(b"*")
    if not star:
        return None
    suffix, _, name = tail.partition(b"->")
    request = [b"HGET", head + element + suffix, name] if name else [b"GET", head + element + tail]
    try:
        value = keyspace.call(request, read_only=True)
    except CommandError as error:
        if error.code != "WRONGTYPE":
            raise
        return None
    return value if isinstance(value, bytes) else None


def _elements(keyspace: Keyspace, key: bytes) -> tuple[list[bytes], bool]:
    """Return the elements, and whether they have an order of their own."""
    record = keyspace.get(key)
    if record is None or record.kind == Kind.LIST:
        return keyspace.collection(key, List).contents(), True
    if record.kind == Kind.SET:
        return in_redis_order(keyspace.collection(key, Set).members()), False
    if record.kind == Kind.ZSET:
        return [member for member, _ in keyspace.collection(key, SortedSet).contents()], True
    raise wrong_type()


def _weight(keyspace: Keyspace, options: _SortOptions, element: bytes) -> tuple[float, bytes]:
    value = element if options.by is None else _fetch(keyspace, options.by, element)
    if options.alphabetic:
        return (0.0, b"") if value is None else (1.0, value)
    text, _, _ = (value or b"").partition(b"\0")
    score = parse_double(text.lstrip(), saturate=True) if text else 0.0
    if score is None:
        raise CommandError("One or more scores can't be converted into double")
    return score, element


def sort(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    options = _options(arguments)
    elements, has_order = _elements(keyspace, arguments[1])
    if not options.unsorted:
        weights = gathered(map(partial(_weight, keyspace, options), elements))
        weight_of = dict(zip(elements, weights, strict=True))
        elements.sort(key=weight_of.__getitem__, reverse=options.descending)
    elif not has_order and options.store is not None:
        elements.sort(reverse=options.descending)
    elif has_order and options.descending:
        elements.reverse()
    elements = elements[max(options.offset, 0) :]
    if options.count >= 0:
        elements = elements[: options.count]
    wanted = product(elements, options.gets or [b"#"])
    values = gathered(starmap(lambda element, pattern: _fetch(keyspace, pattern, element), wanted))
    if options.store is None:
        return values
    result = list_of([value or b"" for value in values])
    return store_result(keyspace, options.store, result, "sortstore")
