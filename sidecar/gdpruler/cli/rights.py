"""`export`, `erase`, `search`, `consent`, `alias` and `unalias`: answering a data subject's request."""

import json
import sys
from collections.abc import Iterator
from typing import Annotated, cast

import typer

from gdpruler.cli import several
from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.exporting import write_export
from gdpruler.cli.findings import print_consent, print_findings, search_remarks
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
    tell,
)
from gdpruler.cli.stores import StoreSelection, with_store_options
from gdpruler.client import Aliases, Client, Consent, Receipt, SearchResult
from gdpruler.client.calls import Verb
from gdpruler.errors import CommandError
from gdpruler.export_parts import Part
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
Reference = Annotated[
    str | None,
    typer.Option(help="A ticket's number, or the form on which consent was given. It is logged."),
]


@with_store_options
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
    reference: Reference = None,
    as_json: JsonOption = False,
    *,
    stores: StoreSelection,
) -> None:
    """Export all of one owner's data, with purposes, recipients and retention (Art. 15, 20)."""
    if to is not None and stores.several:
        raise CommandError("--to copies one store: give one --url")
    connection = stores.connection
    if to is not None and not (owner or form or output or exact or search or terms or reference):
        # Imported late: it loads the manifests' models, which no other request needs.
        from gdpruler.cli.leaving import export_to

        export_to(connection, to, everything=everything, as_json=as_json)
        return
    if owner is None or to is not None or everything:
        raise CommandError("name an owner, or give only --to redis://… to copy the whole store")

    def request(client: Client) -> Iterator[Part]:
        return client.export_parts(owner, exact=exact, search=search, terms=terms or (), reference=reference)

    is_page = chosen_format(form, as_json, output) == "html"
    if stores.several:
        several.export_from_each(stores, request, output, is_page=is_page, as_json=as_json)
        return
    require_writable(output)
    with stores.connect() as client:
        summary = write_export(request(client), output, is_page=is_page)
    if output:
        typer.echo(f"wrote {summary.amount} to {output}", err=True)
    for kind, remark in summary.remarks():
        tell(kind, [remark])


@with_store_options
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
    reference: Reference = None,
    output: OutputOption = None,
    as_json: JsonOption = False,
    *,
    stores: StoreSelection,
) -> None:
    """Erase all of one owner's records and items, and get a signed receipt (Art. 17)."""

    def request(client: Client, reference: str | None) -> Receipt:
        return client.erase(
            owner, block=block, exact=exact, search=search, terms=terms or (), reference=reference
        )

    def confirm(where: str = "") -> None:
        if sys.stdin.isatty() and not yes:
            question = f"Erase all data of {printable(owner)}{where}? It cannot be undone"
            typer.confirm(question, abort=True, err=True)

    if stores.several:
        several.prepare_folder(output)
        confirm(f" in {printable([store.name for store in stores.several])}")
        several.erase_in_each(stores, request, reference, output, as_json)
        return
    require_writable(output)
    with stores.connect() as client:
        confirm()
        receipt = request(client, reference)
    # Printed first, so that a full disk does not lose the only copy.
    if not as_json:
        typer.echo(f"erased {words.erased(receipt)}; the receipt:", err=True)
    print_json(receipt)
    tell("note", words.receipt_notes(receipt))
    if output:
        deliver(json.dumps(receipt, indent=2), output)


@with_store_options
def search(
    owner: Owner, terms: SearchTerms = None, as_json: JsonOption = False, *, stores: StoreSelection
) -> None:
    """Look through the whole store for mentions of a person that an erasure would leave."""

    def request(client: Client) -> SearchResult:
        return client.search(owner, terms or ())

    if stores.several:
        several.search_each(stores, request, as_json)
        return
    with stores.connect() as client:
        result = request(client)
    if as_json:
        print_json(result)
    elif result["findings"]:
        print_findings(result)
    tell("note", search_remarks(result))


@with_store_options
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
    reference: Reference = None,
    as_json: JsonOption = False,
    *,
    stores: StoreSelection,
) -> None:
    """Show or change an owner's consent (Art. 7, 18, 21)."""
    verb = None if change is None else cast(Verb, change.upper())  # the enforcer checks it
    names = [name for item in items or () for name in item.split(",") if name]

    def request(client: Client) -> Consent:
        caller = client.acting_for(owner) if act else client
        return caller.consent(owner, verb, names, reference=reference)

    if stores.several:
        several.consent_in_each(stores, request, as_json)
        return
    with stores.connect() as client:
        in_force = request(client)
    if as_json:
        print_json(in_force)
    else:
        print_consent(in_force)
    tell("warning", in_force.get("warnings", ()))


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
