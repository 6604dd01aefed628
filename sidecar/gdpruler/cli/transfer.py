"""`import`."""

from pathlib import Path
from typing import Annotated

import typer

from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.copying import enforcer_of, progress_bar
from gdpruler.cli.follow import import_and_follow
from gdpruler.cli.leaving import copy_store
from gdpruler.cli.manifests import reporting_faults
from gdpruler.cli.output import JsonOption, deliver, print_json, printable
from gdpruler.client.connection import translating_errors
from gdpruler.errors import Unavailable
from gdpruler.policy.rules import check_rule
from gdpruler.resources.loading import load
from gdpruler.resources.patterns import KeyPattern
from gdpruler.text import counted
from gdpruler.transfer import Endpoint, Tally, import_all, redis_at
from gdpruler.transfer.departure import is_store
from gdpruler.transfer.drafts import draft_manifests
from gdpruler.transfer.dry_run import DryRun
from gdpruler.transfer.following import FollowOptions
from gdpruler.transfer.migration import announce

SOURCE_VARIABLE = "GDPRULER_SOURCE_URL"
_DRY_RUN = "A dry run"
_FOLLOWING = "Following the source"
_INTERRUPTED = 130
_RESUME = "run the same command again to resume"


def _report(tally: Tally, verb: str, as_json: bool) -> None:
    if as_json:
        counts = {
            name: getattr(tally, name) for name in ("copied", "resumed", "refused", "withheld", "skipped")
        }
        print_json({**counts, "skippedItems": tally.skipped_items})
    else:
        earlier = f" ({tally.resumed} of them before the interruption)" if tally.resumed else ""
        typer.echo(f"{verb} {counted(tally.copied, 'key')}{earlier}")
        if tally.skipped or tally.skipped_items:
            keys = counted(tally.skipped, "key")
            items = counted(tally.skipped_items, "item")
            typer.echo(f"skipped {keys} and {items} of people who are erased or blocked")
        for cause, count in tally.refused.items():
            typer.echo(f"not copied: {counted(count, 'key')}: {printable(cause)}", err=True)
    if tally.refused:
        raise typer.Exit(1)


def _policies(files: list[Path] | None, enforcer: Endpoint | None) -> tuple[str, list[str], list[KeyPattern]]:
    """The store's name, a controller's purposes, and the key patterns in force."""
    if files:
        bundle = load(files, check_rule=check_rule).bundle
        purposes = list(bundle.controllers[0].spec.purposes or ()) if bundle.controllers else []
        patterns = [KeyPattern(text, p.spec.owner.format) for p in bundle.policies for text in p.spec.keys]
        return bundle.store.metadata.name, purposes, patterns
    if enforcer is None:
        typer.echo("note: with neither -f nor --url, no key counts as covered", err=True)
        return "main", [], []
    with enforcer, translating_errors():
        store = announce(enforcer, "PLAN")
    return store.name, store.purposes, store.patterns


def _dry_run(
    source: Endpoint, files: list[Path] | None, enforcer: Endpoint | None, output: Path | None, as_json: bool
) -> None:
    with reporting_faults(as_json):
        store, purposes, patterns = _policies(files, enforcer)
    with progress_bar("Reading key names") as observe:
        plan = DryRun(source, patterns, observe=observe).plan()
    manifests = draft_manifests(plan, store, purposes or ["service"], patterns, "imported-")
    if output is not None:
        deliver(manifests.rstrip(), output)
    if as_json:
        counts = {name: getattr(plan, name) for name in ("keys", "uncovered", "unsupported", "covered")}
        print_json({**counts, "manifests": manifests})
        return
    # As comments, so that the whole output is a manifest file.
    typer.echo(f"# {counted(plan.keys, 'key')} in the source, {plan.covered} covered. Nothing was copied.")
    for pattern, count in plan.uncovered.items():
        typer.echo(f"# no DataPolicy covers {pattern} ({counted(count, 'key')})")
    for kind, count in plan.unsupported.items():
        typer.echo(f"# the type {printable(kind)} is not supported ({counted(count, 'key')})")
    if output is None:
        typer.echo(manifests, nl=False)


@with_connection_options
def import_(
    source: Annotated[
        str,
        typer.Option(
            "--from",
            envvar=SOURCE_VARIABLE,
            metavar="URL",
            help="The Redis to copy, as redis://USER:PASSWORD@HOST:PORT, or rediss://... for TLS. Its data "
            "is only read.",
        ),
    ],
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run",
            help="Copy nothing. List the key patterns that no DataPolicy covers, and draft DataPolicies "
            "for them.",
            rich_help_panel=_DRY_RUN,
        ),
    ] = False,
    files: Annotated[
        list[Path] | None,
        typer.Option(
            "--file",
            "-f",
            metavar="PATH",
            help="With --dry-run: take the DataPolicies from this manifest file or folder, instead of from "
            "the store. Repeatable.",
            rich_help_panel=_DRY_RUN,
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="With --dry-run: write the drafts to this file instead of standard output.",
            rich_help_panel=_DRY_RUN,
        ),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The file that records how far the import has come. Default: a file in "
            "`~/.local/state/gdpruler/`.",
        ),
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Begin again, instead of resuming an interrupted import.")
    ] = False,
    include_erased: Annotated[
        bool,
        typer.Option(
            "--include-erased",
            help="Also copy the data of people who were erased from this store, unless they are still "
            "blocked.",
        ),
    ] = False,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow",
            help="Keep copying changes while the application uses the source. On Ctrl-C or SIGTERM, catch "
            "up and compare both sides. The exit status is 1 if they differ.",
            rich_help_panel=_FOLLOWING,
        ),
    ] = False,
    delete_extra: Annotated[
        bool,
        typer.Option(
            "--delete-extra",
            help="With --follow: delete the store's keys that the source does not have.",
            rich_help_panel=_FOLLOWING,
        ),
    ] = False,
    enable_events: Annotated[
        bool,
        typer.Option(
            "--enable-events",
            help="With --follow: if the source does not allow client tracking, turn its keyspace events on "
            "until the import ends.",
            rich_help_panel=_FOLLOWING,
        ),
    ] = False,
    *,
    connection: ConnectionOptions,
    as_json: JsonOption = False,
) -> None:
    """Copy an existing Redis into a store.

    Each key arrives with its type and TTL, is checked against the DataPolicies, and replaces a key of the
    same name in the store. Sign in as a controller. The exit status is 1 if a key is refused. After an
    interruption, run the same command again to resume.

    If the source is another gdpruler store, the command moves that store, as `gdpruler export --to` does.

    Examples:
        gdpruler import --from redis://127.0.0.1:7379 --dry-run
        gdpruler import --from redis://127.0.0.1:7379 --follow
    """
    if follow and (dry_run or state or restart):
        raise typer.BadParameter("--dry-run, --state and --restart do not go with --follow")
    if (delete_extra or enable_events) and not follow:
        raise typer.BadParameter("--delete-extra and --enable-events go only with --follow")
    if dry_run:
        enforcer = enforcer_of(connection) if connection.url else None
        _dry_run(redis_at(source), files, enforcer, output, as_json)
        return
    if files or output:
        raise typer.BadParameter("--file and --output go only with --dry-run")
    origin = redis_at(source)
    enforcer = enforcer_of(connection)
    if is_store(origin):
        if follow:
            raise typer.BadParameter("the source is a store, which is moved without --follow")
        copy_store(origin, enforcer, "imported", everything=False, as_json=as_json)
        return
    if follow:
        options = FollowOptions(include_erased, delete_extra, enable_events)
        import_and_follow(origin, enforcer, options, as_json)
        return
    try:
        with progress_bar("Importing") as observe:
            tally = import_all(
                origin, enforcer, state, restart=restart, include_erased=include_erased, observe=observe
            )
    except KeyboardInterrupt:
        typer.echo(f"gdpruler: interrupted; {_RESUME}", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    except Unavailable as error:
        raise Unavailable(f"{str(error).rstrip('.')}; {_RESUME}") from None
    _report(tally, "imported", as_json)


def register(app: typer.Typer) -> None:
    app.command("import")(import_)
