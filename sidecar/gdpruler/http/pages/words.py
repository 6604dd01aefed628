"""The codes and counts of receipts, exports and reports in plain words, for pages and the command line.

A document may come from an enforcer of another release, so it can lack a field or have an unknown code.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from gdpruler import text
from gdpruler.policy.times import format_time
from gdpruler.resources.durations import DAY, UNITS, parse_duration

Document = Mapping[str, Any]

_CAVEATS = {
    "nothing_found": "nothing was stored under this id: check its spelling",
    "similar_id": "the store knows a similar id, whose data was not erased",
    "unattributed": "the store has records with no known owner, and some may be this person's",
    "damaged": "some records fail their integrity check, so their owner cannot be told",
}
_UNLOGGED = {
    "owner_setting": "logging was turned off for this person, wherever a policy allows that",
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
_UNITS = {"y": "year", "d": "day", "h": "hour", "m": "minute", "s": "second", "ms": "millisecond"}
_TYPED_UNITS = {
    "year": "{}y",
    "month": "P{}M",
    "week": "{}w",
    "day": "{}d",
    "hour": "{}h",
    "minute": "{}m",
    "second": "{}s",
}
_ROLES = {
    "owner": "data subject",
    "officer": "privacy officer",
    "system": "the store itself",
    "anonymous": "not signed in",
}
_REASONS = {
    "role": "not open to this role",
    "credentials": "wrong credentials",
    "purpose_not_registered": "purpose not registered",
    "no_policy": "no policy covers it",
    "not_owner": "somebody else's data",
    "erased": "the person was erased",
    "held": "must be kept by law",
    "restricted": "processing is restricted",
    "objection": "the person objects",
    "not_shared": "not shared with it",
    "consent_missing": "no consent",
    "purpose_not_allowed": "purpose not allowed",
    "rule": "a policy's own rule",
    "integrity": "the record is damaged",
}
_CHANGES = {
    "GRANT": "Consent to",
    "WITHDRAW": "Withdrawal of consent to",
    "OBJECT": "Objection to",
    "UNOBJECT": "Objection lifted for",
    "SHARE": "Sharing with",
    "UNSHARE": "Sharing stopped with",
    "RESTRICT": "Restriction of processing",
    "UNRESTRICT": "Restriction lifted",
    "RETAIN": "Time limit changed",
    "UNBLOCK": "New data accepted again",
}
_REQUESTS = {"export": "Copy of the data", "erase": "Erasure", "alias": "Ids linked", "unalias": "Ids parted"}


def counted(count: int, noun: str, plural: str = "") -> str:
    return text.counted(count, noun, plural, group_digits=True)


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
        notes.append(f"kept {kept} under the policy {hold['policy']}{until}, because of: {hold['reason']}")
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
    age = (
        f", and is erased at most {duration(items['retention'])} after its last change"
        if items["retention"]
        else ""
    )
    return f"each belongs to {owner}{age}"


def duration(text: str) -> str:
    """`6m` is "6 minutes"."""
    parts = []
    rest = parse_duration(text)
    for unit, noun in _UNITS.items():
        count, rest = divmod(rest, UNITS[unit])
        parts += [counted(count, noun)] * bool(count)
    return " and ".join(parts) or "no limit"


def typed_duration(text: str) -> str:
    """Turns "6 months" into what `parse_duration` reads. Other text stays as it is."""
    found = re.fullmatch(rf"([0-9]+) *({'|'.join(_TYPED_UNITS)})s?", text.strip().lower())
    return _TYPED_UNITS[found[2]].format(found[1]) if found else text


def days_before(now: int, days: int) -> str:
    return (format_time(now - days * DAY * 1000) or "")[:10]


def role(name: str) -> str:
    return _ROLES.get(name, name)


def reason(code: str) -> str:
    return _REASONS.get(code, code)


def request(entry: Document) -> str:
    """What a handled request asked for."""
    details = entry["details"] or {}
    if entry["operation"] == "consent" and "change" in details:
        return f"{_CHANGES.get(details['change'], details['change'])} {', '.join(details['items'])}".strip()
    return _REQUESTS.get(entry["operation"], str(entry["operation"]))


def stored(rows: list[Document], field: str = "count") -> str:
    """The sum of some rows of a preview."""
    items = sum(row[field] for row in rows if row["collection"])
    return amount(sum(row[field] for row in rows) - items, items)


def transfer(each: Document) -> str:
    recipient = f" to {each['recipient']}" if each["recipient"] else ""
    return f"{each['country']}{recipient}, " + (each["safeguards"] or "with no safeguards stated")


def safeguards(security: Document, activity: Document) -> list[str]:
    unless = ", unless the person turns that off"
    return [
        "every request is checked against the policy",
        f"encrypted with {security['encryption']}" + ("" if activity["alwaysEncrypted"] else unless),
        "access is written to a signed log" + ("" if activity["alwaysMonitored"] else unless),
    ]


FILTERS = (
    *(acts, counted, duration, erased, export_notes, item_rule, reason, receipt_notes, request, role),
    *(stored, transfer, unlogged, whose),
)
