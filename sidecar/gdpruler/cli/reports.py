"""`report`: the record of processing (Art. 30) and the breach report (Art. 33)."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.output import (
    SINCE,
    UNTIL,
    JsonOption,
    OutputOption,
    chosen_format,
    deliver,
    printable,
    require_writable,
    table,
)
from gdpruler.errors import CommandError
from gdpruler.http.pages import render_document, words
from gdpruler.http.pages.spreadsheets import csv_text, report_rows
from gdpruler.text import counted, ids_in_file

_BREACH = "For a breach report"
_ACTIVITY = (
    "keys",
    "purposes",
    "consentRequired",
    "legalBasis",
    "origin",
    "recipients",
    "writers",
    "retention",
)
_EXPOSURE = ("owner", "records", "reads", "policies", "first", "last")


def _processing(report: dict[str, Any]) -> Iterator[str]:
    yield f"Record of processing activities (Art. 30) of store {report['store']}, at {report['time']}"
    yield f"{counted(report['records'], 'record')} of {counted(report['owners'], 'owner')}\n"
    entities = [
        (e["name"], role, e["purposes"]) for role in ("controller", "processor") for e in report[f"{role}s"]
    ]
    yield from table(
        entities
        + [(name, role, None) for role in ("regulator", "officer") for name in report.get(f"{role}s", ())],
        ("name", "role", "purposes"),
    )
    yield from table((name, contact) for name, contact in report.get("contacts", {}).items() if contact)
    for activity in report["activities"]:
        yield f"\nDataPolicy {activity['name']}"
        names = (*_ACTIVITY, "alwaysEncrypted", "alwaysMonitored", "mode", "rules", "records")
        rows = [(name, activity[name]) for name in names]
        rows.insert(1, ("owner", words.whose(activity)))
        if activity.get("items"):
            rows.insert(2, ("items", words.item_rule(activity["items"])))
        rows += [(name, activity[name]) for name in ("dataSubjects", "dataCategories") if activity.get(name)]
        rows += [("transfer", words.transfer(each)) for each in activity.get("transfers", ())]
        if activity.get("maxAge"):
            rows.append(("maxAge", activity["maxAge"]))
        if activity.get("hold"):
            rows.append(("hold", activity["hold"]))
        yield from table((f"  {name}", value) for name, value in rows)
    yield "\nSecurity"
    yield from table((f"  {name}", value) for name, value in report["security"].items())


def _breach(report: dict[str, Any]) -> Iterator[str]:
    span = f"from {report['since'] or 'the start of the log'} to {report['until'] or report['time']}"
    yield f"Breach report (Art. 33) of store {report['store']}, {span}"
    yield (
        f"{report['entity']} read {counted(report['records'], 'record')} of "
        f"{counted(len(report['owners']), 'owner')}, and was denied {counted(report['denied'], 'time')}"
    )
    if totals := report.get("totals"):  # an enforcer of an earlier release reports only reads
        changes = words.acts(totals | {"reads": 0})
        yield from (f"it also {change}" for change in changes)
    yield from (f"note: {printable(caveat)}" for caveat in report["caveats"])
    if report["owners"]:
        yield ""
        yield from table(([row[name] for name in _EXPOSURE] for row in report["owners"]), _EXPOSURE)
    others = [(row, words.acts(row | {"reads": 0})) for row in report.get("affected", ())]
    if any(acts for _, acts in others):
        yield ""
        yield from table(
            ([row["owner"], row["first"], row["last"], acts] for row, acts in others if acts),
            ("owner", "first", "last", "besides reading"),
        )


@with_connection_options
def report(
    kind: Annotated[
        str | None,
        typer.Argument(
            metavar="KIND",
            help="`processing` or `breach`. Default: `breach` with --entity, or else `processing`.",
        ),
    ] = None,
    entity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The entity whose requests to report on. A breach report needs it.",
            rich_help_panel=_BREACH,
        ),
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=SINCE, rich_help_panel=_BREACH)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help=UNTIL, rich_help_panel=_BREACH)] = None,
    ids: Annotated[
        typer.FileBinaryRead | None,
        typer.Option(
            metavar="FILE",
            help="A text or CSV file of your users' ids. Without it, a person whose data is gone may "
            "appear only as a pseudonym.",
            rich_help_panel=_BREACH,
        ),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="`json`, `html` or `csv`. Default: what the output file's suffix says, or else plain text.",
        ),
    ] = None,
    output: OutputOption = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Print the record of processing (Art. 30), or a breach report (Art. 33).

    The record of processing lists what the store holds, for which purposes and for whom. A breach report
    lists the people whose data one entity has read or changed, according to the audit log.

    Examples:
        gdpruler report processing -o processing.html
        gdpruler report breach --entity recommender --since 72h -o breach.csv
    """
    wanted = "breach" if entity else "processing"
    if kind not in (None, wanted) or (not entity and (since or until or ids)):
        raise CommandError(
            "write `report processing`, or `report breach --entity NAME [--since T] [--until T]`"
        )
    chosen = chosen_format(form, as_json, output, "csv")
    require_writable(output)
    known = ids_in_file(ids.read()) if ids else []
    with connection.connect() as client:
        document = (
            client.breach_report(entity, since, until, ids=known) if entity else client.processing_report()
        )
    if chosen == "html":
        text = render_document(wanted, document)
    elif chosen == "csv":
        text = csv_text(report_rows(wanted, document)).removesuffix("\n")
    elif chosen == "json":
        text = json.dumps(document, indent=2)
    else:
        text = "\n".join(_breach(document) if entity else _processing(document))
    deliver(text, output)


def register(app: typer.Typer) -> None:
    app.command()(report)
