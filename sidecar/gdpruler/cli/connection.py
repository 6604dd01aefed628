"""How a command reaches a running enforcer: its options, and its connection."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from gdpruler.client import Client
from gdpruler.client.connection import URL_VARIABLE, translating_errors

_PANEL = "Connection"
Url = Annotated[
    str | None,
    typer.Option(
        envvar=URL_VARIABLE, help="redis://name:token@host:port, or rediss://", rich_help_panel=_PANEL
    ),
]
CaFile = Annotated[
    Path | None,
    typer.Option(
        "--ca-file", "--cacert", envvar="GDPRULER_CA_FILE", help="The store's CA.", rich_help_panel=_PANEL
    ),
]
CertFile = Annotated[
    Path | None,
    typer.Option(envvar="GDPRULER_CERT_FILE", help="A client certificate.", rich_help_panel=_PANEL),
]
KeyFile = Annotated[
    Path | None, typer.Option(envvar="GDPRULER_KEY_FILE", help="Its private key.", rich_help_panel=_PANEL)
]


def connect(url: str | None, ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> Client:
    return Client(url, ca_file=ca_file, cert_file=cert_file, key_file=key_file)


def ask(client: Client, *arguments: str) -> dict[str, Any]:
    """For commands with a JSON reply that the client has no method for."""
    with translating_errors():
        # fsencode gives back the bytes of an argument that was not UTF-8.
        reply = client.redis.execute_command(*map(os.fsencode, arguments))  # type: ignore[no-untyped-call]
    return dict(json.loads(reply))
