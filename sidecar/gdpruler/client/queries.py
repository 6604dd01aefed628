"""Builds queries from typed parts. Every argument is quoted, so none can add a predicate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from gdpruler.errors import CommandError

Data = str | bytes
# One name, or several.
Names = str | Sequence[str]
# Text is a duration such as "90d", an RFC 3339 time, or "0" for none.
When = str | datetime | timedelta


def as_bytes(data: Data) -> bytes:
    return data.encode(errors="surrogateescape") if isinstance(data, str) else data


def as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def as_time(when: When) -> str:
    if isinstance(when, timedelta):
        # Zero would mean "never", the opposite of what a caller who computed it wants.
        return f"{max(1, when // timedelta(milliseconds=1))}ms"
    if isinstance(when, datetime):
        if when.utcoffset() is None:
            raise CommandError("a datetime needs a time zone")
        return when.isoformat(timespec="microseconds")
    return when


def quote(data: Data) -> bytes:
    return b'"%s"' % as_bytes(data).replace(b"\\", b"\\\\").replace(b'"', b'\\"')


def call(name: str, *arguments: Data) -> bytes:
    return b"%s(%s)" % (name.encode(), b",".join(map(quote, arguments)))


def comparison(relation: str, field: str, when: When) -> bytes:
    return b"%s(%s,%s)" % (relation.encode(), field.encode(), quote(as_time(when)))


@dataclass(frozen=True, kw_only=True)
class _Fields:
    owner: Data | None = None
    purposes: Names | None = None
    objections: Names | None = None
    share: Names | None = None
    origin: str | None = None
    monitor: bool | None = None
    encryption: bool | None = None

    def _predicates(self, suffix: str) -> Iterator[bytes]:
        for name, single in (("objOwn", self.owner), ("objOrig", self.origin)):
            if single is not None:
                yield call(name + suffix, single)
        for name, names in (("objPur", self.purposes), ("objObj", self.objections), ("objShare", self.share)):
            if names is not None:
                yield call(name + suffix, *as_list(names))
        for name, switch in (("monitor", self.monitor), ("encryption", self.encryption)):
            if switch is not None:
                # In `putm` a bare `monitor(true)` sets the flag, so a filter compares instead.
                word = str(switch).lower()
                yield call("eq", name, word) if suffix else call(name, word)


@dataclass(frozen=True, kw_only=True)
class MetadataPins(_Fields):
    """Metadata to pin on a record. None leaves a field alone, and an empty list allows nothing."""

    expires: When | None = None

    def __iter__(self) -> Iterator[bytes]:
        yield from self._predicates("")
        if self.expires is not None:
            yield call("objExp", as_time(self.expires))


@dataclass(frozen=True, kw_only=True)
class Where(_Fields):
    """Which records a bulk operation covers. All given fields must match."""

    expires_before: When | None = None
    expires_after: When | None = None

    def __iter__(self) -> Iterator[bytes]:
        yield from self._predicates("Is")
        for relation, when in (("lt", self.expires_before), ("gt", self.expires_after)):
            if when is not None:
                yield comparison(relation, "objExpIs", when)


Pins = MetadataPins  # the public name
