"""Checks the purposes, names and ids in requests, by the same rules as those in manifests."""

import re
from collections.abc import Callable, Collection

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.resources.fields import NAME_PATTERN, PURPOSE_PATTERN

_PURPOSE = re.compile(PURPOSE_PATTERN)
_NAME = re.compile(NAME_PATTERN)


def check_purpose(text: str) -> str:
    if len(text) > limits.NAME_BYTES or not _PURPOSE.fullmatch(text):
        raise CommandError("expected a purpose: letters, digits, - and _, in parts joined by dots")
    return text


def check_name(text: str) -> str:
    if len(text) > limits.NAME_BYTES or not _NAME.fullmatch(text):
        raise CommandError("expected a processor's name: lower-case letters, digits, - and dots")
    return text


def check_all(check: Callable[[str], str], texts: Collection[str]) -> frozenset[str]:
    if sum(map(len, texts)) + len(texts) > limits.LIST_BYTES:
        raise CommandError(f"a list of purposes or processors has at most {limits.LIST_BYTES} bytes")
    return frozenset(map(check, texts))


def check_owner(owner: bytes) -> bytes:
    if not 0 < len(owner) <= limits.KEY_BYTES:
        raise CommandError(f"an owner's id has 1 to {limits.KEY_BYTES} bytes")
    return owner


def check_reference(given: bytes | str) -> str:
    """Return a request's reference. Space around it does not count, so that a pasted one still matches."""
    try:
        text = (given.decode() if isinstance(given, bytes) else given).strip()
    except UnicodeDecodeError:
        raise CommandError("a reference must be text in UTF-8") from None
    if not 0 < len(text) <= limits.REFERENCE_CHARACTERS or not text.isprintable():
        raise CommandError(f"a reference is one line of 1 to {limits.REFERENCE_CHARACTERS} characters")
    return text
