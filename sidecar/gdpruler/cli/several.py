"""`export`, `erase`, `search` and `consent` over several stores."""

import json
import secrets
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import typer

from gdpruler.cli.exporting import NOTHING_FOUND, export_as_document, write_export
from gdpruler.cli.findings import print_consent, print_findings, search_remarks
from gdpruler.cli.output import deliver, print_json, printable, require_writable, tell
from gdpruler.cli.stores import StoreSelection, file_stem, require_all, summary_of
from gdpruler.client import Client, Consent, Receipt, SearchResult
from gdpruler.errors import CommandError
from gdpruler.export_parts import Part
from gdpruler.http.pages import words
from gdpruler.text import counted

_NOWHERE = "no store that answered has anything under this id: check its spelling"


def new_reference() -> str:
    """Return a reference for an erasure that was given none, so that it can be repeated."""
    return f"erase-{time.strftime('%Y%m%d', time.gmtime())}-{secrets.token_hex(4)}"


def prepare_folder(folder: Path | None) -> None:
    """Make the folder for each store's file. Call it before any store is asked."""
    if folder is None:
        return
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in (".json", ".html", ".htm")):
        raise CommandError("with several stores, --output names a folder, which gets a file for each")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise CommandError(f"cannot make {folder}: {error.strerror}") from None
    require_writable(folder / "store")


def _file_for(folder: Path, store: str, ending: str) -> Path:
    return folder / (file_stem(store) + ending)


def erase_in_each(
    stores: StoreSelection,
    erase: Callable[[Client, str], Receipt],
    given_reference: str | None,
    folder: Path | None,
    as_json: bool,
) -> None:
    reference = new_reference() if given_reference is None else given_reference
    advice = "Run the same command again"
    if given_reference is None:
        advice += f", and add: --reference {reference}"
        # Said first, since the command may be interrupted.
        tell("note", [f"to repeat this erasure and get the same receipts, add: --reference {reference}"])

    def show(store: str, receipt: Receipt) -> None:
        typer.echo(printable(f"{store}: erased {words.erased(receipt)}; receipt {receipt['id']}"), err=True)
        caveats = [caveat for caveat in receipt.get("caveats", ()) if caveat != NOTHING_FOUND]
        tell(f"{store}: note", words.receipt_notes({**receipt, "caveats": caveats}))

    answers = stores.ask_each(lambda _, client: erase(client, reference), show)
    # Printed first, so that a full disk does not lose the only copy.
    print_json({"reference": reference, **summary_of(answers, "receipt")})
    receipts = {each.store: each.answer for each in answers if each.answer is not None}
    if receipts and all(NOTHING_FOUND in receipt.get("caveats", ()) for receipt in receipts.values()):
        tell("note", [_NOWHERE])
    if folder:
        for store, receipt in receipts.items():
            # With its id in the name, a later erasure's receipt does not replace this one.
            deliver(json.dumps(receipt, indent=2), _file_for(folder, store, f"-{receipt['id']}.json"))
    require_all(answers, advice)
    if not as_json:
        typer.echo(f"done in {counted(len(answers), 'store')}", err=True)


def export_from_each(
    stores: StoreSelection,
    export: Callable[[Client], Iterable[Part]],
    folder: Path | None,
    *,
    is_page: bool,
    as_json: bool,
) -> None:
    """Write a file for each store into the folder. With no folder, print all exports as one document."""
    if is_page and folder is None:
        raise CommandError("pages from several stores need --output, with a folder")
    prepare_folder(folder)
    ending = ".html" if is_page else ".json"
    summaries = {}

    def request(store: str, client: Client) -> Any:
        if folder is None:
            document, summaries[store] = export_as_document(export(client))
            return document
        file = _file_for(folder, store, ending)
        summaries[store] = write_export(export(client), file, is_page=is_page)
        return str(file)

    def show(store: str, answer: Any) -> None:
        summary = summaries[store]
        place = f" to {answer}" if folder else ""
        typer.echo(printable(f"{store}: exported {summary.amount}{place}"), err=True)
        for kind, remark in summary.remarks(leaving_out=NOTHING_FOUND):
            tell(f"{store}: {kind}", [remark])

    answers = stores.ask_each(request, show)
    if folder is None or as_json:
        print_json(summary_of(answers, "file" if folder else "export"))
    if summaries and all(summary.found_nothing for summary in summaries.values()):
        tell("note", [_NOWHERE])
    for each in answers:
        if folder and each.error and (file := _file_for(folder, each.store, ending)).exists():
            tell("warning", [f"{file} is from an earlier run, and may be about someone else"])
    require_all(answers)


def search_each(stores: StoreSelection, search: Callable[[Client], SearchResult], as_json: bool) -> None:
    def show(store: str, result: SearchResult) -> None:
        if result["findings"] and not as_json:
            typer.echo(f"{printable(store)}:")
            print_findings(result)
        tell(f"{store}: note", search_remarks(result))

    answers = stores.ask_each(lambda _, client: search(client), show)
    if as_json:
        print_json(summary_of(answers, "search"))
    require_all(answers)


def consent_in_each(stores: StoreSelection, consent: Callable[[Client], Consent], as_json: bool) -> None:
    def show(store: str, in_force: Consent) -> None:
        if not as_json:
            typer.echo(f"{printable(store)}:")
            print_consent(in_force, indent="  ")
        tell(f"{store}: warning", in_force.get("warnings", ()))

    answers = stores.ask_each(lambda _, client: consent(client), show)
    if as_json:
        print_json(summary_of(answers, "consent"))
    require_all(answers)
