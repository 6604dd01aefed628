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
from gdpruler.storage.ledger.packed import PackedMap, Symbols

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
    """Makes one flat list of choices. Each has a symbol for what was chosen, its time, and any reference."""

    def __init__(self, symbols: Symbols) -> None:
        self._number_of = lru_cache(_MOST_CACHED)(symbols.number_of)
        self._content_of = lru_cache(_MOST_CACHED)(symbols.content_of)

    def flatten(self, choices: Choices) -> list[int | str]:
        plain: list[int | str] = []
        for verb, item, at, reference, source in choices:
            number = self._number_of((verb, item, source, bool(reference)))
            plain += (number, at, reference) if reference else (number, at)
        return plain

    def restore(self, plain: list[Any]) -> Choices:
        choices = []
        rest = iter(plain)
        for number in rest:
            verb, item, source, has_reference = self._content_of(number)
            at = next(rest)
            choices.append(Choice(verb, item, at, next(rest) if has_reference else "", source))
        return tuple(choices)


class OwnConsents:
    """Has each owner's own consent and choices. They share one entry, since a key is a large part of it.

    An entry is a list of the packed consent and then the flattened choices, so either can be read alone.
    """

    def __init__(self, symbols: Symbols) -> None:
        self._consents = ConsentPacker(symbols)
        self._choices = ChoicePacker(symbols)
        self.map: PackedMap[tuple[Consent, Choices]] = PackedMap(self._pack, self._unpack)

    def __bool__(self) -> bool:
        return self.map.size_bytes > 0

    def keys_in(self, bucket: int) -> list[bytes]:
        return self.map.keys_in(bucket)

    def get(self, owner: bytes) -> Consent:
        packed = self.map.get_packed(owner)
        return NO_CONSENT if packed is None else self._consents.unpack(msgpack.unpackb(packed)[0])

    def choices(self, owner: bytes) -> Choices:
        packed = self.map.get_packed(owner)
        return () if packed is None else self._choices.restore(msgpack.unpackb(packed)[1:])

    def set(self, owner: bytes, consent: Consent, choices: Choices) -> None:
        self.map.set(owner, (consent, choices))

    def _pack(self, entry: tuple[Consent, Choices]) -> bytes:
        consent, choices = entry
        packed: bytes = msgpack.packb([self._consents.pack(consent), *self._choices.flatten(choices)])
        return packed

    def _unpack(self, packed: bytes) -> tuple[Consent, Choices]:
        consent, *choices = msgpack.unpackb(packed)
        return self._consents.unpack(consent), self._choices.restore(choices)
