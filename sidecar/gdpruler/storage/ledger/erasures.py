"""What each owner's erasures cover. Most cover everything older, and need only their version."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.keymap import KeyMap
from gdpruler.storage.ledger import packed
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.moves import MovedErasure
from gdpruler.storage.ledger.packed import PackedMap, Symbols
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES


class ErasureScope(NamedTuple):
    version: int
    # The legal holds as they were then, whatever the manifests say now.
    holds: KeyMap[Hold | None] | None = None
    # The request named another spelling of the id, which counts only where ids have a format.
    needs_format: bool = False

    @property
    def is_outright(self) -> bool:
        return self.holds is None and not self.needs_format

    def covers(self, version: int, policy: Policy | None) -> bool:
        if version > self.version:
            return False
        return not self.needs_format or (policy is not None and policy.has_id_format)


class CoOwnerErasure(NamedTuple):
    """What an erasure does to the records of which its person is a co-owner, beyond leaving them."""

    version: int
    needs_format: bool
    deleting: frozenset[int]  # the marks of the sources that said Delete
    restricted: frozenset[bytes]  # the pseudonyms of the others whose restriction kept a record


class Erasures:
    """Knows everyone's erasures, by pseudonym. They may be added in any order, and more than once."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._versions = packed.of_numbers()  # of the last erasure
        # Where an erasure has left something, the last outright one and those after it. The next map has
        # those that may delete other people's records. In both, what the manifests said is a symbol.
        self._scopes = packed.of_plain_data()
        self._of_co_owners = packed.of_plain_data()
        # All erasures under the same manifests share these.
        self._holds = lru_cache(maxsize=256)(self._holds_by_number)
        self._marks = lru_cache(maxsize=256)(self._marks_by_number)

    @property
    def maps(self) -> dict[str, PackedMap[Any]]:
        return {"erased": self._versions, "scopes": self._scopes, "co_owner_erasures": self._of_co_owners}

    @property
    def have_left_something(self) -> bool:
        return bool(self._scopes)

    def version(self, pseudonym: bytes) -> int:
        """Return the version of the owner's last erasure, or 0."""
        return self._versions.get(pseudonym, 0)

    def scopes(self, pseudonym: bytes) -> tuple[ErasureScope, ...]:
        """Return the scopes that still matter, or none if the last erasure was outright."""
        return tuple(map(self._scope, self._scopes.get(pseudonym, ())))

    def of_co_owner(self, pseudonym: bytes) -> tuple[CoOwnerErasure, ...]:
        return tuple(
            CoOwnerErasure(version, needs_format, self._marks(marks), frozenset(restricted))
            for version, needs_format, marks, restricted in self._of_co_owners.get(pseudonym, ())
        )

    def to_move(self, owner: bytes) -> list[MovedErasure]:
        """Return the erasures that still matter, of those that were entered for that spelling of an id."""
        pseudonym = owner[:PSEUDONYM_BYTES]
        moved = []
        for version, holds, needs_format in self._scopes.get(
            pseudonym, [[self.version(pseudonym), None, False]]
        ):
            if version and needs_format == (owner != pseudonym):
                rows, is_final = (None, True) if holds is None else self._symbols.content_of(holds)
                moved.append(MovedErasure(version, rows, is_final))
        return moved

    def add(self, event: Event, *, is_final: bool) -> None:
        pseudonym = event["owner"][:PSEUDONYM_BYTES]
        needs_format = event["owner"] != pseudonym
        holds = self._symbols.number_of([event["holds"], is_final]) if event.get("holds") else None
        self._add_scope(pseudonym, [event["version"], holds, needs_format])
        if "deleting" in event:
            marks = self._symbols.number_of(event["deleting"])
            new = [event["version"], needs_format, marks, event.get("restricted", [])]
            earlier = self._of_co_owners.get(pseudonym, [])
            if new not in earlier:
                self._of_co_owners.set(pseudonym, [*earlier, new])

    def _add_scope(self, pseudonym: bytes, new: list[Any]) -> None:
        last_version = self.version(pseudonym)
        rows = self._scopes.get(pseudonym, [[last_version, None, False]])
        if new not in rows:
            rows = sorted([*rows, new], key=lambda row: row[0])
        last_outright = max(at for at, row in enumerate(rows) if self._scope(row).is_outright)
        if last_outright < len(rows) - 1:
            self._scopes.set(pseudonym, rows[last_outright:])
        elif pseudonym in self._scopes:
            self._scopes.remove(pseudonym)
        self._versions.set(pseudonym, max(last_version, new[0]))

    def _scope(self, row: list[Any]) -> ErasureScope:
        version, holds, needs_format = row
        return ErasureScope(version, None if holds is None else self._holds(holds), needs_format)

    def _holds_by_number(self, number: int) -> KeyMap[Hold | None] | None:
        rows, is_final = self._symbols.content_of(number)
        return holds_of(rows, is_final=is_final)

    def _marks_by_number(self, number: int) -> frozenset[int]:
        return frozenset(self._symbols.content_of(number))


def holds_of(rows: list[list[Any]] | None, *, is_final: bool = True) -> KeyMap[Hold | None] | None:
    """Return the legal holds by key pattern, from the rows of `Policies.holds`."""
    if not rows:
        return None
    holds = []
    for pattern, stored in rows:
        hold = Hold.from_stored(stored)._replace(yields_to_restriction=not is_final) if stored else None
        holds.append((pattern, hold))
    return _key_map(tuple(holds))


@lru_cache(maxsize=256)
def _key_map(rows: tuple[tuple[str, Hold | None], ...]) -> KeyMap[Hold | None]:
    return KeyMap(rows)


def survives(scopes: Iterable[ErasureScope], key: bytes, version: int, policy: Policy | None) -> Hold | bool:
    """Return True if no erasure covers the record, the hold if each that does has spared it, or False."""
    outcome: Hold | bool = True
    for scope in scopes:
        if not scope.covers(version, policy):
            continue
        if not scope.holds:
            return False
        hold, _ = scope.holds.match(key)
        if hold is None:
            return False
        outcome = hold
    return outcome
