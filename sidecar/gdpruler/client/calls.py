"""Each operation as a command and a way to read its reply, shared by both clients."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, Literal, TypeVar

from gdpruler.client.queries import (
    Data,
    Names,
    Pins,
    When,
    Where,
    as_bytes,
    as_list,
    as_time,
    call,
    comparison,
)
from gdpruler.client.results import (
    Aliases,
    Consent,
    Explanation,
    Export,
    LogEntry,
    Metadata,
    OpenNotices,
    Receipt,
    SearchResult,
)
from gdpruler.errors import CommandError

T = TypeVar("T")
Ids = Data | Iterable[Data]
Verb = Literal[
    "GRANT",
    "WITHDRAW",
    "OBJECT",
    "UNOBJECT",
    "SHARE",
    "UNSHARE",
    "RETAIN",
    "RESTRICT",
    "UNRESTRICT",
    "UNBLOCK",
]


@dataclass(frozen=True)
class ClientCall(Generic[T]):
    arguments: tuple[Data, ...]
    read: Callable[[Any], T]


def _as_is(reply: Any) -> Any:
    return reply


def _nothing(_: object) -> None:
    return None


def _document(reply: bytes | None) -> Any:
    return None if reply is None else json.loads(reply)


def _query(operation: bytes, predicates: Iterable[bytes], read: Callable[[Any], T]) -> ClientCall[T]:
    return ClientCall(("GDPR.QUERY", b"&".join([b"query(%s)" % operation, *predicates])), read)


def raw(text: Data) -> ClientCall[Any]:
    return ClientCall(("GDPR.QUERY", as_bytes(text)), _as_is)


def document(*arguments: Data) -> ClientCall[Any]:
    return ClientCall(tuple(map(as_bytes, arguments)), _document)


def get(key: Data, purposes: Names | None) -> ClientCall[bytes | None]:
    return _query(call("get", key), Where(purposes=purposes), _as_is)


def put(key: Data, value: Data, pins: Pins | None) -> ClientCall[None]:
    return _query(call("put", key, value), pins or (), _nothing)


def delete(key: Data) -> ClientCall[int]:
    return _query(call("delete", key), (), int)


def get_many(prefix: Data, where: Where | None) -> ClientCall[dict[bytes, bytes]]:
    return _query(call("getm", prefix, "data"), where or (), dict)


def metadata_many(prefix: Data, where: Where | None) -> ClientCall[dict[bytes, Metadata]]:
    def read(reply: dict[bytes, bytes]) -> dict[bytes, Metadata]:
        return {key: json.loads(metadata) for key, metadata in reply.items()}

    return _query(call("getm", prefix, "metadata"), where or (), read)


def pin_many(prefix: Data, pins: Pins, where: Where | None) -> ClientCall[int]:
    return _query(call("putm", prefix), [*pins, *(where or ())], int)


def delete_many(prefix: Data, where: Where | None) -> ClientCall[int]:
    return _query(call("deletem", prefix), where or (), int)


def logs(
    key: Data | None, owner: Data | None, since: When | None, until: When | None
) -> ClientCall[list[LogEntry]]:
    window = [
        comparison(how, "time", when) for how, when in (("ge", since), ("le", until)) if when is not None
    ]
    operation = call("getLogs") if key is None else call("getLogs", key)
    return _query(operation, [*Where(owner=owner), *window], lambda reply: list(map(json.loads, reply)))


def metadata(key: Data) -> ClientCall[Metadata | None]:
    return document("GDPR.META", key)


def explain(
    key: Data, entity: Data, purposes: Names, item: Data | None, value: Data | None
) -> ClientCall[Explanation]:
    if item is None and value is not None:
        raise CommandError("value goes with item, which names the hash's field")
    named: list[Data] = []
    if item is not None:
        named += ["ITEM", item]
    if value is not None:
        named.append(value)
    return document("GDPR.EXPLAIN", key, entity, *as_list(purposes), *named)


def _terms(terms: Ids) -> list[Data]:
    return [word for term in _each(terms) for word in ("TERM", term)]


def _referring_to(reference: str | None) -> list[Data]:
    return [] if reference is None else ["REFERENCE", reference]


def _options(exact: bool, search: bool, terms: Ids, reference: str | None) -> list[Data]:
    """Return the last words of an export or an erasure. Terms ask for a search by themselves."""
    given = _terms(terms)
    searching = ["SEARCH", *given] if search or given else []
    return [*searching, *(["EXACT"] if exact else []), *_referring_to(reference)]


def search(owner: Data, terms: Ids) -> ClientCall[SearchResult]:
    return document("GDPR.SEARCH", owner, *_terms(terms))


def export(owner: Data, exact: bool, search: bool, terms: Ids, reference: str | None) -> ClientCall[Export]:
    return document("GDPR.EXPORT", owner, *_options(exact, search, terms, reference))


def first_export_part(
    owner: Data, exact: bool, search: bool, terms: Ids, reference: str | None
) -> ClientCall[dict[str, Any]]:
    return document("GDPR.EXPORT", owner, "PAGED", *_options(exact, search, terms, reference))


def next_export_part(owner: Data, cursor: str) -> ClientCall[dict[str, Any]]:
    return document("GDPR.EXPORT", owner, "AFTER", cursor)


def erase(
    owner: Data, block: timedelta | str | None, exact: bool, search: bool, terms: Ids, reference: str | None
) -> ClientCall[Receipt]:
    blocking = [] if block is None else ["BLOCK", as_time(block)]
    return document("GDPR.ERASE", owner, *blocking, *_options(exact, search, terms, reference))


def _each(ids: Ids) -> list[Data]:
    return [ids] if isinstance(ids, str | bytes) else list(ids)


def alias(owner: Data, ids: Ids, exact: bool) -> ClientCall[Aliases]:
    named = _each(ids)
    return document("GDPR.ALIAS", owner, *named, *(["EXACT"] if exact and named else []))


def unalias(owner: Data, ids: Ids | None) -> ClientCall[Aliases]:
    named = [] if ids is None else _each(ids)
    if ids is not None and not named:
        raise CommandError("name at least one id, or leave ids out to part them all")
    return document("GDPR.UNALIAS", owner, *named)


def notices(wait: float) -> ClientCall[OpenNotices]:
    return document("GDPR.NOTICES", *(["BLOCK", str(math.ceil(wait * 1000))] if wait else []))


def confirm_notices(ids: Ids) -> ClientCall[int]:
    return ClientCall(("GDPR.NOTICES", "DONE", *_each(ids)), lambda reply: json.loads(reply)["confirmed"])


def processing() -> ClientCall[dict[str, Any]]:
    return document("GDPR.REPORT", "PROCESSING")


def consent(owner: Data, verb: Verb | None, items: Names, reference: str | None) -> ClientCall[Consent]:
    return document(
        "GDPR.CONSENT", owner, *_referring_to(reference), *([verb] if verb else []), *as_list(items)
    )


def breach(entity: str, since: When | None, until: When | None, ids: Ids) -> ClientCall[dict[str, Any]]:
    window = [
        (word, as_time(when)) for word, when in (("SINCE", since), ("UNTIL", until)) if when is not None
    ]
    known = _each(ids)
    options = [part for pair in window for part in pair]
    return document("GDPR.REPORT", "BREACH", entity, *options, *(["IDS", *known] if known else []))
