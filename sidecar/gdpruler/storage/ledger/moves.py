"""What the ledger says of one owner, in the form in which it moves to another store's ledger.

That form is an event's content, so it must stay readable: a consent's fields go by their names.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from gdpruler.policy.consent import NO_CONSENT, Consent, consent_of
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
from gdpruler.transfer_pages import Instant, Natural, StoredHold, decode, encode

_LedgerOwner = Annotated[bytes, Meta(min_length=PSEUDONYM_BYTES, max_length=PSEUDONYM_BYTES + 1)]
# A verb, a purpose or a processor, an instant, a reference, and where the choice came from.
_StoredChoice = tuple[str, str, Instant, str, Natural]


class MovedErasure(Struct, array_like=True):
    """An erasure with its version in the old store, which the items that move keep theirs from too."""

    version: Instant
    holds: list[tuple[str, StoredHold | None]] | None  # by key pattern
    is_final: bool


class MovedOwner(Struct, omit_defaults=True):
    owner: _LedgerOwner
    consent: bytes  # from `pack_consent`
    # Each with its own time, so that no grant gets a new lifetime, and no old choice a new say.
    choices: list[_StoredChoice] = []
    erasures: list[MovedErasure] = []
    person: bytes = b""  # what all the owner's aliases have in common
    was_linked: bool = False
    lookalikes: list[_LedgerOwner] = []
    declared_aliases: list[_LedgerOwner] = []
    link_ends: Instant = 0
    shared_block: Instant = 0  # the end of a block that one erasure has given several ids
    receipts: dict[str, dict[str, Any]] = {}  # by the name of the ErasureRequest


def pack_consent(consent: Consent) -> bytes:
    values = {field.name: getattr(consent, field.name) for field in fields(consent)}
    chosen = {name: value for name, value in values.items() if value != getattr(NO_CONSENT, name)}
    return msgspec.msgpack.encode(chosen, order="deterministic")


def unpack_consent(packed: bytes) -> Consent:
    consent = decode(packed, Consent)
    return consent_of({field.name: getattr(consent, field.name) for field in fields(consent)})


def pack_owner(moved: MovedOwner) -> bytes:
    return encode(moved)


def unpack_owner(packed: bytes) -> MovedOwner:
    return decode(packed, MovedOwner)
