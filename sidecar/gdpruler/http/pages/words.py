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
    "linked_ids": "this person has further ids, whose data was not erased. Staff can erase all of them",
    "unattributed": "the store has records with no known owner, and some may be this person's",
    "damaged": "some records fail their integrity check, so their owner cannot be told",
    "interrupted": "the erasure was interrupted and finished later, so its counts are not exact",
    "backups_behind": "the backups do not know of this erasure yet, so a restore could bring the data back",
    "notices_pending": "the notices to processors are not stored yet. They will follow",
    "notices_unnamed": "a processor read this person's data under an id that the store no longer has, and "
    "could not be told. The list of requests names it: tell it yourself",
}
_EXPORT_CAVEATS = _CAVEATS | {
    "similar_id": "the store knows a similar id, whose data is not in this export",
    "linked_ids": "this person has further ids, whose data is not in this export. Staff can export all",
}
_SEARCH_CAVEATS = ("mentions_remain", "not_all_readable", "weak_terms")
_WITHHELD = {
    "too_long": "Too long for this page: an export has it",
    "reattributed": "Not shown yet: a policy has just changed its owner",
    "secret": "Passwords, tokens and other secrets are left out",
    "too_complex": "Not shown: it is too large or too deeply nested to be checked for secrets",
}
# For each of Redis's types, what a whole one is called, and what one item of it is.
_KINDS = {
    "string": ("single value", "single value"),
    "hash": ("named fields", "one field of a shared table"),
    "set": ("collection", "one entry of a shared collection"),
    "list": ("list", "one entry of a shared list"),
    "zset": ("list with scores", "one entry of a shared list with scores"),
    "stream": ("log of events", "one entry of a shared log of events"),
}
_PLACES = ("places on a map", "one place on a shared map")
_UNLOGGED = {
    "owner_setting": "logging was turned off for this person, wherever a policy allows that",
    "record_setting": "logging was turned off for some records",
    "crash": "the store stopped abruptly",
    "disk": "the log could not be written",
    "retired": "that part of the log has passed its retention",
    "restored": "the store was restored from a backup, and lost what it had logged after that backup",
    "moved": "the data was in another store, which has its own log",
}
_SOURCES = {
    "key": "the person whom the key names",
    "json": "the person whom the JSON names",
    "hashField": "the person whom a field of the hash names",
    "value": "the person whom its value names",
    "score": "the person whose id is its score",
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
_LEGAL_BASES = {
    "consent": "consent, Art. 6(1)(a)",
    "contract": "performance of a contract, Art. 6(1)(b)",
    "legal_obligation": "a legal obligation, Art. 6(1)(c)",
    "vital_interests": "vital interests, Art. 6(1)(d)",
    "public_task": "a task in the public interest, Art. 6(1)(e)",
    "legitimate_interests": "legitimate interests, Art. 6(1)(f)",
}
# What Art. 30 asks for, by its field in the store's contacts and in an activity.
_ASKED_OF_STORE = {"controller": "the controller's contact details"}
_ASKED_OF_ACTIVITY = {
    "dataSubjects": "categories of people",
    "dataCategories": "categories of data",
    "legalBasis": "legal basis",
}
# The entries in which the enforcer reports a fault.
_FAULTS = {"gap": "entries were lost", "tampering": "the log was found damaged"}
_is_pseudonym = re.compile(r"#[0-9a-f]{24}").fullmatch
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
_NOTICES = {
    "erasure": "Erasure",
    "restriction": "Restriction of processing",
    "restriction_lifted": "Restriction lifted",
    "objection": "Objection",
    "withdrawal": "Withdrawal of consent",
    "unshared": "Sharing stopped",
}
_NOTICE_STATES = {
    "waiting": "has not confirmed yet",
    "lapsed": "did not confirm, and the notice has lapsed: tell it yourself",
    "unnamed": "could not be told, since the store no longer has the id that it read: tell it yourself",
}


def counted(count: int, noun: str, plural: str = "") -> str:
    return text.counted(count, noun, plural, group_digits=True)


def amount(records: int, items: int) -> str:
    return counted(records, "record") + (f" and {counted(items, 'item')}" if items else "")


def _when(time: str) -> str:
    return f"{time[:19].replace('T', ' ')} UTC"


def erased(receipt: Document) -> str:
    return amount(receipt["erased"], receipt.get("erasedItems", 0))


def _caveat_notes(document: Document, sentences: Mapping[str, str]) -> list[str]:
    caveats = [caveat for caveat in document.get("caveats", ()) if caveat not in _SEARCH_CAVEATS]
    return [sentences.get(caveat, caveat) for caveat in caveats]


def search_summary(counts: Document) -> str:
    searched = f"the search of {counted(counts['searched'], 'key')}"
    if not counts["found"]:
        return f"{searched} found no stray mention of this person"
    return (
        f"{searched} found this person mentioned in {counted(counts['found'], 'key')} that no erasure reaches"
    )


def search_notes(result: Document) -> list[str]:
    """Return what a search's caveats mean, and what to do about each."""
    sentences = {
        "mentions_remain": "have the application change or delete those keys, or have a DataPolicy say whose "
        "the data is and erase again. Then search once more, giving the person's details as further terms",
        "not_all_readable": f"{counted(result['unreadable'], 'key')} could not be read in full, as an image "
        "or an encrypted value cannot. Ask the application's team whether such values can be about a person",
        "weak_terms": "there was only a number or a short id to look for, which can be recognised in few "
        "places. Search again with the person's address or name as a further term",
    }
    return [sentences[caveat] for caveat in result["caveats"] if caveat in sentences]


def receipt_notes(receipt: Document) -> list[str]:
    """All that a receipt says beside its counts."""
    notes = _caveat_notes(receipt, _CAVEATS)
    if receipt.get("search"):
        notes.append(search_summary(receipt["search"]))
        notes += search_notes({**receipt["search"], "caveats": receipt["caveats"]})
    if receipt.get("keptForOthers"):
        kept = counted(receipt["keptForOthers"], "record")
        notes.append(f"kept {kept} about other people too, in which this person is named")
    for hold in receipt.get("held", ()):
        until = f" until {_when(hold['until'])} at the latest" if hold.get("until") else ""
        kept = amount(hold["records"], hold.get("items", 0))
        notes.append(f"kept {kept} under the policy {hold['policy']}{until}, because of: {hold['reason']}")
    if receipt.get("recipients"):
        notes.append(f"a notice goes to these processors: {', '.join(receipt['recipients'])}")
    if receipt.get("aliases"):
        notes.append(f"it also covered {counted(receipt['aliases'], 'alias', 'aliases')}")
    if receipt.get("blockedUntil"):
        notes.append(f"new data of this person is refused until {_when(receipt['blockedUntil'])}")
    return notes


def unlogged(period: Document) -> str:
    since = _when(period["from"]) if period["from"] else "the start"
    until = _when(period["until"]) if period["until"] else "now"
    return f"from {since} to {until}, {_UNLOGGED.get(period['reason'], period['reason'])}"


class ExportTally:
    """Counts the rows of an export's parts, for what a reader should know of them as a whole."""

    def __init__(self) -> None:
        self.records = 0
        self.items = 0
        self._holds: Counter[str] = Counter()
        self._withheld: Counter[str] = Counter()

    def add(self, part: Document) -> None:
        self.records += len(part["records"])
        self.items += len(part["items"])
        for row in (*part["records"], *part["items"]):
            if held := row["metadata"].get("held"):
                self._holds[held["reason"]] += 1
            if "withheld" in row:
                self._withheld[row["withheld"]] += 1

    def notes(self, export: Document) -> list[str]:
        notes = [
            f"an erasure spares {count:,} of these, because of: {why}" for why, count in self._holds.items()
        ]
        if count := self._withheld["reattributed"]:
            notes.append(
                f"a policy has just changed the owner of {count:,} of these, so no value is shown yet"
            )
        if count := self._withheld["too_complex"]:
            notes.append(f"{count:,} of these cannot be checked for secrets, so no value is shown")
        notes += _caveat_notes(export, _EXPORT_CAVEATS)
        if export.get("search"):
            notes += _export_search_notes(export["search"], export["caveats"])
        return notes


def _export_search_notes(counts: Document, caveats: list[str]) -> list[str]:
    sentences = {
        "mentions_remain": f"this person is also mentioned in {counted(counts['found'], 'key')} whose data "
        "is not in this export",
        "not_all_readable": f"{counted(counts['unreadable'], 'key')} could not be searched in full",
        "weak_terms": "the search had only a number or a short id to look for",
    }
    return [sentences[caveat] for caveat in caveats if caveat in sentences]


def withheld(reason: str) -> str:
    return _WITHHELD.get(reason, "Not shown")


def is_place(row: Document) -> bool:
    """Return whether an export's row is a geo set, or a member of one."""
    decoded = row.get("decoded")
    first = decoded[0] if isinstance(decoded, list) and decoded else decoded
    return (
        row["type"] == "zset"
        and isinstance(first, dict)
        and first.keys() == {"member", "longitude", "latitude"}
    )


def kind_of_data(row: Document, is_item: bool) -> str:
    whole, one_item = _PLACES if is_place(row) else _KINDS.get(row["type"], (row["type"], row["type"]))
    return one_item if is_item else whole


def shown_value(row: Document, is_item: bool) -> object:
    """Return what a page shows of an export's row. The pairs of a sorted set or a stream get their names."""
    if "decoded" in row:
        return row["decoded"]
    value = row["value"]
    if row["type"] == "stream":
        return _named(value) if is_item else [{"id": id_, "fields": _named(fields)} for id_, fields in value]
    if row["type"] == "zset" and not is_item:
        return [{"member": member, "score": score} for member, score in value]
    return value


def _named(fields: list[str]) -> object:
    by_name = dict(zip(fields[::2], fields[1::2], strict=True))
    return by_name if 2 * len(by_name) == len(fields) else fields


def number(value: float | str) -> str:
    return str(value).removesuffix(".0")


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
    joint = " and to the key's owner" if items.get("joint") else ""
    return f"each belongs to {owner}{joint}{age}"


def duration(text: str) -> str:
    """`6m` is "6 minutes"."""
    parts = []
    rest = parse_duration(text)
    for unit, noun in _UNITS.items():
        count, rest = divmod(rest, UNITS[unit])
        parts += [counted(count, noun)] * bool(count)
    return " and ".join(parts) or "no limit"


def legal_basis(code: str) -> str:
    return _LEGAL_BASES.get(code, code.replace("_", " "))


def time_limits(activity: Document) -> list[str]:
    """Return each limit on how long an activity's data is kept."""
    items = activity.get("items") or {}
    sentences = (
        (activity["retention"], "{} after the last change"),
        (items.get("retention"), "each item {} after its own last change"),
        (activity.get("maxAge"), "{} after it was first stored"),
    )
    return [sentence.format(duration(limit)) for limit, sentence in sentences if limit]


def not_stated(report: Document, activity: Document | None = None) -> list[str]:
    """Return what Art. 30 asks for and the manifests do not say, of the store and of any activity."""
    contacts = report.get("contacts", {})
    missing = [words for field, words in _ASKED_OF_STORE.items() if not contacts.get(field)]
    return missing if activity is None else missing + not_stated_of(activity)


def not_stated_of(activity: Document) -> list[str]:
    missing = [words for field, words in _ASKED_OF_ACTIVITY.items() if not activity.get(field)]
    return missing if time_limits(activity) else [*missing, "time limit"]


def refusals(consent: Document) -> list[str]:
    """Return the choices of a consent that pass to a linked id."""
    passing = [f"objection to {purpose}" for purpose in consent["objections"]]
    passing += [f"withdrawal of consent to {purpose}" for purpose in consent["withdrawn"]]
    passing += [f"no sharing with {processor}" for processor in consent["unshared"]]
    if consent["restricted"]:
        passing.append("restriction of all processing")
    if consent["blockedUntil"]:
        passing.append(f"no new data until {_when(consent['blockedUntil'])}")
    return passing


def is_pseudonym(shown: str) -> bool:
    """Return whether this stands for an id that is not known. A real id may start with # too."""
    return _is_pseudonym(shown) is not None


def fault_in(entry: Document) -> str | None:
    return _FAULTS.get(entry["operation"]) if entry["role"] == "system" else None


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
    if entry["operation"] == "notify":
        kinds = sorted({_NOTICES.get(each["kind"], each["kind"]) for each in details["notices"]})
        return f"{', '.join(kinds)}, through a manifest or a linked id"
    return _REQUESTS.get(entry["operation"], str(entry["operation"]))


def notice_state(notice: Document) -> str:
    """Return what has become of a notice to a processor."""
    if notice["confirmed"]:
        return f"{notice['processor']} confirmed on {_when(notice['confirmed'])}"
    return f"{notice['processor']} {_NOTICE_STATES.get(notice['state'], notice['state'])}"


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
    *(acts, counted, duration, erased, item_rule, reason, receipt_notes, request, role),
    *(is_place, kind_of_data, number, search_notes, search_summary, shown_value, withheld),
    *(notice_state, stored, transfer, unlogged, whose),
    *(fault_in, is_pseudonym, legal_basis, not_stated, not_stated_of, refusals, time_limits),
)
