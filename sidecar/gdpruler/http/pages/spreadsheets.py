"""Log entries and reports as CSV, in which users' text stays text."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gdpruler.http.pages import words
from gdpruler.text import escape_unprintable

# The fields of `client.results.LogEntryResult`. Importing that would load redis-py into every enforcer.
LOG_COLUMNS = [
    "position", "time", "entity", "role", "actingFor", "operation", "key", "db", "owner", "purposes",
    "allowed", "wouldDeny", "reason", "read", "policy", "digest", "details", "person",
]  # fmt: skip
# A spreadsheet runs a cell that starts like a formula, also in full-width signs. It also rewrites some
# numbers, and 007 is another person than 7.
_NOT_KEPT_AS_TEXT = re.compile(r"\s*[-=+@＝＋－＠]|(0\d+|\d{16,}|\d+[eE]\d+)$")

_FURTHER_BREACH_COLUMNS = ("aliases", "dataCategories", "keys", "moreKeys")

Rows = list[Sequence[object]]


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if value is None:
        return ""
    return escape_unprintable(json.dumps(value) if isinstance(value, bool | dict) else str(value))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    # Every cell is quoted, or a spreadsheet that splits at semicolons would find formulas inside one.
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(
        [f"'{cell}" if _NOT_KEPT_AS_TEXT.match(cell) else cell for cell in map(_text, row)] for row in rows
    )
    return text.getvalue()


def without_guard(cell: str) -> str:
    """Return a cell without the apostrophe that `csv_text` puts before some."""
    return cell[1:] if cell.startswith("'") and _NOT_KEPT_AS_TEXT.match(cell[1:]) else cell


def in_columns(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> Rows:
    return [[row.get(name) for name in columns] for row in rows]


def note_rows(notes: Iterable[str]) -> Rows:
    """Return rows in the log's columns that are no entries, but say what the file lacks."""
    return in_columns([{"operation": "note", "details": note} for note in notes], LOG_COLUMNS)


def _activity(report: Mapping[str, Any], activity: Mapping[str, Any]) -> dict[str, object]:
    contacts = report.get("contacts", {})
    hold = activity.get("hold")
    addresses = {each["name"]: each.get("contact") for each in report["processors"]}
    recipients = dict.fromkeys([*activity["recipients"], *activity["writers"]])
    return {
        "Activity": activity["name"],
        "Controller": contacts.get("controller"),
        "Representative": contacts.get("representative"),
        "Data protection officer": contacts.get("dataProtectionOfficer"),
        "Purposes": activity["purposes"],
        "Only with consent": activity["consentRequired"],
        "Legal basis": activity["legalBasis"] and words.legal_basis(activity["legalBasis"]),
        "Categories of people": activity.get("dataSubjects"),
        "Categories of data": activity.get("dataCategories"),
        "Source": activity["origin"],
        "Recipients": [f"{name} ({addresses[name]})" if addresses.get(name) else name for name in recipients],
        "Transfers to third countries": "; ".join(map(words.transfer, activity.get("transfers", ()))),
        "Erased after": "; ".join(words.time_limits(activity)),
        "Kept after an erasure": hold and hold["reason"],
        "Enforced": activity["mode"] == "Enforce",
        "Security measures": "; ".join(words.safeguards(report["security"], activity)),
        "Keys": activity["keys"],
        "Records": activity["records"],
        "Not stated": words.not_stated(report, activity),
    }


def report_rows(kind: str, report: Mapping[str, Any]) -> Rows:
    """Return a report's rows, with their header. `kind` is processing or breach."""
    return _processing_rows(report) if kind == "processing" else _breach_rows(report)


def _processing_rows(report: Mapping[str, Any]) -> Rows:
    rows = [_activity(report, activity) for activity in report["activities"]]
    header = list(rows[0]) if rows else ["Activity"]
    return [header, *(list(row.values()) for row in rows)]


def _breach_rows(report: Mapping[str, Any]) -> Rows:
    # The command line uses this module too, and most of its commands should not load the monitor.
    from gdpruler.monitor.monitor import FIGURES

    affected = (
        {"recordsRead": row.get("records"), **row} for row in report.get("affected", report["owners"])
    )
    # A list of people must not look complete where the report says that it may not be.
    caveats = ({"caveat": caveat} for caveat in report["caveats"])
    since = report["since"] or "the start of the log"
    scope = {"entity": report["entity"], "since": since, "until": report["until"] or report["time"]}
    # A report that found nobody still says what it looked at.
    rows = [*caveats, *affected] or [{"caveat": "the log shows no access to anyone's data in this window"}]
    columns = ("owner", "policies", "first", "last", *FIGURES, "caveat", *_FURTHER_BREACH_COLUMNS, *scope)
    return [columns, *in_columns([row | scope for row in rows], columns)]
