"""`notices`: what a processor is told of the people whose data it has read."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path
from typing import Annotated

import aiohttp
import typer

from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.output import JsonOption, print_json, print_table, printable
from gdpruler.client import AsyncClient
from gdpruler.errors import CommandError
from gdpruler.text import counted
from gdpruler.webhooks.relaying import WAIT_SECONDS, NoticeRelay
from gdpruler.webhooks.sending import Webhook, parse_secrets, parse_url, trusting

SECRET_VARIABLE = "GDPRULER_WEBHOOK_SECRET"
_WEBHOOK = "Relaying to a webhook"
_COLUMNS = ("id", "time", "kind", "owner", "purposes", "held", "reference")


@with_connection_options
def notices(
    done: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Confirm that the processor has acted on this notice. Repeatable."),
    ] = None,
    webhook: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Post each notice to this URL, and confirm it when the answer has a 2xx status. The "
            "command then runs until it is stopped.",
            rich_help_panel=_WEBHOOK,
        ),
    ] = None,
    secret_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help=f"A file with the secret that signs each post. Default: the secret in {SECRET_VARIABLE}.",
            rich_help_panel=_WEBHOOK,
        ),
    ] = None,
    webhook_ca_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The certificate of the webhook's CA, if that is a private one.",
            rich_help_panel=_WEBHOOK,
        ),
    ] = None,
    allow_http: Annotated[
        bool,
        typer.Option(
            "--allow-http",
            help="Allow a webhook without TLS. Notices have people's ids in them.",
            rich_help_panel=_WEBHOOK,
        ),
    ] = False,
    once: Annotated[
        bool,
        typer.Option(
            "--once",
            help="Post the open notices, and then end. The exit status is 1 unless the webhook took them "
            "all.",
            rich_help_panel=_WEBHOOK,
        ),
    ] = False,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """List, confirm or relay a processor's notices (Art. 19).

    A notice tells a processor that a person whose data it has read was erased, or has limited the use of
    their data. Sign in as the processor. With no option, the command lists the open notices.

    Examples:
        gdpruler notices
        gdpruler notices --done 5f0c1e6a9b2d4c7e8a3f1b90
        gdpruler notices --webhook https://recommender.example/gdpr
    """
    if webhook is None:
        if secret_file or webhook_ca_file or allow_http or once:
            raise CommandError("--secret-file, --webhook-ca-file, --allow-http and --once go with --webhook")
        _by_hand(connection, done, as_json)
        return
    if done or as_json:
        raise CommandError("--done and --json do not go with --webhook")
    url = parse_url(webhook, allow_http=allow_http)
    target = Webhook(url, parse_secrets(_secret(secret_file)), trusting(webhook_ca_file))
    if not asyncio.run(_relay(connection, target, once)):
        raise typer.Exit(1)


def _by_hand(connection: ConnectionOptions, done: list[str] | None, as_json: bool) -> None:
    with connection.connect() as client:
        if done:
            count = client.confirm_notices(done)
            typer.echo(f"confirmed {counted(count, 'notice')}")
            if count < len(set(done)):
                raise CommandError("the other ids are of no open notice of this processor")
            return
        reply = client.notices()
    if as_json:
        print_json(reply)
    elif reply["notices"]:
        rows = [[dict(each)[name] for name in _COLUMNS] for each in reply["notices"]]
        print_table(rows, [name.upper() for name in _COLUMNS])
    else:
        typer.echo("no notice is open")
    if reply["more"]:
        typer.echo("note: these are the oldest. Confirm them to see the rest", err=True)


def _secret(file: Path | None) -> str:
    if file is None:
        if SECRET_VARIABLE not in os.environ:
            raise CommandError(f"a webhook needs a secret: set {SECRET_VARIABLE}, or give --secret-file")
        return os.environ[SECRET_VARIABLE]
    try:
        return file.read_text("utf-8-sig", errors="replace")
    except OSError as error:
        raise CommandError(f"cannot read {file}: {error.strerror}") from None


async def _relay(connection: ConnectionOptions, webhook: Webhook, once: bool) -> bool:
    """Relay until a signal comes, or with `once` until nothing more is taken. Return if all went well."""
    store = AsyncClient(
        connection.url,
        ca_file=connection.ca_file,
        cert_file=connection.cert_file,
        key_file=connection.key_file,
        timeout=3 * WAIT_SECONDS,
    )
    async with store, aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as http:
        relay = NoticeRelay(store, http, webhook, lambda line: typer.echo(printable(line), err=True))
        if once:
            return await relay.run_once()
        running = asyncio.create_task(relay.run_forever())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, running.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await running
        return True


def register(app: typer.Typer) -> None:
    app.command()(notices)
