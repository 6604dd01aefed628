"""`gdpruler backup` and `gdpruler restore`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from gdpruler.cli import locations
from gdpruler.cli.connection import ConnectionOptions, ask, with_connection_options
from gdpruler.cli.output import JsonOption, print_json, print_table, printable
from gdpruler.errors import CommandError
from gdpruler.text import counted


def register(app: typer.Typer) -> None:
    app.command()(backup)
    app.command()(restore)


@with_connection_options
def backup(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="The backup's name. Default: a name made from the time."),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the backups, and make none.")] = False,
    verify: Annotated[
        bool,
        typer.Option(
            "--verify",
            help="Read every backup, or the named one, as a restore would. The exit status is 1 if a "
            "backup cannot be restored, or if there is none.",
        ),
    ] = False,
    forget: Annotated[
        str | None,
        typer.Option(
            metavar="PLACE",
            help="Stop copying the ledger to a place whose backups you have deleted. --list shows the "
            "places.",
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Back up a running store, or list or verify its backups.

    The backup goes to the place that the CompliantStore names in `backup.to`. It opens only with the store's
    keys, which are not in it. Sign in as a controller.

    Examples:
        gdpruler backup before-upgrade
        gdpruler backup --verify
    """
    if sum(map(bool, (name or verify, listing, forget))) > 1:
        raise CommandError("give at most one of a name, --list and --forget; --verify takes only a name")
    if verify:
        _verify(connection, name, as_json)
        return
    if listing:
        words = ["LIST"]
    elif forget:
        words = ["FORGET", forget]
    else:
        words = ["CREATE", name] if name else ["CREATE"]
    with connection.connect() as client:
        reply = ask(client, "GDPR.BACKUP", *words)
    if as_json:
        print_json(reply)
    elif listing or forget:
        _show(reply.get("backups", []))
        typer.echo(f"The ledger is copied to: {printable(reply['ledgerCopiedTo'])}")
    else:
        _show([reply])
        typer.echo("It opens only with the store's keys, which are not in it. Keep those elsewhere.")


def _verify(connection: ConnectionOptions, name: str | None, as_json: bool) -> None:
    """Show what the store finds. It exits with 1 unless all is whole and there is something to restore."""
    with connection.connect() as client:
        reply = ask(client, "GDPR.BACKUP", "VERIFY", *([name] if name else []))
    backups = reply["backups"]
    if as_json:
        print_json(reply)
    else:
        rows = [[each["name"], each["location"], each["obstacle"] or "yes"] for each in backups]
        if rows:
            print_table(rows, ["NAME", "LOCATION", "RESTORABLE"])
        for fault in reply["faults"]:
            typer.echo(f"fault: {printable(fault)}")
    if reply["faults"]:
        raise CommandError("the backups are damaged. A new backup heals the copy of the ledger")
    if not backups:
        raise CommandError("there is no backup to verify")
    if any(each["obstacle"] for each in backups):
        raise CommandError("not every backup can be restored")


def _show(backups: list[dict[str, Any]]) -> None:
    columns = ("name", "time", "records", "bytes", "generations", "location")
    if backups:
        print_table(([each[name] for name in columns] for each in backups), [c.upper() for c in columns])


def restore(
    source: Annotated[
        str, typer.Option("--from", metavar="PLACE", help=f"Where the backups are. {locations.HELP}")
    ],
    data: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The new store's data folder. Copy the old store's `keys/` into it first."
        ),
    ],
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The backup to restore. Default: the newest.")
    ] = None,
    backend: Annotated[
        str,
        typer.Option(
            envvar="GDPRULER_BACKEND",
            metavar="ENGINE",
            help="The empty engine to fill: `rocksdb`, or the URL of a Redis.",
        ),
    ] = "rocksdb",
    shard: Annotated[
        str,
        typer.Option(
            metavar="N/TOTAL",
            help="For a node of a new Redis Cluster: which of how many shards to restore, counted from 0. "
            "With several shards, name the backup.",
        ),
    ] = "0/1",
    rehearsal: Annotated[
        bool,
        typer.Option(
            "--rehearsal",
            help="Restore as a trial beside the real store. The new store then never writes to any backups.",
        ),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Fill a new store from a backup.

    The restore also takes the newest copy of the ledger, so the erasures and consent changes in that copy
    still apply. Afterwards, start the store with `gdpruler up`.

    Examples:
        gdpruler restore --from /srv/backups --data new
        gdpruler restore --from 's3://backups/prod?region=eu-west-1' --data new
    """
    # Imported late: `backup` needs none of the enforcer.
    import uvloop

    from gdpruler.backup.restore import RestoredShard
    from gdpruler.policy.times import format_time
    from gdpruler.runtime.enforcer import Settings, exclusively
    from gdpruler.runtime.local.folder import DataFolder
    from gdpruler.runtime.restoring import restore_store

    numbers = re.fullmatch(r"([0-9]{1,3})/([0-9]{1,3})", shard)
    if numbers is None or not int(numbers[1]) < int(numbers[2]):
        raise CommandError("--shard takes a number from 0 and the count of shards, such as 0/3")
    share = RestoredShard(int(numbers[1]), int(numbers[2]))
    folder = DataFolder(data)
    if share.shards > 1 and name is None:
        raise CommandError("name the backup, so that every shard gets the same one")
    keyring = folder.saved_keyring()
    settings = Settings(backend, folder.db, folder.ledger, folder.audit)
    with exclusively(folder.keys):
        work = restore_store(settings, keyring, locations.bucket_at(source), name, share, rehearsal=rehearsal)
        manifest, newest = uvloop.run(work)
    made = format_time(manifest.time)
    changed = format_time(newest)
    if as_json:
        print_json({"name": manifest.name, "time": made, "records": manifest.records, "ledgerTime": changed})
    else:
        typer.echo(f"Restored {manifest.name} of {made}, which has {counted(manifest.records, 'record')}.")
        typer.echo(f"Its ledger's newest entry is of {changed}. The enforcer applies it before it serves.")
