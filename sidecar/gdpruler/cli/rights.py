"""`export`, `erase`, `search`, `consent`, `alias` and `unalias`: answering a data subject's request."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, cast

import typer

from gdpruler.cli import several
from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.exporting import write_export
from gdpruler.cli.findings import print_consent, print_findings, search_remarks
from gdpruler.cli.output import (
    JsonOption,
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

_WHOLE_STORE = "Copying the whole store"
_OWNER_HELP = "The person's id, as the application spells it."

Owner = Annotated[str, typer.Argument(metavar="OWNER", help=_OWNER_HELP)]
Exact = Annotated[
    bool,
    typer.Option(
        "--exact",
        help="Use the id as given. Without this, the store refuses an unknown id that looks like a "
        "misspelling of a known one.",
    ),
]
SearchFirst = Annotated[
    bool,
    typer.Option(
        "--search",
        help="Search the whole store first, and report mentions of the person in data that is not "
        "attributed to them.",
    ),
]
SearchTerms = Annotated[
    list[str] | None,
    typer.Option(
        "--term",
        metavar="TEXT",
        help="Also search for this text, such as an email address or a name. Repeatable.",
    ),
]
Reference = Annotated[
    str | None,
    typer.Option(
        metavar="TEXT",
        help="A ticket's number, or the form on which consent was given. It is kept in the audit log, "
        "so put no personal data into it.",
    ),
]


@with_store_options
def export(
    owner: Annotated[
        str | None, typer.Argument(metavar="OWNER", help=f"{_OWNER_HELP} Leave it out with --to.")
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="`json`, or `html` for a page to send to the person. Default: what the output file's "
            "suffix says, or else `json`.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="Write to this file, which only you can read. With several stores, name a folder, which "
            "gets a file for each store.",
        ),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Copy the whole store to this Redis or store. It writes plaintext to a plain Redis, and "
            "replaces keys of the same name there. For a target with its own CA, add "
            "`?ssl_ca_certs=FILE` to the URL.",
            rich_help_panel=_WHOLE_STORE,
        ),
    ] = None,
    everything: Annotated[
        bool,
        typer.Option(
            "--everything",
            help="With --to, also copy what this controller may not read, such as restricted and held "
            "data. The CompliantStore must set `allowFullExport`.",
            rich_help_panel=_WHOLE_STORE,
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
    """Export one person's data (Art. 15, 20), or copy the whole store with --to.

    A person's export has their records and items, with the purposes, recipients and retention of each.

    With --to, the command copies everyone's data instead, and replaces keys of the same name in the target. A
    plain Redis gets the data as PLAINTEXT, and enforces no policy on it. Another gdpruler store also gets
    owners, consent and erasures, and must be unused. Sign in as a controller. The exit status is 1 if any
    data stays behind.

    Examples:
        gdpruler export alice --reference DSR-123 -o alice.html
        gdpruler export --to redis://127.0.0.1:7379
    """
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
    yes: Annotated[
        bool,
        typer.Option("--yes", "-y", help="Do not ask for confirmation. The command asks only at a terminal."),
    ] = False,
    block: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="Refuse new data about the person for this long, such as `1d`, or `0` for no block. "
            "Default: the CompliantStore's `erasure.blockFor`.",
        ),
    ] = None,
    exact: Exact = False,
    search: SearchFirst = False,
    terms: SearchTerms = None,
    reference: Reference = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="Also save the receipt in this file. With several stores, name a folder, which gets a "
            "file for each store.",
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    stores: StoreSelection,
) -> None:
    """Erase a person's records and items, and print a signed receipt (Art. 17).

    An erasure cannot be undone. It leaves data that is under a legal hold, records that are kept for other
    people, and data that the manifests do not attribute to the person. The receipt counts the first two in
    `held` and `keptForOthers`, and only a search finds the third. Its `caveats` say what the erasure may have
    missed. A caveat does not change the exit status.

    Examples:
        gdpruler erase alice --search --block 1d --reference DSR-123 -o receipt.json
    """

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
    """Find mentions of a person that an erasure would leave.

    The search looks through the whole store for the person's ids, and for the contact details in their own
    data. It lists keys, shows no value and changes nothing. Finding a mention does not change the exit
    status.

    Examples:
        gdpruler search alice --term alice@example.org
    """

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
            metavar="CHANGE",
            help="`grant`, `withdraw`, `object` or `unobject`, followed by purposes. `share` or `unshare`, "
            "followed by processors. `retain`, followed by a duration. `restrict`, `unrestrict` or "
            "`unblock`, followed by nothing.",
        ),
    ] = None,
    items: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="VALUE", help="The purposes, the processors or the duration that the change is about."
        ),
    ] = None,
    act: Annotated[
        bool,
        typer.Option(
            "--as-owner", help="Make the change in the person's name, as a controller with `actForOwners`."
        ),
    ] = False,
    reference: Reference = None,
    as_json: JsonOption = False,
    *,
    stores: StoreSelection,
) -> None:
    """Show or change a person's consent (Art. 7, 18, 21).

    With no CHANGE, the command shows the consent that is in force. A change applies to stored data at once,
    so `retain` deletes the records that are older than its duration. For everyone's choices as a file, see
    `gdpruler consent import` and `gdpruler consent export`.

    Examples:
        gdpruler consent alice
        gdpruler consent alice object recommendations --reference DSR-123
        gdpruler consent alice retain 30d
    """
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
        list[str] | None,
        typer.Argument(
            metavar="ID", help="The ids to link. With none, the command lists the ids that are linked."
        ),
    ] = None,
    exact: Exact = False,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Link further ids to a person, so that one request covers them all.

    An objection or a withdrawal under any of the linked ids applies to all of them.

    Examples:
        gdpruler alias alice customer-1001
    """
    with connection.connect() as client:
        _print_aliases(client.alias(owner, ids or (), exact=exact), as_json)


@with_connection_options
def unalias(
    owner: Owner,
    ids: Annotated[
        list[str] | None,
        typer.Argument(metavar="ID", help="The ids to unlink. With none, the command unlinks all of them."),
    ] = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Unlink ids from a person.

    Each id keeps the objections and withdrawals that applied to it while it was linked.

    Examples:
        gdpruler unalias alice customer-1001
    """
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
