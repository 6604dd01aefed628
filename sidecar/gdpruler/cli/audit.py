"""`gdpruler audit`: verify a copy of the log offline, and show the entries of a live one."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from gdpruler.audit.catalog import has_log
from gdpruler.audit.notes import NoteVerifier, encode
from gdpruler.audit.receipts import verify_receipt
from gdpruler.audit.verification import LogFaults, Verified, verify_log
from gdpruler.buckets import Bucket
from gdpruler.cli.application import Application
from gdpruler.cli.audit_show import show
from gdpruler.cli.locations import ArchiveOption, bucket_at
from gdpruler.cli.output import JsonOption, print_json, print_table, printable
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.text import counted

MOST_FILE_BYTES = 1 << 20

KeyOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The log's public key. Default: `keys/audit.pub` beside the log's folder."
    ),
]


def register(app: typer.Typer) -> None:
    audit = Application(help="Read the audit log, and verify the log or a receipt.")
    audit.command()(show)
    audit.command()(verify)
    audit.command("verify-receipt")(receipt)
    app.add_typer(audit, name="audit")


def verify(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="The log's folder, or the data folder that has `audit/` in it."),
    ],
    key: KeyOption = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A checkpoint that you have kept elsewhere. Without one, an older or a forked copy of the "
            "log verifies too.",
        ),
    ] = None,
    archive: ArchiveOption = None,
    summaries: Annotated[
        bool,
        typer.Option(
            "--summaries",
            help="Also verify the ledger, and check the log's summaries against its entries. This needs "
            "the store's secret keys.",
        ),
    ] = False,
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="With --summaries: the folder that has `keys/` in it. Default: the folder above the log's.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Verify a copy of the audit log, offline.

    The check needs only the log's public key. The exit status is 1 if the log does not verify.

    Examples:
        gdpruler audit verify .data/audit --key .data/keys/audit.pub
    """
    if not folder.is_dir():
        raise CommandError(f"{folder} is not a folder")
    if (folder / "audit").is_dir() and not has_log(folder):
        folder /= "audit"
    verifier = NoteVerifier.parse(_read(key or _key_beside(folder)))
    given_checkpoint = _read(checkpoint) if checkpoint else None
    bucket = bucket_at(archive) if archive else None
    try:
        verified = verify_log(folder, verifier, given_checkpoint, bucket)
        compared = _compare_summaries(folder, data, bucket) if summaries else None
    except LogFaults as error:
        _print_faults(error.faults, as_json)
        raise typer.Exit(1) from None
    if as_json:
        print_json(_document(verified, verifier) | ({"summaries": compared} if compared else {}))
        return
    _summarise(verified, verifier, is_anchored=checkpoint is not None)
    if compared:
        entries = counted(compared["ledgerEntries"], "ledger entry", "ledger entries")
        typer.echo(
            f"The summaries are what {entries} and {counted(compared['segments'], 'segment')} add up to."
        )
        if count := compared["segmentsNotCompared"]:
            typer.echo(f"Not compared: {counted(count, 'segment')} whose summary also counts retired ones.")


def _compare_summaries(folder: Path, data: Path | None, bucket: Bucket | None) -> dict[str, int]:
    # Imported late: they load the whole enforcer, which a check of the log alone does not need.
    from gdpruler.runtime.local.folder import DataFolder
    from gdpruler.runtime.summaries import verify_summaries

    above = folder.resolve().parent
    keyring = DataFolder(data or above).stored_keyring()
    try:
        compared = verify_summaries(folder, above / "ledger", keyring, bucket)
    except IntegrityError as error:
        raise LogFaults([str(error)]) from None
    return dict(zip(("ledgerEntries", "segments", "segmentsNotCompared"), compared, strict=True))


def _key_beside(folder: Path) -> Path:
    key = folder.resolve().parent / "keys" / "audit.pub"
    if not key.exists():
        raise CommandError(f"there is no public key at {key}: name one with --key")
    return key


def _print_faults(faults: list[str], as_json: bool) -> None:
    if as_json:
        print_json({"verified": False, "faults": faults})
        return
    for fault in faults:
        typer.echo(printable(fault), err=True)
    typer.echo(f"The log does not verify: {counted(len(faults), 'fault')}.", err=True)


def receipt(
    file: Annotated[Path, typer.Argument(metavar="RECEIPT", help="The receipt, as a JSON file.")],
    key: Annotated[
        Path, typer.Option(metavar="FILE", help="The log's public key, which is the store's `audit.pub`.")
    ],
    owner: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Also check that the receipt is for the person with this id."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Verify the receipt of an erasure, offline.

    The check needs only the log's public key. The exit status is 1 if the receipt is not genuine.

    Examples:
        gdpruler audit verify-receipt receipt.json --key .data/keys/audit.pub
    """
    verifier = NoteVerifier.parse(_read(key))
    try:
        document = json.loads(_read(file), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        raise CommandError(f"{file} is not JSON") from None
    body = verify_receipt(document, verifier, None if owner is None else os.fsencode(owner))
    if as_json:
        print_json({"verified": True, "receipt": body})
    else:
        typer.echo(f"The receipt verifies: it is signed by {printable(verifier.name)}.")
        print_table(body.items())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated field. A person would read the first, and the signature would cover the last."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise IntegrityError("receipt: it names a field twice")
    return fields


def _read(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MOST_FILE_BYTES:
        raise CommandError(f"{path} is too large for a key, a checkpoint or a receipt")
    # Mail and editors add byte order marks and carriage returns. No signed text has either.
    return content.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").rstrip() + b"\n"


def _document(verified: Verified, verifier: NoteVerifier) -> dict[str, Any]:
    point = verified.checkpoint
    return {
        "verified": True,
        "key": str(verifier),
        "origin": point.origin,
        "batches": point.size,
        "root": encode(point.root),
        "ledgerEntries": point.ledger.entries,
        "segments": verified.segments,
        "retiredSegments": verified.retired_segments,
        "uncoveredBatches": verified.uncovered_batches,
        "unfinishedBytes": verified.torn_bytes,
    }


def _summarise(verified: Verified, verifier: NoteVerifier, *, is_anchored: bool) -> None:
    point = verified.checkpoint
    batches = counted(point.size, "batch", "batches")
    segments = counted(verified.segments, "segment")
    typer.echo(f"The log {printable(point.origin)} verifies: {batches}, {segments}.")
    print_table(
        [("key", str(verifier)), ("root", encode(point.root)), ("ledger entries", point.ledger.entries)]
    )
    if verified.retired_segments:
        typer.echo(f"The log retention has retired {counted(verified.retired_segments, 'older segment')}.")
    if verified.uncovered_batches:
        later = counted(verified.uncovered_batches, "batch", "batches")
        typer.echo(f"Not verified: {later} written after the checkpoint.")
    if verified.torn_bytes:
        typer.echo(f"Not verified: {counted(verified.torn_bytes, 'byte')} of an unfinished last write.")
    if not is_anchored:
        typer.echo("An older copy of the folder would verify too. To rule that out, give --checkpoint.")
