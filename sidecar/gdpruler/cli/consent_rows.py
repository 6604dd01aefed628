"""Turns the rows of a consent file into choices, and keeps each person's last answer to each question."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from gdpruler.cli.consent_tables import HEADINGS, ConsentTable
from gdpruler.errors import CommandError
from gdpruler.policy.choices import OPPOSITES, Choice
from gdpruler.policy.consent import NARROWING_VERBS
from gdpruler.policy.names import check_reference
from gdpruler.policy.times import EPOCH, MICROSECOND
from gdpruler.policy.typed_dates import AmbiguousDate, DateHabits, span_of

# By its letters in lower case. Yes and no are left out: under the heading "opt-out" they mean the opposite.
_VERBS = {verb.lower(): verb for verb in (*OPPOSITES, "RETAIN")} | {
    **dict.fromkeys(("granted", "optin", "optedin", "subscribed"), "GRANT"),
    **dict.fromkeys(("withdrawn", "withdrawal", "optout", "optedout", "unsubscribed", "revoked"), "WITHDRAW"),
    **dict.fromkeys(("objected", "objection"), "OBJECT"),
    **dict.fromkeys(("restricted", "restriction"), "RESTRICT"),
}
_WITHOUT_ITEM = ("RESTRICT", "UNRESTRICT")
# What a spreadsheet makes of a long number. The digits that it has dropped are lost.
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[-+](0\d|1[0-2]):[0-5]\d)", re.ASCII)
_MICROSECONDS_BY_UNIX_DIGITS = {10: 1_000_000, 13: 1000}
_SHORTEST_DAY_US = 23 * 3600 * 1_000_000
_SHOWN_CHARACTERS = 60


class FileChoice(NamedTuple):
    """The fields before `line` are those of a row of GDPR.CHOICES."""

    owner: str
    pseudonym: str
    verb: str
    item: str
    at: int
    until: int
    reference: str
    line: int

    @property
    def rank(self) -> tuple[int, bool]:
        """Orders the answers to one question. A refusal wins unless it is surely the older."""
        is_refusal = self.verb in NARROWING_VERBS
        return self.until if is_refusal else self.at, is_refusal


class ConsentFile:
    """Reads a whole table. `defaults` has, by field, the text for rows that have none."""

    def __init__(self, table: ConsentTable, defaults: Mapping[str, str], habits: DateHabits) -> None:
        self.faults: list[tuple[int, str]] = []
        self.superseded = 0  # the choices that the file itself repeats or outdates
        self._habits = habits
        self._latest: dict[tuple[str, str, tuple[str, str]], FileChoice] = {}
        self._span = lru_cache(maxsize=4096)(self._read_span)
        fallbacks = [defaults.get(field, "") for field in HEADINGS]
        for line, cells in table.rows():
            if isinstance(cells, str):
                self.faults.append((line, cells))
                continue
            if defaults:
                cells = [cell or fallback for cell, fallback in zip(cells, fallbacks, strict=True)]
            try:
                self._add_row(line, cells)
            except CommandError as error:
                self.faults.append((line, str(error)))

    @property
    def choices(self) -> list[FileChoice]:
        """The refusals come first, so that an import which is cut short has allowed nothing too much."""
        return sorted(self._latest.values(), key=lambda choice: choice.verb not in NARROWING_VERBS)

    def _add_row(self, line: int, cells: list[str]) -> None:
        owner, pseudonym, change, purposes, time, reference = cells
        _check_owner(owner, pseudonym)
        answers = _answers(change, purposes)
        at, until = self._span(time)
        reference = reference and check_reference(reference)
        pseudonym = pseudonym.removeprefix("#").lower()
        for verb, item, question in answers:
            choice = FileChoice(owner, pseudonym, verb, item, at, until, reference, line)
            rival = self._latest.setdefault((owner, pseudonym, question), choice)
            if rival is not choice:
                self.superseded += 1
                self._latest[owner, pseudonym, question] = max(rival, choice, key=lambda each: each.rank)

    def _read_span(self, text: str) -> tuple[int, int]:
        """Return the first and the last instant that a time may mean. They differ only for a whole day."""
        if not text:
            raise CommandError("it has no time. --time gives one to the rows that lack it")
        if text.isascii() and text.isdigit() and len(text) in _MICROSECONDS_BY_UNIX_DIGITS:
            at = int(text) * _MICROSECONDS_BY_UNIX_DIGITS[len(text)]
            return at, at
        try:
            if _RFC_3339.fullmatch(text):  # what programs write, and ten times as quick to read
                at = (datetime.fromisoformat(text) - EPOCH) // MICROSECOND
                return at, at
            span = span_of(text, None, self._habits)
        except ValueError:
            raise CommandError(f"the calendar has no {text}") from None
        except AmbiguousDate as error:
            raise CommandError(f"{error}, or give --dates day-first or --dates month-first") from None
        if span is None:
            raise CommandError(
                f"{_quoted(text)} is no time: write one such as 2026-12-22, 22 Dec 2026 or 2026-12-22 14:30, "
                "with all four digits of the year"
            )
        at = (span.start - EPOCH) // MICROSECOND
        end = (span.end - EPOCH) // MICROSECOND
        return at, end - 1 if end - at >= _SHORTEST_DAY_US else at


def _check_owner(owner: str, pseudonym: str) -> None:
    if not (owner or pseudonym):
        raise CommandError("it has no owner")
    if _ROUNDED_NUMBER.fullmatch(owner):
        raise CommandError(f"a spreadsheet has rounded the id to {owner}: format the column as text")
    if not owner.isprintable() and re.search("[\r\n\ud800-\udfff]", owner):
        raise CommandError("the owner has a line break or half a character in it")


@lru_cache(maxsize=4096)
def _answers(change: str, purposes: str) -> list[tuple[str, str, tuple[str, str]]]:
    """Return the verb, the item and the question of each choice in a row."""
    if not change:
        raise CommandError("it has no change. --change gives one to the rows that lack it")
    verb = _VERBS.get(re.sub(r"[-_\s]", "", change.lower()))
    if verb is None:
        known = ", ".join(sorted(each.lower() for each in set(_VERBS.values())))
        raise CommandError(f"{_quoted(change)} is no change: write one of {known}")
    items = [item for each in re.split("[,;|]", purposes) if (item := each.strip())]
    if verb in _WITHOUT_ITEM and items:
        raise CommandError(f"{verb.lower()} covers every purpose, so its row names none")
    if verb not in _WITHOUT_ITEM and not items:
        raise CommandError("it has no purpose. --purpose gives one to the rows that lack it")
    return [(verb, item, Choice(verb, item, 0).question) for item in items or [""]]


def _quoted(text: str) -> str:
    return f"'{text[:_SHOWN_CHARACTERS]}'"
