"""How a command reaches a running enforcer: its options, and its connection."""

import functools
import inspect
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import typer

from gdpruler.client import Client
from gdpruler.client.connection import PORT, URL_VARIABLE, settings, translating_errors
from gdpruler.errors import CommandError

PANEL = "Connection"
URL_HELP = (
    "The store, and who signs in to it: redis://NAME:TOKEN@HOST:PORT, or rediss://... for TLS. "
    f"Default: the variable {URL_VARIABLE}, which keeps the token out of the list of processes."
)
# A list, since Typer would keep only the last of several. Its variable is not left to Typer, which would
# split that at spaces.
Urls = Annotated[
    list[str] | None,
    typer.Option(metavar="URL", help=URL_HELP, rich_help_panel=PANEL),
]
CaFile = Annotated[
    Path | None,
    typer.Option(
        "--ca-file",
        "--cacert",
        envvar="GDPRULER_CA_FILE",
        metavar="FILE",
        help="The certificate of the store's CA, in PEM. It needs a rediss:// URL.",
        rich_help_panel=PANEL,
    ),
]
CertFile = Annotated[
    Path | None,
    typer.Option(
        envvar="GDPRULER_CERT_FILE",
        metavar="FILE",
        help="A client certificate to sign in with, in PEM. It needs a rediss:// URL.",
        rich_help_panel=PANEL,
    ),
]
KeyFile = Annotated[
    Path | None,
    typer.Option(
        envvar="GDPRULER_KEY_FILE",
        metavar="FILE",
        help="The client certificate's private key.",
        rich_help_panel=PANEL,
    ),
]


def only_url(urls: Sequence[str] | None) -> str | None:
    """Return the one `--url` that was given, if any. A second is refused, and not dropped."""
    if urls and len(urls) > 1:
        message = "this command takes one. Only erase, export, search and consent take several"
        raise typer.BadParameter(message, param_hint="--url")
    return urls[0] if urls else None


@dataclass(frozen=True)
class ConnectionOptions:
    """The options of every command that talks to an enforcer. Each field is one option."""

    url: str | None = field(default=None, repr=False)
    ca_file: CaFile = None
    cert_file: CertFile = None
    key_file: KeyFile = None

    def connect(self, url: str | None = None, *, timeout: float | None = None) -> Client:
        """Return a client. With `url`, it uses the same certificate files for that URL instead."""
        return Client(
            url or self.url,
            ca_file=self.ca_file,
            cert_file=self.cert_file,
            key_file=self.key_file,
            timeout=timeout,
        )

    def at(self, url: str | None) -> "ConnectionOptions":
        return replace(self, url=url)

    def with_only(self, urls: Sequence[str] | None) -> "ConnectionOptions":
        """Return the options for the one `--url` that was given, or else for the variable's."""
        return self.at(only_url(urls) or os.environ.get(URL_VARIABLE) or None)

    def check(self) -> None:
        """Raise unless these options name a store by themselves, in a way that `address` may show."""
        # The client would take the variable's store for an empty URL.
        if not (self.url or "").strip():
            raise CommandError("the URL is empty")
        url, _ = settings(self.url, self.ca_file, self.cert_file, self.key_file, None)
        parts = urlsplit(url)
        # After an unescaped / ? or #, the start of a token passes for the port.
        if not parts.hostname or "@" in parts.path + parts.query + parts.fragment:
            raise CommandError(
                "the URL must be redis://name:token@host:port; percent-encode / ? # in a token"
            )

    @property
    def address(self) -> str:
        """The host and port of a URL that has passed `check`."""
        parts = urlsplit((self.url or "").strip())
        return f"{parts.hostname}:{parts.port or PORT}"


def with_options(command: Callable[..., None], name: str, make: Callable[..., object]) -> Callable[..., None]:
    """Give a command a group of options, for which it gets one value in its keyword-only parameter `name`.

    `make` returns that value. Its first parameter is a ConnectionOptions with the certificate files, and the
    others are options. Typer makes one option of each parameter, and has no groups of options. So this shows
    it a signature in which all those options stand in the place of `name`.
    """
    _, *own = inspect.signature(make).parameters.values()
    _, *files = inspect.signature(ConnectionOptions).parameters.values()
    shown: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name == name:
            shown += [option.replace(kind=parameter.kind) for option in (*own, *files)]
        else:
            shown.append(parameter)

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        connection = ConnectionOptions(**{option.name: arguments.pop(option.name) for option in files})
        arguments[name] = make(connection, **{option.name: arguments.pop(option.name) for option in own})
        command(**arguments)

    vars(run)["__signature__"] = inspect.Signature(shown)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run


def _one_store(connection: ConnectionOptions, url: Urls = None) -> ConnectionOptions:
    return connection.with_only(url)


def with_connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for one store, which it gets in its parameter `connection`."""
    return with_options(command, "connection", _one_store)


def ask_for_pong(client: Client) -> None:
    with translating_errors():
        client.redis.ping()


def ask(client: Client, *arguments: str) -> dict[str, Any]:
    """Send a command that the client has no method for, and return its JSON reply."""
    with translating_errors():
        # fsencode gives back the bytes of an argument that was not UTF-8.
        reply = client.redis.execute_command(*map(os.fsencode, arguments))  # type: ignore[no-untyped-call]
    return dict(json.loads(reply))
