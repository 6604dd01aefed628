"""What is valid in a DataPolicy, but seldom what its author meant."""

import re
from collections.abc import Iterator

from gdpruler.resources.faults import Fault
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import KeyPattern

# `legalBasis` is free text: legal_obligation, "Legal obligation" and "Art. 6(1)(c)" all say it.
_OBLIGATION = re.compile(r"legal[\W_]*obligation|\b6\W*1\W*c\b", re.IGNORECASE)


def _is_open_ended(text: str, format_: str | None) -> bool:
    return not format_ and text.endswith("{owner}") and KeyPattern(text).has_owner


def _open_end(text: str, noun: str) -> str:
    return (
        f"{{owner}} ends the pattern and has no format, so it takes all the rest of {noun}: "
        f'{text.removesuffix("{owner}") + "7:x"!r} would belong to "7:x", and erasing "7" would miss it. '
        "Give the owner a format (int, uuid or email) if the ids have one"
    )


def traps(policy: DataPolicy) -> Iterator[Fault]:
    spec = policy.spec
    name = policy.metadata.name
    for at, text in enumerate(spec.keys):
        if _is_open_ended(text, spec.owner.format):
            yield Fault(policy.kind, name, ("spec", "keys", at), _open_end(text, "a key"))
    item = spec.items.owner if spec.items else None
    if item and item.pattern and _is_open_ended(item.pattern, item.format):
        path = ("spec", "items", "owner", "pattern")
        yield Fault(policy.kind, name, path, _open_end(item.pattern, "an item's name"))
    if not spec.hold and _OBLIGATION.search(spec.legal_basis or ""):
        message = "a legal obligation with no hold: an erasure deletes these records. Add a hold to keep them"
        yield Fault(policy.kind, name, ("spec", "legalBasis"), message)
