"""Draft DataPolicies for the patterns that none covers, with comments that say what each rests on."""

import json
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import yaml

from gdpruler.policy.sources import IdSource
from gdpruler.resources.models import API_VERSION
from gdpruler.resources.patterns import KeyPattern, overlap
from gdpruler.text import counted
from gdpruler.transfer.dry_run import ImportPlan
from gdpruler.transfer.findings import Finding, Lead, Sign
from gdpruler.transfer.key_shapes import ANY
from gdpruler.transfer.places import OWNER
from gdpruler.transfer.sessions import SESSION_KEYS

_MOST_KEYS = 20
_ADVICE = (
    "Drafts, from {}. For each one decide whose data it is (`owner`), what it is for (`purposes`) and how "
    "long it is kept (`retention`). With `from: writer` the records belong to the importing controller, and "
    "erasing a person does not find them."
)
_SIGNS = {
    Sign.SIGNED_IN: "that is where the session library keeps who is signed in",
    Sign.JOB_FOR_PERSON: "the jobs' names suggest a person, and people have the same numbers. CHECK THIS: "
    "numbers also match by chance",
    Sign.NAMED: "the word before them names a person",
    Sign.LOOSELY_NAMED: "the word before them may name a person",
    Sign.CUSTOMARY: "keys of this name mostly have people's ids there",
    Sign.SAME_IDS: "other keys use the same ids for people",
    Sign.ADDRESSES: "they are email addresses",
    Sign.SAME_NUMBERS: "other keys use the same numbers for people. CHECK THIS: numbers also match by chance",
    Sign.POSSIBLE: "some people have the same numbers, which may well be chance",
}


def _flow(value: object) -> str:
    return yaml.safe_dump(value, sort_keys=False, default_flow_style=True, width=1 << 20).strip()


def spec_of(source: IdSource) -> dict[str, object]:
    """As `owner`, `items.owner` or `coOwners` has it."""
    fields: dict[str, object] = {
        "field": source.field,
        "path": source.path,
        "pattern": "" if source.kind == "key" else source.pattern,
        "format": source.format,
        "when": source.when_path and {"path": source.when_path, "in": list(source.when_in)},
        "otherwise": [spec_of(each) for each in source.otherwise],
    }
    return {"from": source.kind} | {name: value for name, value in fields.items() if value}


def setting_of(lead: Lead) -> str:
    """What a DataPolicy needs to read the ids there."""
    owner = f"owner: {_flow(spec_of(lead.source))}"
    if lead.source.kind == "key":
        return f"keys: {json.dumps([lead.source.pattern])}, {owner}"
    return f"items: {{{owner}}}" if lead.is_item else owner


def comment(text: str, indent: str = "") -> str:
    start = f"{indent}# "
    lines = textwrap.wrap(text, 110 - len(start), break_long_words=False, break_on_hyphens=False)
    return "".join(f"{start}{line}\n" for line in lines)


def _evidence(lead: Lead) -> str:
    noun = "items" if lead.is_item else "keys"
    return f"{lead.hits} of {lead.sampled} sampled {noun} have an id there, and {_SIGNS[lead.sign]}."


def _owner_notes(finding: Finding) -> Iterator[str]:
    source = finding.source
    if finding.owner:
        yield _evidence(finding.owner)
        if source.kind == "key" and source.pattern.endswith(OWNER) and not source.format:
            yield "The ids have no one format, so {owner} takes the rest of any key that begins like this."
    elif source.kind == "none":
        yield "The key seems to be no one person's." if finding.items else "No sign of a person was found."
    elif source.kind == "writer":
        yield "No owner was found. If this is no person's data, write `from: none`."
    else:
        yield "This is where the session library usually keeps who is signed in."
    if finding.is_binary and not (finding.owner or finding.items):
        yield (
            "Values are in no format that the enforcer reads. Put the id in the key, or have the "
            "application name the owner with GDPR.AS."
        )
    if finding.lists_addresses and not finding.owner:
        yield "Values list people's addresses. No erasure can take one out, but the search finds them there."
    if finding.jobs_without_owner:
        kinds = counted(finding.jobs_without_owner, "kind")
        yield f"No person was found in the arguments of {kinds} of job, so no erasure removes those."
    if finding.has_unnamed_job:
        yield (
            "All jobs were of one kind. If other kinds may have something else at that position, add a "
            "`when` that lists this one, or give its name with --word."
        )
    if finding.protects_owner:
        yield "It seems to be a block list. It has no `items`, or an erasure would take people off it."
    if finding.has_unnamed_place:
        yield "Ids lie under a field whose name may be personal data. If it is not, give it with --word."
    for lead in finding.others:
        yield f"Also possible is `{setting_of(lead)}`: {_evidence(lead)}"


def _pattern_of(finding: Finding) -> KeyPattern:
    source = finding.source
    if source.kind == "key":
        return KeyPattern(source.pattern, source.format)
    return KeyPattern(finding.pattern.glob)


def _name_of(findings: list[Finding]) -> str:
    glob = findings[0].pattern.glob
    if glob in SESSION_KEYS and not findings[0].is_read:
        return SESSION_KEYS[glob].library
    words = re.findall("[a-z0-9]+", (glob.partition(":")[0] if findings[1:] else glob).lower())
    return "-".join(words)[:50].rstrip("-") or "other"


def _document(findings: list[Finding], name: str, store: str, purposes: Sequence[str]) -> str:
    first = findings[0]
    types = sum((finding.pattern.types for finding in findings), Counter[str]())
    text = f"---\n# Keys in the source: {types.total()} ({', '.join(sorted(types))})\n"
    text += _heading(name, store)
    if first.pattern.glob.startswith(ANY) and not first.source.pattern.startswith(OWNER):
        text += comment("The first * may hide words of the application's own. Give them with --word.", "  ")
    text += f"  keys: {json.dumps([_pattern_of(finding).text for finding in findings])}\n"
    notes = dict.fromkeys(note for finding in findings for note in _owner_notes(finding))
    text += "".join(comment(note, "  ") for note in notes)
    text += f"  owner: {_flow(spec_of(first.source))}\n"
    if leads := [finding.items for finding in findings if finding.items]:
        hits = sum(lead.hits for lead in leads)
        sampled = sum(lead.sampled for lead in leads)
        lead = leads[0]._replace(hits=hits, sampled=sampled, sign=min(lead.sign for lead in leads))
        text += comment(_evidence(lead), "  ")
        if first.is_joint:
            text += comment("With `joint` the key's owner has these items too, as with an inbox.", "  ")
        joint = {"joint": True} if first.is_joint else {}
        text += f"  items: {_flow({'owner': spec_of(lead.source), **joint})}\n"
    text += _further_people(first)
    if identifiers := sorted({name for finding in findings for name in finding.identifiers}):
        text += f"  identifiers: {_flow(identifiers)}  # The search looks for these fields' values.\n"
    if first.has_secret_keys:
        text += "  secretKeys: true  # The names look like credentials, so logs and reports leave them out.\n"
    if first.has_secret_values:
        text += '  secretFields: ["*"]  # The values look like credentials, so exports leave them out.\n'
    return text + _ending(purposes)


def _heading(name: str, store: str) -> str:
    text = f"apiVersion: {API_VERSION}\nkind: DataPolicy\nmetadata: {_flow({'name': name})}\nspec:\n"
    return text + f"  {_flow({'store': store})[1:-1]}\n"


def _ending(purposes: Sequence[str]) -> str:
    advice = "" if purposes else "  # Fill in: what is this data for?"
    return f"  purposes: {_flow(list(purposes))}{advice}\n  mode: Audit\n"


def _further_people(finding: Finding) -> str:
    if not finding.co_owners:
        return ""
    advice = (
        "Values name a second person. CHECK THIS: only the owner's erasure deletes the record, unless you "
        "write `onErasure: Delete`."
    )
    sources = [spec_of(lead.source) | {"onErasure": "Keep"} for lead in finding.co_owners]
    return comment(advice, "  ") + f"  coOwners: {_flow(sources)}\n"


def _catch_all(name: str, store: str, purposes: Sequence[str]) -> str:
    advice = (
        "For keys of any shape that the source did not have, which would otherwise be refused. Their records "
        "count as unattributed, so status and receipts say when there are any."
    )
    text = f"---\n{comment(advice)}{_heading(name, store)}"
    return text + f'  keys: ["{ANY}"]\n  owner: {{from: writer}}\n{_ending(purposes)}'


def _obstacle(
    finding: Finding, taken: list[KeyPattern], given: Sequence[KeyPattern], shared: set[str]
) -> str:
    drafted = _pattern_of(finding)
    for other in taken:
        if other.literals == drafted.literals and overlap(other, drafted):
            return f"This ties with {other.text!r}: make one more specific."
    for other in given if finding.pattern.glob in shared else ():
        if other.literals < drafted.literals and overlap(other, drafted):
            return f"This would take keys from {other.text!r}: widen that one instead."
    return ""


def _advice(plan: ImportPlan, findings: list[Finding]) -> str:
    is_read = any(finding.is_read for finding in findings)
    text = comment(_ADVICE.format("key names and a sample of values" if is_read else "key names alone"))
    leads = [lead for finding in findings for lead in (finding.owner, finding.items) if lead]
    if len({lead.source.format for lead in leads}) > 1:
        text += comment("People have ids of several formats. Link one person's with GDPR.ALIAS.")
    if plan.unknown_words:
        words = ", ".join(plan.unknown_words)
        text += comment(
            f"These words are shown because many keys have them. Check that none is a name: {words}"
        )
    return text


def draft_manifests(
    plan: ImportPlan, store: str, purposes: Sequence[str], given: Sequence[KeyPattern], prefix: str = ""
) -> str:
    """A draft that could not be applied, or would change a covered key's policy, is commented out."""
    uncovered = [finding for finding in plan.findings if finding.pattern.policy is None]
    shared = {finding.pattern.glob for finding in plan.findings if finding.pattern.policy is not None}
    # A pattern with no literal character would tie with the catch-all.
    needs_catch_all = bool(uncovered or not given) and all(pattern.literals for pattern in given)
    taken = [*given, KeyPattern(ANY)] if needs_catch_all else list(given)
    drafts: dict[tuple[object, ...], list[Finding]] = defaultdict(list)
    for finding in uncovered:
        glob = finding.pattern.glob
        if needs_catch_all and glob == ANY and finding.source.kind == "writer":
            continue  # the catch-all says the same
        if not (obstacle := _obstacle(finding, taken, given, shared)):
            taken.append(_pattern_of(finding))
        # Queues or boards that begin alike and hold the same make one policy.
        is_alone = obstacle or finding.owner or glob.startswith(ANY) or glob in SESSION_KEYS
        family = glob if is_alone else (glob.partition(":")[0],)
        items = finding.items and finding.items.source
        drafts[obstacle, family, finding.source, items, finding.has_secret_keys].append(finding)
    text = _advice(plan, uncovered) if uncovered else ""
    names: Counter[str] = Counter()
    for (blocked, *_), findings in drafts.items():
        for start in range(0, len(findings), _MOST_KEYS):
            name = prefix + _name_of(findings)
            names[name] += 1
            name += f".{names[name]}" if names[name] > 1 else ""
            document = _document(findings[start : start + _MOST_KEYS], name, store, purposes)
            text += f"# {blocked}\n{textwrap.indent(document, '# ')}" if blocked else document
    if needs_catch_all:
        text += _catch_all(f"{prefix}everything-else", store, purposes)
    return text
