"""`export`, `erase`, `search`, `consent`, `alias` and `unalias`: answering a data subject's request."""

import json
import sys
from collections.abc import Iterable
from typing import Annotated, cast

import typer

from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.exporting import save_export
from gdpruler.cli.output import (
    FormatOption,
    JsonOption,
    OutputOption,
    chosen_format,
    deliver,
    print_json,
    print_table,
    printable,
    require_writable,
)
from gdpruler.client import Aliases
from gdpruler.client.calls import Verb
from gdpruler.errors import CommandError
from gdpruler.http.pages import words

Owner = Annotated[str, typer.Argument(help="The owner's id.")]
Exact = Annotated[
    bool, typer.Option("--exact", help="Go on with an unknown id that is similar to a known one.")
]
SearchFirst = Annotated[
    bool,
    typer.Option("--search", help="Search the whole store first, and say if mentions of the person remain."),
]
SearchTerms = Annotated[
    list[str] | None,
    typer.Option("--term", help="A further text to search for, such as an address. Repeatable."),
]
# What an empty field of a consent means, where that is not "none".
_INHERITED = ("purposes", "share", "retention")


def _tell(kind: str, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        typer.echo(f"{kind}: {printable(sentence)}", err=True)


@with_connection_options
def export(
    owner: Annotated[str | None, typer.Argument(help="The owner's id.")] = None,
    form: FormatOption = None,
    output: OutputOption = None,
    to: Annotated[
        str | None,
        typer.Option(
            help="Copy the whole store to this redis:// URL instead. It writes plaintext to a Redis, "
            "replaces keys of the same name, and exits 1 if anything stays behind."
        ),
    ] = None,
    everything: Annotated[
        bool,
        typer.Option(
            "--everything",
            help="With --to, also copy restricted, held and all other data that this controller may not "
            "read, if the store sets allowFullExport. It writes plaintext and replaces keys.",
        ),
    ] = False,
    exact: Exact = False,
    search: SearchFirst = False,
    terms: SearchTerms = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Export all of one owner's data, with purposes, recipients and retention (Art. 15, 20)."""
    if to is not None and not (owner or form or output or exact or search or terms):
        # Imported late: it loads the manifests' models, which no other request needs.
        from gdpruler.cli.leaving import export_to

        export_to(connection, to, everything=everything, as_json=as_json)
        return
    if owner is None or to is not None or everything:
        raise CommandError("name an owner, or give only --to redis://… to copy the whole store")
    is_page = chosen_format(form, as_json, output) == "html"
    require_writable(output)
    with connection.connect() as client:
        parts = client.export_parts(owner, exact=exact, search=search, terms=terms or ())
        remarks = save_export(parts, output, is_page=is_page)
    for kind, remark in remarks:
        _tell(kind, [remark])


@with_connection_options
def erase(
    owner: Owner,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first at a terminal.")] = False,
    block: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", help="Refuse new data this long, or 0. By default as the store says."
        ),
    ] = None,
    exact: Exact = False,
    search: SearchFirst = False,
    terms: SearchTerms = None,
    output: OutputOption = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Erase all of one owner's records and items, and get a signed receipt (Art. 17)."""
    require_writable(output)
    with connection.connect() as client:
        if sys.stdin.isatty() and not yes:
            typer.confirm(f"Erase all data of {printable(owner)}? It cannot be undone", abort=True, err=True)
        receipt = client.erase(owner, block=block, exact=exact, search=search, terms=terms or ())
    # Printed first, so that a full disk does not lose the only copy.
    if not as_json:
        typer.echo(f"erased {words.erased(receipt)}; the receipt:", err=True)
    print_json(receipt)
    _tell("note", words.receipt_notes(receipt))
    if output:
        deliver(json.dumps(receipt, indent=2), output)


@with_connection_options
def search(
    owner: Owner, terms: SearchTerms = None, as_json: JsonOption = False, *, connection: ConnectionOptions
) -> None:
    """Look through the whole store for mentions of a person that an erasure would leave."""
    with connection.connect() as client:
        result = client.search(owner, terms or ())
    if as_json:
        print_json(result)
    elif result["findings"]:
        rows = [
            (each["policy"], each["db"], each["key"], each["term"], each["otherPerson"])
            for each in result["findings"]
        ]
        print_table(rows, ("POLICY", "DB", "KEY", "TERM", "ANOTHER PERSON'S"))
    _tell("note", [words.search_summary(result), *words.search_notes(result)])
    if len(result["findings"]) < result["found"]:
        counts = [f"{row['found']:,} under {row['policy'] or 'no policy'}" for row in result["byPolicy"]]
        _tell("note", [f"only some keys are listed. In all there are {', '.join(counts)}"])


@with_connection_options
def consent(
    owner: Owner,
    change: Annotated[
        str | None,
        typer.Argument(
            help="grant, withdraw, object, unobject, share, unshare, retain, restrict, unrestrict or unblock."
        ),
    ] = None,
    items: Annotated[list[str] | None, typer.Argument(help="Purposes, processors or a duration.")] = None,
    act: Annotated[bool, typer.Option("--as-owner", help="Act for the owner. Needs actForOwners.")] = False,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Show or change an owner's consent (Art. 7, 18, 21)."""
    verb = None if change is None else cast(Verb, change.upper())  # the enforcer checks it
    names = [name for item in items or () for name in item.split(",") if name]
    with connection.connect() as client:
        caller = client.acting_for(owner) if act else client
        in_force = caller.consent(owner, verb, names)
    if as_json:
        print_json(in_force)
    else:
        print_table(
            (name, "as the DataPolicy says" if value is None and name in _INHERITED else value)
            for name, value in in_force.items()
            if name != "warnings"
        )
    _tell("warning", in_force.get("warnings", ()))


@with_connection_options
def alias(
    owner: Owner,
    ids: Annotated[
        list[str] | None, typer.Argument(help="The ids to link. With none, the linked ids are listed.")
    ] = None,
    exact: Exact = False,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Say that further ids are the same person, so that one request covers them all."""
    with connection.connect() as client:
        _print_aliases(client.alias(owner, ids or (), exact=exact), as_json)


@with_connection_options
def unalias(
    owner: Owner,
    ids: Annotated[
        list[str] | None, typer.Argument(help="The ids to unlink. With none, all are unlinked.")
    ] = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Unlink ids from a person. Each keeps the objections and withdrawals that they shared."""
    with connection.connect() as client:
        _print_aliases(client.unalias(owner, ids or None), as_json)


def _print_aliases(linked: Aliases, as_json: bool) -> None:
    if as_json:
        print_json(linked)
    else:
        aliases = [("alias", each) for each in linked["aliases"] or ["-"]]
        print_table([("owner", linked["owner"]), *aliases])


def register(app: typer.Typer) -> None:
    for command in (export, erase, search, consent, alias, unalias):
        app.command()(command)
