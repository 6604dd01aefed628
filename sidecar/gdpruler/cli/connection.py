"""How a command reaches a running enforcer: its options, and its connection."""

import functools
import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class ConnectionOptions:
    """The options of every command that talks to an enforcer. Each field is one option."""

    url: Url = None
    ca_file: CaFile = None
    cert_file: CertFile = None
    key_file: KeyFile = None

    def connect(self, url: str | None = None) -> Client:
        """Return a client. With `url`, it uses the same certificate files for that URL instead."""
        return Client(url or self.url, ca_file=self.ca_file, cert_file=self.cert_file, key_file=self.key_file)


def with_connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the connection options, which it gets in its keyword-only parameter `connection`.

    Typer makes one option of each parameter, and has no groups of options. So this shows it a signature in
    which the fields of ConnectionOptions stand in the place of `connection`.
    """
    options = inspect.signature(ConnectionOptions).parameters
    shown: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name == "connection":
            shown += [option.replace(kind=parameter.kind) for option in options.values()]
        else:
            shown.append(parameter)

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in options}
        command(connection=ConnectionOptions(**given), **arguments)

    vars(run)["__signature__"] = inspect.Signature(shown)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run


def ask(client: Client, *arguments: str) -> dict[str, Any]:
    """Send a command that the client has no method for, and return its JSON reply."""
    with translating_errors():
        # fsencode gives back the bytes of an argument that was not UTF-8.
        reply = client.redis.execute_command(*map(os.fsencode, arguments))  # type: ignore[no-untyped-call]
    return dict(json.loads(reply))
