"""Shows what one store says of a person: a search's findings, and the consent in force."""

import typer

from gdpruler.cli.output import print_table, table
from gdpruler.client import Consent, SearchResult
from gdpruler.http.pages import words

# What an empty field of a consent means, where that is not "none".
_INHERITED = ("purposes", "share", "retention")


def print_findings(result: SearchResult) -> None:
    rows = [
        (each["policy"], each["db"], each["key"], each["term"], each["otherPerson"])
        for each in result["findings"]
    ]
    print_table(rows, ("POLICY", "DB", "KEY", "TERM", "ANOTHER PERSON'S"))


def search_remarks(result: SearchResult) -> list[str]:
    remarks = [words.search_summary(result), *words.search_notes(result)]
    if len(result["findings"]) < result["found"]:
        counts = [f"{row['found']:,} under {row['policy'] or 'no policy'}" for row in result["byPolicy"]]
        remarks.append(f"only some keys are listed. In all there are {', '.join(counts)}")
    return remarks


def print_consent(in_force: Consent, indent: str = "") -> None:
    rows = [
        (name, "as the DataPolicy says" if value is None and name in _INHERITED else value)
        for name, value in in_force.items()
        if name != "warnings"
    ]
    for line in table(rows):
        typer.echo(indent + line)
