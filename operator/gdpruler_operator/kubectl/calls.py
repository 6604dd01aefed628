"""Running kubectl, and failing as a plugin does."""

import subprocess
from typing import Annotated

import typer

ContextOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The kubeconfig context to use. Default: the current one.")
]


def kubectl(*arguments: str, stdin: str | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(["kubectl", *arguments], input=stdin, capture_output=True, text=True)
    except FileNotFoundError:
        raise failure("kubectl is not on the PATH") from None


def failure(message: str) -> typer.Exit:
    typer.echo(f"kubectl gdpruler: {message}", err=True)
    return typer.Exit(1)
