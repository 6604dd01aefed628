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
    name: Annotated[str | None, typer.Argument(help="By default it is named after the time.")] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the backups, and make none.")] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read every backup, or the named one, as a restore would.")
    ] = False,
    forget: Annotated[
        str | None, typer.Option(metavar="PLACE", help="Stop copying the ledger to a place with no backups.")
    ] = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Make an encrypted backup of a running store at its spec.backup.to. Sign in as a controller."""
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
    source: Annotated[str, typer.Option("--from", help=locations.HELP)],
    data: Annotated[Path, typer.Option(help="The new store's folder, with the old store's keys/ in it.")],
    name: Annotated[str | None, typer.Argument(help="The backup. By default it is the newest.")] = None,
    backend: Annotated[
        str, typer.Option(envvar="GDPRULER_BACKEND", help="An empty engine, as for `gdpruler up`.")
    ] = "rocksdb",
    shard: Annotated[
        str, typer.Option(metavar="N/TOTAL", help="For a node of a new Redis Cluster: which shard, from 0.")
    ] = "0/1",
    rehearsal: Annotated[
        bool, typer.Option("--rehearsal", help="A trial: the store never writes to any backups.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Fill a new store from a backup, under the newest ledger. Then start it with `gdpruler up`."""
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
