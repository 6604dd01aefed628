"""Finds the rows of a consent file, in CSV or JSON Lines, and which column has which field."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from gdpruler.errors import CommandError
from gdpruler.http.pages.spreadsheets import without_guard

# The headings that each field is known by, without case, spaces and punctuation. Its own name comes first.
HEADINGS = {
    "owner": (
        *("owner", "ownerid", "id", "user", "userid", "customer", "customerid", "subject", "subjectid"),
        *("email", "emailaddress"),
    ),
    "pseudonym": ("pseudonym",),
    "change": ("change", "action", "choice", "verb", "status"),
    "purpose": ("purpose", "purposes", "item", "items"),
    "time": ("time", "date", "timestamp", "datetime", "at", "when"),
    "reference": ("reference", "ref", "ticket"),
}
_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 50

# A row's line in the file, and either its texts in the order of `HEADINGS` or what is wrong with it.
TableRow = tuple[int, list[str] | str]


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading.casefold())


class ConsentTable:
    """`columns` names the heading of any field whose heading is not a usual one."""

    def __init__(self, content: bytes, columns: Mapping[str, str]) -> None:
        try:
            self._text = content.decode("utf-8-sig")
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise CommandError(f"line {line} is not UTF-8: save the file as CSV UTF-8") from None
        if "\0" in self._text:
            raise CommandError("the file is not text in UTF-8: save it as CSV UTF-8")
        self._columns = dict(columns)
        self._headings = HEADINGS | {field: (_plain(heading),) for field, heading in columns.items()}
        # By field, the heading that was taken for it, and the headings that were not. `rows` fills them.
        self.used: dict[str, str] = {}
        self.ignored: dict[str, None] = {}

    def rows(self) -> Iterator[TableRow]:
        start = self._text.lstrip()[:1]
        if start == "[" and re.match(r"\s*\[\s*[{\]]", self._text):
            raise CommandError("this is one JSON array: write one object on each line, as `jq -c '.[]'` does")
        if not start:
            raise CommandError("the file is empty")
        return self._json_rows() if start == "{" else self._csv_rows()

    def _places(self, headings: Sequence[str]) -> list[int | None]:
        """Return which column has each field."""
        plain = list(map(_plain, headings))
        taken = {_plain(heading) for heading in self._columns.values()}
        places: list[int | None] = []
        for field, known in self._headings.items():
            found = [at for at, each in enumerate(plain) if each == known[0]]
            found = found or [at for at, each in enumerate(plain) if each in known and each not in taken]
            if len(found) > 1:
                both = " and ".join(f"'{headings[at]}'" for at in found)
                raise CommandError(f"{both} could each be the {field}: choose with --column {field}=HEADING")
            places.append(found[0] if found else None)
            if found:
                self.used[field] = headings[found[0]]
        others = [each for at, each in enumerate(headings) if at not in places and each.strip()]
        self.ignored |= dict.fromkeys(others)
        return places

    def _csv_rows(self) -> Iterator[TableRow]:
        delimiter, title_rows = self._find_header()
        rows = _numbered(self._text, delimiter)
        titles = list(islice(rows, title_rows))
        _, header = next(rows)
        places = self._places(header)
        for field, heading in self._columns.items():
            if field not in self.used:
                raise CommandError(f"the file has no column '{heading}'")
        needed = [at for at, field in zip(places, HEADINGS, strict=True) if field in ("owner", "time")]
        for line, cells in titles:
            if all(at is not None and at < len(cells) and cells[at].strip() for at in needed) and len(
                cells
            ) == len(header):
                yield line, "it is above the header, but looks like a row: move it down, or remove it"
        width = len(header)
        for line, cells in rows:
            if cells == header or not "".join(cells).strip():
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > width and "".join(cells[width:]).strip():
                yield line, f"it has more cells than the header: quote a cell that has a '{delimiter}' in it"
                continue
            yield line, ["" if at is None else without_guard(cells[at].strip()) for at in places]

    def _find_header(self) -> tuple[str, int]:
        """Return the delimiter, and how many rows come before the one that names the most fields."""
        best = (0, ",", 0)
        for delimiter in _DELIMITERS:
            reader = csv.reader(
                io.StringIO(self._text[: csv.field_size_limit()], newline=""),
                delimiter=delimiter,
                skipinitialspace=True,
            )
            for number, cells in enumerate(islice(reader, _MOST_TITLE_ROWS)):
                plain = set(map(_plain, cells))
                fields = {field for field, known in self._headings.items() if not plain.isdisjoint(known)}
                if fields & {"owner", "pseudonym"} and len(fields) > best[0]:
                    best = (len(fields), delimiter, number)
        if not best[0]:
            raise CommandError(
                "found no header such as owner,change,purpose,time. If the ids are under another heading, "
                "give it with --column owner=HEADING"
            )
        return best[1:]

    def _json_rows(self) -> Iterator[TableRow]:
        places_by_keys: dict[tuple[str, ...], list[int | None]] = {}
        for line, text in enumerate(io.StringIO(self._text, newline=None), 1):
            if not text.strip():
                continue
            try:
                document = json.loads(text)
                if not isinstance(document, dict):
                    raise CommandError("expected a JSON object")
                keys = tuple(document)
                if keys not in places_by_keys:
                    places_by_keys[keys] = self._places(keys)
                places = zip(HEADINGS, places_by_keys[keys], strict=True)
                yield (
                    line,
                    ["" if at is None else _as_cell(field, document[keys[at]]) for field, at in places],
                )
            except (ValueError, RecursionError):
                yield line, "it is not one whole JSON object"
            except CommandError as error:
                yield line, str(error)


def _numbered(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line on which it begins. An open quote would swallow rows, and is refused."""
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CommandError(f"line {line}: a quote does not end where its cell does ({error})") from None


def _as_cell(field: str, value: Any) -> str:
    if isinstance(value, str):
        return value if field == "owner" else value.strip()
    if value is None:
        return ""
    if type(value) is int:
        return str(value)
    if field == "purpose" and isinstance(value, list) and all(isinstance(each, str) for each in value):
        return ",".join(value)
    raise CommandError(f"the {field} must be a text")
