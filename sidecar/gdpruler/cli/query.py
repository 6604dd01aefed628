"""`query` and `explain`."""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from gdpruler.cli.connection import ConnectionOptions, with_connection_options
from gdpruler.cli.manifests import FILES, StoreOption, reporting_faults
from gdpruler.cli.output import JsonOption, print_json, print_table, printable
from gdpruler.cli.traces import ANY_VALUE_BYTES, Player
from gdpruler.client.queries import as_bytes
from gdpruler.errors import CommandError, Denied
from gdpruler.policy.explaining import as_json as encoded
from gdpruler.policy.query import Query, parse_query
from gdpruler.policy.rules import check_rule
from gdpruler.policy.simulation import Question, Simulation
from gdpruler.resources.loading import load

_METADATA = (
    "owner",
    "purposes",
    "objections",
    "share",
    "origin",
    "expires",
    "monitor",
    "encryption",
    "policy",
)


def _result(query: Query, reply: Any) -> dict[str, Any]:
    """Return the same JSON as POST /v1/query gives."""
    if query.operation == "getlogs":
        return {"result": [json.loads(entry) for entry in reply]}
    if query.operation != "getm":
        return encoded("result", reply)
    return {
        "result": [
            encoded("key", key)
            | ({"metadata": json.loads(value)} if query.metadata else encoded("value", value))
            for key, value in reply.items()
        ]
    }


def _log_row(entry: Mapping[str, Any]) -> list[object]:
    outcome = "allowed" if entry["allowed"] else "denied"
    if entry["wouldDeny"]:
        outcome = "would-deny"
    fields = (entry[name] for name in ("operation", "key", "owner", "purposes"))
    return [entry["time"], entry["entity"] or entry["role"], *fields, outcome, entry["reason"]]


def _show(query: Query, reply: Any) -> None:
    if query.operation == "getlogs":
        header = ("time", "entity", "operation", "key", "owner", "purposes", "outcome", "reason")
        print_table((_log_row(json.loads(entry)) for entry in reply), header)
    elif query.metadata:
        described = ((key, json.loads(metadata)) for key, metadata in reply.items())
        print_table(
            ([key, *(fields[name] for name in _METADATA)] for key, fields in described), ("key", *_METADATA)
        )
    elif query.operation == "getm":
        print_table(reply.items())
    elif isinstance(reply, bytes) and not sys.stdout.isatty():
        sys.stdout.buffer.write(reply + b"\n")
    elif reply is None:
        typer.echo("(nil)")
    else:
        typer.echo(printable(reply) if reply != b"" else "")


@with_connection_options
def query(
    text: Annotated[
        str | None,
        typer.Argument(
            metavar="QUERY", help="The query, or `-` to read it from standard input. Leave it out with -f."
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
    file: Annotated[
        Path | None,
        typer.Option(
            "--file", "-f", metavar="FILE", help="Run the queries in this file, which has one on each line."
        ),
    ] = None,
    tokens: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="With -f: a folder that has each entity's token in a file of the entity's name. Each "
            "query then signs in as the entity that its `sessionKey` names.",
        ),
    ] = None,
    show: Annotated[
        bool, typer.Option("--show", help="With -f: also print the reply to each query.")
    ] = False,
) -> None:
    """Run a query in the policy language, or a file of queries.

    For one query, the exit status is 1 if it is denied. For a file, the command prints how many queries were
    allowed, were denied or failed. Only a failed query then makes the exit status 1.

    Examples:
        gdpruler query 'query(get("alice:preferences")) & objPurIs(orders)'
        gdpruler query -f queries.txt --tokens .data/keys/tokens
    """
    if file is not None and text is None:
        with Player(connection.url, tokens, connection.connect) as player:
            summary = player.play(file, _show if show and not as_json else None)
        summary.report(as_json)
        return
    if text is None or file or tokens or show:
        raise CommandError("give either a query, or -f FILE with its options")
    source = sys.stdin.buffer.read().removeprefix(b"\xef\xbb\xbf") if text == "-" else as_bytes(text)
    parsed = parse_query(source, ANY_VALUE_BYTES)
    try:
        with connection.connect() as client:
            reply = client.query(source)
    except Denied as denial:
        if as_json:
            print_json({"reason": denial.reason, "message": denial.message})
        raise
    if as_json:
        print_json(_result(parsed, reply))
    else:
        _show(parsed, reply)


def _show_explanation(explanation: Mapping[str, Any]) -> None:
    decisions = {"read": explanation} | {n: explanation[n] for n in ("write", "delete") if n in explanation}
    for operation, decision in decisions.items():
        verdict = "would-deny" if decision["wouldDeny"] else decision["decision"]
        reason = f" ({decision['reason']}: {decision['message']})" if decision["reason"] else ""
        typer.echo(f"{operation}: {verdict}{reason}")
        if decision["rule"]:
            typer.echo(f"  rule: {printable(decision['rule'])}")
    typer.echo(f"declared purposes: {printable(explanation['purposes'])}\n")
    metadata = explanation["metadata"]
    sources = explanation["sources"]
    names = (*_METADATA, "withdrawn", "restricted")
    print_table(([name, metadata[name], sources.get(name)] for name in names), ("field", "value", "from"))
    if held := metadata.get("held"):
        since = ", and its owner is erased" if held["erased"] else ""
        typer.echo(f"\nheld for {printable(held['purposes'])} ({printable(held['reason'])}){since}")


@with_connection_options
def explain(
    key: Annotated[str, typer.Argument(metavar="KEY", help="The record's key.")],
    entity: Annotated[
        str, typer.Argument(metavar="ENTITY", help="The name of the entity that would make the request.")
    ],
    purposes: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PURPOSE",
            help="The purposes that the request would declare. Default: all of the entity's purposes.",
        ),
    ] = None,
    files: Annotated[list[Path] | None, FILES] = None,
    owner: Annotated[
        str | None,
        typer.Option(metavar="ID", help="With -f: the record's owner, if the key does not name one."),
    ] = None,
    item: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Explain the decision for this member, field or element of a collection."
        ),
    ] = None,
    value: Annotated[
        str | None, typer.Option(metavar="TEXT", help="With --item: the value of that hash field.")
    ] = None,
    erased: Annotated[
        bool,
        typer.Option(
            "--erased",
            help="With -f: decide as if the owner had been erased, and a legal hold had kept the record.",
        ),
    ] = False,
    store: StoreOption = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Explain why an entity may or may not use a key.

    The command shows the decisions on reading, writing and deleting, with the rule behind a denial and the
    key's metadata. With -f, it decides from manifests alone. Without -f, it asks a running store. A denial
    that it explains does not change the exit status.

    Examples:
        gdpruler explain alice:preferences analytics -f policies/shop
        gdpruler explain alice:preferences recommender recommendations
    """
    explanation: Mapping[str, Any]
    if value is not None and item is None:
        raise CommandError("--value goes only with --item")
    if files:
        with reporting_faults(as_json):
            bundle = load(files, check_rule=check_rule, store=store).bundle
        named = [as_bytes(text) for text in (item, value) if text is not None]
        given = as_bytes(owner) if owner else None
        question = Question(entity, as_bytes(key), purposes or (), given, item=named, is_erased=erased)
        explanation = Simulation(bundle, time.time_ns() // 1000).explain(question)
    elif owner or store or erased:
        raise CommandError("--owner, --erased and --store go only with -f")
    else:
        with connection.connect() as client:
            explanation = client.explain(key, entity, purposes or (), item=item, value=value)
    if as_json:
        print_json(explanation)
    else:
        _show_explanation(explanation)


def register(app: typer.Typer) -> None:
    app.command()(query)
    app.command()(explain)
