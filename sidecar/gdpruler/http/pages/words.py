"""The codes and counts of receipts, exports and reports in plain words, for pages and the command line.

A document may come from an enforcer of another release, so it can lack a field or have an unknown code.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

Document = Mapping[str, Any]

_CAVEATS = {
    "nothing_found": "nothing was stored under this id: check its spelling",
    "similar_id": "the store knows a similar id, whose data was not erased",
    "unattributed": "the store has records with no known owner, and some may be this person's",
    "damaged": "some records fail their integrity check, so their owner cannot be told",
}
_UNLOGGED = {
    "owner_setting": "logging was turned off for this person, wherever a DataPolicy allows that",
    "record_setting": "logging was turned off for some records",
    "crash": "the store stopped abruptly",
    "disk": "the log could not be written",
    "retired": "that part of the log has passed its retention",
}
_SOURCES = {
    "key": "the person whom the key names",
    "json": "the person whom the JSON names",
    "hashField": "the person whom a field of the hash names",
    "writer": "whoever writes it",
    "none": "no person",
    "name": "the person whom it names",
    "field": "the person whom a field of it names",
}
_ON_RECORDS = (
    ("read", "recordsRead", "reads"),
    ("wrote", "recordsWritten", "writes"),
    ("deleted all or part of", "recordsDeleted", "deletes"),
)
_OTHER_ACTS = {
    "erasures": "erased the owner",
    "metadataReads": "read metadata",
    "metadataChanges": "changed metadata",
    "consentReads": "read consent",
    "consentChanges": "changed consent or aliases",
    "logReads": "read the log",
}


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def amount(records: int, items: int) -> str:
    return counted(records, "record") + (f" and {counted(items, 'item')}" if items else "")


def _when(time: str) -> str:
    return f"{time[:19].replace('T', ' ')} UTC"


def erased(receipt: Document) -> str:
    return amount(receipt["erased"], receipt.get("erasedItems", 0))


def receipt_notes(receipt: Document) -> list[str]:
    """All that a receipt says beside its counts."""
    notes = [_CAVEATS.get(caveat, caveat) for caveat in receipt.get("caveats", ())]
    for hold in receipt.get("held", ()):
        until = f" until {_when(hold['until'])} at the latest" if hold.get("until") else ""
        kept = amount(hold["records"], hold.get("items", 0))
        notes.append(f"kept {kept} under DataPolicy {hold['policy']}{until}, because of: {hold['reason']}")
    if receipt.get("aliases"):
        notes.append(f"it also covered {counted(receipt['aliases'], 'alias', 'aliases')}")
    if receipt.get("blockedUntil"):
        notes.append(f"new data of this person is refused until {_when(receipt['blockedUntil'])}")
    return notes


def unlogged(period: Document) -> str:
    since = _when(period["from"]) if period["from"] else "the start"
    until = _when(period["until"]) if period["until"] else "now"
    return f"from {since} to {until}, {_UNLOGGED.get(period['reason'], period['reason'])}"


def export_notes(export: Document) -> list[str]:
    """What a reader should know of the records and items as a whole."""
    everything = [*export["records"], *export.get("items", ())]
    holds = Counter(held["reason"] for each in everything if (held := each["metadata"].get("held")))
    notes = [f"an erasure spares {count:,} of these, because of: {reason}" for reason, count in holds.items()]
    if withheld := sum("withheld" in each for each in everything):
        notes.append(
            f"a policy has just changed the owner of {withheld:,} of these, so no value is shown yet"
        )
    return notes


def acts(row: Document) -> list[str]:
    """For one owner of a breach report, or its totals."""
    row = {"recordsRead": row.get("records"), **row}
    on_records = [
        f"{verb} {counted(row[records], 'record')} ({counted(row[times], 'time')})"
        for verb, records, times in _ON_RECORDS
        if row.get(times)
    ]
    others = [f"{verb} ({counted(row[name], 'time')})" for name, verb in _OTHER_ACTS.items() if row.get(name)]
    return on_records + others


def whose(source: Document) -> str:
    shape = f" (an id in the format {source['ownerFormat']})" if source.get("ownerFormat") else ""
    return f"{_SOURCES.get(source['ownerFrom'], source['ownerFrom'])}{shape}"


def item_rule(items: Document) -> str:
    owner = whose(items) if items["ownerFrom"] else "the key's owner"
    age = f", and is erased at most {items['retention']} after its last change" if items["retention"] else ""
    return f"each belongs to {owner}{age}"


FILTERS = (acts, counted, erased, export_notes, item_rule, receipt_notes, unlogged, whose)
