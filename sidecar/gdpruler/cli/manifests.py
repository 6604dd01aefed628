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

FILES = typer.Option(
    "--file",
    "-f",
    metavar="PATH",
    help="A manifest file, a folder of them, or `-` for standard input. Repeatable.",
)
StoreOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The store to use, if the manifests have several.")
]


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
    """Validate manifests, without a running store.

    The command prints the file, the line and the cause of each fault. The exit status is 1 if there is a
    fault. A warning does not change it.

    Examples:
        gdpruler check -f policies/shop
    """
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
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE", help="A JSON file of default policies, or `-` for standard input."),
    ] = None,
    more: Annotated[
        list[Path] | None,
        typer.Option("--file", "-f", metavar="FILE", help="A further file to convert. Repeatable."),
    ] = None,
    store: Annotated[
        str, typer.Option(metavar="NAME", help="The store's name in the new manifests.")
    ] = "shop",
    output: OutputOption = None,
) -> None:
    """Turn policies in the GDPRuler paper's JSON format into manifests.

    Examples:
        gdpruler convert default-policy.json --store shop -o manifests.yaml
    """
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
    stdin: Annotated[
        bool,
        typer.Option("--stdin", help="Make no new token, but print the hash of the token on standard input."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Make a token for a client, and its hash for a manifest.

    Give the token to the client, and put the hash into the entity's `credential.tokenSha256`.

    Examples:
        gdpruler token
    """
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
