"""`check`, `convert` and `token`: working on manifests, with no enforcer."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
import yaml

from gdpruler.cli.output import JsonOption, OutputOption, deliver, print_json, printable
from gdpruler.errors import CommandError
from gdpruler.policy.rules import check_rule
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.conversion import Conversion
from gdpruler.resources.credentials import hash_token, new_token
from gdpruler.resources.fields import NAME_PATTERN
from gdpruler.resources.loading import ManifestError, load_all
from gdpruler.text import counted

FILES = typer.Option("--file", "-f", help="A manifest file or folder, or - for standard input. Repeatable.")
StoreOption = Annotated[str | None, typer.Option(help="The store, if the manifests hold several.")]


@contextmanager
def reporting_faults(as_json: bool) -> Iterator[None]:
    """Faults start their lines with file:line, which editors and CI annotations look for."""
    try:
        yield
    except ManifestError as error:
        if as_json:
            print_json({"valid": False, "faults": [asdict(fault) for fault in error.faults]})
        else:
            for fault in error.faults:
                typer.echo(printable(str(fault)), err=True)
        raise typer.Exit(1) from None


def _counts(bundle: Bundle) -> dict[str, int]:
    kinds = ["policies", "owners", "processors", "controllers", "regulators", "erasures"]
    if bundle.officers:
        kinds.append("officers")
    return {kind: len(getattr(bundle, kind)) for kind in kinds}


def check(files: Annotated[list[Path], FILES], as_json: JsonOption = False) -> None:
    """Validate manifests, and print the file, line and cause of every fault."""
    with reporting_faults(as_json):
        loaded = load_all(files, check_rule=check_rule)
    notices = loaded[0].notices
    bundles = [each.bundle for each in loaded]
    warnings = sorted(warning for each in loaded for warning in each.warnings)
    if as_json:
        stores = [{"name": b.store.metadata.name, "digest": b.digest, **_counts(b)} for b in bundles]
        print_json(
            {"valid": True, "stores": stores, "notices": notices, "warnings": list(map(asdict, warnings))}
        )
        return
    for notice in notices:
        typer.echo(f"note: {printable(notice)}", err=True)
    for warning in warnings:
        typer.echo(printable(f"{warning.file}:{warning.line}: warning: {warning.cause}"), err=True)
    for bundle in bundles:
        summary = ", ".join(
            counted(count, "policy" if kind == "policies" else kind[:-1], kind)
            for kind, count in _counts(bundle).items()
            if count or kind == "policies"
        )
        typer.echo(f"ok: store {bundle.store.metadata.name}: {summary} (digest {bundle.digest[:12]})")


def convert(
    files: Annotated[list[Path] | None, typer.Argument(help="Default policies in the paper's JSON.")] = None,
    more: Annotated[list[Path] | None, typer.Option("--file", "-f", help="The same, as an option.")] = None,
    store: Annotated[str, typer.Option(help="The name of the store.")] = "shop",
    output: OutputOption = None,
) -> None:
    """Turn the paper's JSON default policies into manifests."""
    paths = [*(files or ()), *(more or ())]
    if not paths:
        raise CommandError("name a file to convert, or - for standard input")
    if not re.fullmatch(NAME_PATTERN, store):
        raise CommandError("--store takes lower-case letters, digits, - and .")
    conversion = Conversion(store)
    for path in paths:
        conversion.read(path)
    with reporting_faults(as_json=False):
        manifests = conversion.manifests()
    for notice in conversion.notices:
        typer.echo(f"note: {printable(notice)}", err=True)
    text = yaml.safe_dump_all(manifests, sort_keys=False, default_flow_style=None, allow_unicode=True)
    deliver(text.rstrip(), output)


def token(
    stdin: Annotated[bool, typer.Option("--stdin", help="Hash a token from standard input instead.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Make a token for a client, and the tokenSha256 for its manifest."""
    if stdin:
        given = sys.stdin.buffer.read().strip()
        if not given:
            raise CommandError("standard input held no token")
        fields = {"tokenSha256": hash_token(given)}
    else:
        secret = new_token()
        fields = {"token": secret, "tokenSha256": hash_token(secret)}
    if as_json:
        print_json(fields)
    else:
        typer.echo("\n".join(f"{name}: {value}" for name, value in fields.items()))


def register(app: typer.Typer) -> None:
    for command in (check, convert, token):
        app.command()(command)
