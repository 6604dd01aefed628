"""`gdpruler doctor`: whether an enforcer could attest on this machine."""

import asyncio
import os
from dataclasses import asdict
from typing import Annotated

import typer
import yaml

from gdpruler.attestation.diagnosis import diagnose
from gdpruler.attestation.evidence import TEES
from gdpruler.attestation.sources import CertificateSources
from gdpruler.cli.attest import PinImage
from gdpruler.cli.output import JsonOption, print_json, printable
from gdpruler.errors import CommandError


def register(app: typer.Typer) -> None:
    app.command()(doctor)


def doctor(
    tee: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="The kind of hardware: `sev-snp`, `azure-snp`, `tdx` or `simulated`. Default: the kind "
            "that is detected.",
        ),
    ] = None,
    platform: Annotated[
        str | None,
        typer.Option(
            metavar="PLATFORM", help="The platform to name in the printed block: `gke`, `aks` or `eks`."
        ),
    ] = None,
    pin_image: PinImage = False,
    as_json: JsonOption = False,
) -> None:
    """Check whether an enforcer could attest on this machine.

    The command gets evidence from the machine's confidential hardware, and verifies it. It then prints the
    `confidential` block for a CompliantStore. If a step fails, it prints the cause and exits with status 1.
    To check a node of a cluster, use `kubectl gdpruler doctor`.

    Examples:
        gdpruler doctor --platform gke
    """
    if tee not in (None, *TEES) or platform not in (None, "gke", "aks", "eks"):
        raise CommandError(f"--tee is one of {', '.join(TEES)}, and --platform one of gke, aks, eks")
    sources = CertificateSources.from_environment(os.environ)
    found = asyncio.run(diagnose(tee, os.environ, sources, pin_image=pin_image))
    if found.confidential and platform:
        found.confidential = {"platform": platform, **found.confidential}
    if as_json:
        print_json(asdict(found))
    else:
        # As comments, so that the whole output can be pasted.
        for step, outcome in found.passed.items():
            typer.echo(f"# ok: {step}: {printable(outcome)}")
        if found.failed:
            typer.echo(f"# FAILED: {found.failed}: {printable(found.cause)}\n# {found.advice}")
        else:
            typer.echo(yaml.safe_dump({"confidential": found.confidential}, sort_keys=False), nl=False)
    if found.failed:
        raise typer.Exit(1)
