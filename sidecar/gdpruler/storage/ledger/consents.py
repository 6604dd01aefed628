"""Packs an owner's own consent, and their choices, into a few bytes.

The order of `_FIELDS` is part of the summary's format.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import msgpack

from gdpruler.policy.choices import Choice, Choices
from gdpruler.policy.consent import NO_CONSENT, Consent, Declared, as_stored, consent_of, from_stored
from gdpruler.policy.retention import Cap
from gdpruler.storage.ledger.packed import Symbols

# The other fields are worked out for stored data, and no event sets them.
_FIELDS = (
    *("declared", "granted", "withdrawn", "unlisted", "shared", "unshared", "unlisted_share", "objected"),
    *("lifted", "restricted_by_owner", "restricted_by_staff", "lapsed", "retained", "caps", "was_erased"),
    *("blocked_until", "collected"),
)
_MOST_CACHED = 4096


class ConsentPacker:
    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        # Most people have made the same few choices.
        self.pack = lru_cache(_MOST_CACHED)(self._pack)
        self.unpack = lru_cache(_MOST_CACHED)(self._unpack)

    def _pack(self, consent: Consent) -> bytes:
        chosen = {}
        for number, name in enumerate(_FIELDS):
            value = getattr(consent, name)
            if value != getattr(NO_CONSENT, name):
                chosen[number] = self._as_plain_data(value)
        packed: bytes = msgpack.packb(chosen)
        return packed

    def _as_plain_data(self, value: object) -> object:
        if isinstance(value, frozenset):
            return [self._symbols.number_of(name) for name in sorted(value)]
        if isinstance(value, Declared):
            return self._symbols.number_of(as_stored(value))
        return value

    def _unpack(self, packed: bytes) -> Consent:
        chosen = msgpack.unpackb(packed, strict_map_key=False)
        return consent_of(
            {_FIELDS[number]: self._value(_FIELDS[number], each) for number, each in chosen.items()}
        )

    def _value(self, name: str, plain: Any) -> object:
        if name == "declared":
            return Declared(**from_stored(self._symbols.content_of(plain)))
        if name == "caps":
            return tuple(Cap(*cap) for cap in plain)
        if isinstance(plain, list):
            return frozenset(map(self._symbols.content_of, plain))
        return plain


class ChoicePacker:
    """Packs choices as one flat list. Each has a symbol for what was chosen, its time and its reference."""

    def __init__(self, symbols: Symbols) -> None:
        self._number_of = lru_cache(_MOST_CACHED)(symbols.number_of)
        self._content_of = lru_cache(_MOST_CACHED)(symbols.content_of)

    def pack(self, choices: Choices) -> bytes:
        plain: list[int | str] = []
        for verb, item, at, reference, source in choices:
            plain += (self._number_of((verb, item, source)), at, reference)
        packed: bytes = msgpack.packb(plain)
        return packed

    def unpack(self, packed: bytes) -> Choices:
        plain = iter(msgpack.unpackb(packed))
        choices = []
        for number, at, reference in zip(plain, plain, plain, strict=True):
            verb, item, source = self._content_of(number)
            choices.append(Choice(verb, item, at, reference, source))
        return tuple(choices)
