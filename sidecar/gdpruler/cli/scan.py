"""`scan`: whose data an existing Redis holds, as draft DataPolicies."""

import re
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from gdpruler.cli.copying import progress_bar
from gdpruler.cli.manifests import reporting_faults
from gdpruler.cli.output import (
    JsonOption,
    deliver,
    print_json,
    printable,
    require_writable,
)
from gdpruler.cli.transfer import SOURCE_VARIABLE
from gdpruler.errors import CommandError
from gdpruler.policy.names import check_purpose
from gdpruler.policy.policies import Policies
from gdpruler.policy.rules import check_rule
from gdpruler.resources.fields import NAME_PATTERN
from gdpruler.resources.loading import load, manifest_files
from gdpruler.text import counted
from gdpruler.transfer import redis_at
from gdpruler.transfer.coverage import Coverage, Miss, Share, coverage_of
from gdpruler.transfer.drafts import draft_manifests, setting_of, spec_of
from gdpruler.transfer.dry_run import DryRun, ImportPlan
from gdpruler.transfer.findings import Finding, Lead
from gdpruler.transfer.key_patterns import SAMPLED_KEYS
from gdpruler.transfer.places import SAMPLED_ITEMS

_REASONS = {
    "no_policy": "no DataPolicy covers it",
    "no_owner": "{} finds no owner",
    "wrong_owner": "{} takes a fixed word for the owner, or for part of it",
    "no_item_owner": "{} finds no owner for items",
}


def _suggestion(miss: Miss) -> str | None:
    lead = miss.finding.items if miss.reason == "no_item_owner" else miss.finding.owner
    return setting_of(lead) if lead and miss.reason != "no_policy" else None


def _lead_json(lead: Lead | None) -> dict[str, Any] | None:
    if lead is None:
        return None
    keys = {"keys": lead.source.pattern} if lead.source.kind == "key" else {}
    sign = lead.sign.name.lower()
    return spec_of(lead.source) | keys | {"evidence": sign, "found": lead.hits, "sampled": lead.sampled}


def _finding_json(finding: Finding) -> dict[str, Any]:
    pattern = finding.pattern
    return {
        "pattern": pattern.glob,
        "policy": pattern.policy,
        "keys": pattern.group.counts["keys"],
        "items": pattern.group.counts["items"],
        "types": dict(pattern.types),
        "owner": _lead_json(finding.owner),
        "itemOwner": _lead_json(finding.items),
    }


def _coverage_json(coverage: Coverage) -> dict[str, Any]:
    shares = {"keys": coverage.keys, "items": coverage.items}
    missed = [
        {
            "pattern": miss.finding.pattern.glob,
            "policy": miss.finding.pattern.policy,
            "reason": miss.reason,
            "keys": miss.keys,
            "items": miss.items,
            "suggestion": _suggestion(miss),
        }
        for miss in coverage.misses
    ]
    counts = {name: asdict(share) | {"share": share.share} for name, share in shares.items()}
    return {**counts, "estimatedCollections": coverage.estimated, "missed": missed}


def _share_line(noun: str, share: Share) -> str:
    # Rounded down, so that 100% means all.
    percent = 1000 * share.attributed // share.personal / 10 if share.personal else 100
    rest = [
        f"{count} {what}"
        for count, what in (
            (share.unattributed, "with no owner"),
            (share.uncovered, "with no DataPolicy"),
            (share.nobody, "more are declared no person's"),
        )
        if count
    ]
    return "; ".join([f"{noun}: {share.attributed} of {share.personal} attributed ({percent:g}%)", *rest])


def _summary(plan: ImportPlan, coverage: Coverage | None) -> Iterator[str]:
    patterns = counted(len({finding.pattern.glob for finding in plan.findings}), "pattern")
    yield f"{counted(plan.keys, 'key')} in {patterns}. Nothing was changed."
    yield f"Ids were looked for in up to {SAMPLED_KEYS} keys and {SAMPLED_ITEMS} items of each pattern."
    for kind, count in plan.unsupported.items():
        keys = counted(count, "key")
        yield (
            f"{keys} could not be read"
            if kind == "unreadable"
            else f"the type {kind} is not supported ({keys})"
        )
    if plan.unreadable:
        yield f"the source refused to give {counted(plan.unreadable, 'sampled value')}"
    if coverage is None:
        return
    yield _share_line("keys", coverage.keys)
    yield _share_line("items", coverage.items)
    if coverage.estimated:
        yield f"items are estimated for {counted(coverage.estimated, 'large collection')}"
    for miss in coverage.misses:
        pattern = miss.finding.pattern
        suggestion = _suggestion(miss)
        sizes = ", ".join(counted(*size) for size in ((miss.keys, "key"), (miss.items, "item")) if size[0])
        reason = _REASONS[miss.reason].format(f"DataPolicy {pattern.policy}")
        yield f"missed {pattern.glob} ({sizes}): {reason}" + (
            f"; ids are at {suggestion}" if suggestion else ""
        )


def scan(
    source: Annotated[
        str,
        typer.Option(
            "--from",
            envvar=SOURCE_VARIABLE,
            metavar="URL",
            help="The Redis to scan, as redis://USER:PASSWORD@HOST:PORT, or rediss://... for TLS.",
        ),
    ],
    files: Annotated[
        list[Path] | None,
        typer.Option(
            "--file",
            "-f",
            metavar="PATH",
            help="Measure these manifests, and draft only what they do not cover. Give a file or a folder. "
            "Repeatable.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write the drafts to this file instead of standard output."
        ),
    ] = None,
    store: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The store that the drafts are for. Default: the store in the manifests, or else `main`.",
        ),
    ] = None,
    purposes: Annotated[
        list[str] | None,
        typer.Option("--purpose", metavar="PURPOSE", help="A purpose to write into each draft. Repeatable."),
    ] = None,
    words: Annotated[
        list[str] | None,
        typer.Option(
            "--word",
            metavar="WORD",
            help="A word in your key or field names that is not personal data, so that the drafts may show "
            "it. Repeatable.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find whose data an existing Redis holds, and draft DataPolicies.

    The command only reads the Redis. It prints the drafts as a manifest file, with comments that say what
    each draft rests on. With -f, it also measures how much of the data your manifests attribute to people.
    What they miss does not change the exit status.

    Examples:
        gdpruler scan --from redis://127.0.0.1:7379 --purpose orders -o drafts.yaml
        gdpruler scan --from redis://127.0.0.1:7379 -f manifests
    """
    if store is not None and not re.fullmatch(NAME_PATTERN, store):
        raise CommandError("--store takes lower-case letters, digits, - and .")
    purposes = [check_purpose(purpose) for purpose in purposes or ()]
    require_writable(output)
    policies = Policies(())
    if files:
        if output and output.exists() and output.resolve() in map(Path.resolve, manifest_files(files)):
            raise CommandError(
                f"{output} is among the manifests, and would lose its policies: name a new file"
            )
        with reporting_faults(as_json):
            bundle = load(files, check_rule=check_rule, store=store).bundle
        store = bundle.store.metadata.name
        policies = Policies(bundle.policies)
    with progress_bar("Scanning") as observe:
        plan = DryRun(redis_at(source), policies, words or (), observe).plan()
    coverage = coverage_of(plan.findings, policies) if files else None
    given = [pattern for policy in policies.by_name.values() for pattern in policy.patterns]
    manifests = draft_manifests(plan, store or "main", purposes, given)
    if output is not None:
        deliver(manifests.rstrip(), output)
    if as_json:
        print_json(
            {
                "keys": plan.keys,
                "unsupported": plan.unsupported,
                "unreadableValues": plan.unreadable,
                "patterns": list(map(_finding_json, plan.findings)),
                "unknownWords": plan.unknown_words,
                "coverage": coverage and _coverage_json(coverage),
                "manifests": manifests,
            }
        )
        return
    # As comments, so that the whole output is a manifest file.
    for line in _summary(plan, coverage):
        typer.echo(f"# {printable(line)}")
    if output is None:
        typer.echo(manifests, nl=False)


def register(app: typer.Typer) -> None:
    app.command()(scan)
