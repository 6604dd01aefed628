"""When each of an owner's choices was made, and under which reference.

A `Consent` says what is in force, and all who chose alike share one. Times differ from person to person, so
they are kept beside it. They decide when a grant expires, and whether a choice that is entered late, as by
an import, still counts. The rules for such a *dated* choice are:

- It does not count if the opposite was chosen later. At the same instant, the refusal wins.
- A grant does not count if a broader purpose was withdrawn later, or the person was erased later.
- What a DataOwner refuses counts from when it began to. What it lists outdates no refusal, because a manifest
  never lifts one. Likewise, a collector's word outdates only the objections of collectors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final, NamedTuple

from gdpruler.policy.consent import NARROWING_VERBS, NONE, Change, Consent, Refusals
from gdpruler.policy.purposes import covers
from gdpruler.resources.durations import format_duration

# Where a choice came from. Summaries store these numbers.
BY_REQUEST: Final = 0
BY_COLLECTOR: Final = 1
BY_MANIFEST: Final = 2

# It stands among the choices, since it ends every grant before it.
ERASURE: Final = "ERASE"
GRANTING_VERBS: Final = ("GRANT", "SHARE")
_TAKEN_BACK_BY: Final = {
    "WITHDRAW": "GRANT",
    "OBJECT": "UNOBJECT",
    "UNSHARE": "SHARE",
    "RESTRICT": "UNRESTRICT",
}
OPPOSITES: Final = _TAKEN_BACK_BY | {back: refusal for refusal, back in _TAKEN_BACK_BY.items()}


class Choice(NamedTuple):
    verb: str
    item: str  # a purpose, a processor, a duration, or nothing
    at: int
    reference: str = ""
    source: int = BY_REQUEST

    @property
    def question(self) -> tuple[str, str]:
        """What it has in common with its opposite. Of the answers to one question, the last is kept."""
        return _TAKEN_BACK_BY.get(self.verb, self.verb), "" if self.verb == "RETAIN" else self.item

    def is_contradicted_by(self, other: Choice) -> bool:
        """Return whether the other choice would undo this one, if it were the later."""
        if other.verb == ERASURE:
            return self.verb in GRANTING_VERBS
        if self.verb == "RETAIN":
            return other.verb == "RETAIN" and other.item != self.item
        if other.verb != OPPOSITES.get(self.verb):
            return False
        if self.verb not in NARROWING_VERBS:
            return other.item == self.item or (self.verb == "GRANT" and covers((other.item,), self.item))
        if self.verb == "OBJECT" and other.source == BY_COLLECTOR and self.source != BY_COLLECTOR:
            return False
        return other.item == self.item and other.source != BY_MANIFEST

    def is_outdated_by(self, other: Choice) -> bool:
        is_later = other.at > self.at or (other.at == self.at and self.verb not in NARROWING_VERBS)
        return is_later and self.is_contradicted_by(other)

    def is_repeated_by(self, other: Choice) -> bool:
        """Return whether the other says the same, and is no older."""
        is_same = other.verb == self.verb and other.item == self.item
        return is_same and other.at >= self.at and other.source != BY_MANIFEST


Choices = tuple[Choice, ...]


def choices_in(change: Change, at: int, reference: str = "") -> list[Choice]:
    """Return a change as one choice for each purpose or processor that it names."""
    if change.verb == "UNBLOCK":
        return []
    source = BY_COLLECTOR if change.by_collector else BY_REQUEST
    if change.verb == "RETAIN":
        return [Choice("RETAIN", _as_duration(change.retention), at, reference, source)]
    return [Choice(change.verb, item, at, reference, source) for item in sorted(change.items) or [""]]


def not_outdated(new: list[Choice], known: Choices) -> list[Choice]:
    return [choice for choice in new if not any(map(choice.is_outdated_by, known))]


def not_repeated(new: list[Choice], known: Choices) -> list[Choice]:
    return [choice for choice in new if not any(map(choice.is_repeated_by, known))]


def with_choices(known: Choices, new: list[Choice]) -> Choices:
    """Return the known choices with the new ones. A DataOwner's are kept beside those that requests made."""
    if not known:
        return tuple(new)
    answered = {choice.question for choice in new}
    kept = [old for old in known if old.source == BY_MANIFEST or old.question not in answered]
    return (*kept, *new)


def with_refusals(known: Choices, refusals: Refusals, at: int) -> Choices:
    """Return the choices after the owner has taken over an alias's refusals."""
    return with_choices(known, [Choice(verb, item, at) for verb, item in _refused_in(refusals)])


def with_declaration(known: Choices, consent: Consent, at: int) -> Choices:
    """Return the choices after the DataOwner has changed. What it said before keeps its time."""
    declared = consent.declared
    refusals = Refusals(declared.objections, consent.unlisted, consent.unlisted_share, declared.restricted)
    said = [("GRANT", purpose) for purpose in sorted(declared.purposes or NONE)]
    said += _refused_in(refusals)
    if declared.retention:
        said.append(("RETAIN", _as_duration(declared.retention)))
    since = {(old.verb, old.item): old.at for old in known if old.source == BY_MANIFEST}
    listed = [Choice(verb, item, since.get((verb, item), at), "", BY_MANIFEST) for verb, item in said]
    return (*[old for old in known if old.source != BY_MANIFEST], *listed)


def stands(choice: Choice, consent: Consent) -> bool:
    """Return whether the owner's own consent still says what the choice did."""
    item = choice.item
    match choice.verb:
        case "GRANT":
            granted = consent.listed if choice.source == BY_MANIFEST else consent.granted
            return item in granted and not covers(consent.withdrawn, item)
        case "WITHDRAW":
            return item in (consent.unlisted if choice.source == BY_MANIFEST else consent.withdrawn)
        case "OBJECT" | "UNOBJECT":
            return (item in consent.objections) == (choice.verb == "OBJECT")
        case "SHARE":
            return item in consent.shared
        case "UNSHARE":
            return item in (consent.unlisted_share if choice.source == BY_MANIFEST else consent.unshared)
        case "RESTRICT" | "UNRESTRICT":
            return consent.restricted == (choice.verb == "RESTRICT")
        case "RETAIN":
            return item == _as_duration(consent.retention)
    return False


def _refused_in(refusals: Refusals) -> Iterator[tuple[str, str]]:
    yield from [("OBJECT", purpose) for purpose in sorted(refusals.objections)]
    yield from [("WITHDRAW", purpose) for purpose in sorted(refusals.withdrawn)]
    yield from [("UNSHARE", processor) for processor in sorted(refusals.unshared)]
    if refusals.restricted:
        yield "RESTRICT", ""


def _as_duration(retention_ms: int) -> str:
    return format_duration(retention_ms) if retention_ms else "0"
